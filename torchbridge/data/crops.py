"""The images of a batch, brought to one size and cropped together.

Here an image has 1 to 3 axes after its channels, so signals and volumes are images too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.batches import Batch, joined

_LEAST_SAMPLES = 16
_LEAST_VOXELS = 64
# Reading a large image costs more than training on a crop of it, so it gives a crop for each this
# many that it holds.
_CROPS_HELD = 32


class CropSizes(NamedTuple):
    """Holds a crop's default `side`, the longest side that is taken whole, and a batch's pixels."""

    side: int
    whole_up_to: int
    pixels: int

    def batch_size(self, pixels: int) -> int:
        """Return the default for crops of so many pixels."""
        return max(4, min(128, self.pixels // pixels))


# By the number of axes.
SIZES = {
    1: CropSizes(256, 512, 32 * 256),
    2: CropSizes(48, 64, 16 * 48**2),
    3: CropSizes(24, 24, 16 * 48**2),
}


def usual_axes(shape: Sequence[int]) -> int:
    """Return the axes of an image of this shape, or 0 if it is more likely a table of features."""
    if len(shape) == 2:
        return int(shape[1] >= _LEAST_SAMPLES and shape[1] > 2 * shape[0])
    if len(shape) == 4:
        return 3 if math.prod(shape[1:]) >= _LEAST_VOXELS else 0
    return 2 if len(shape) == 3 else 0


def form(axes: int, channels: int | str = "C") -> str:
    """Write the shape of one image for a message, as in `C, H, W`."""
    return f"{channels}, {('L', 'H, W', 'D, H, W')[axes - 1]}"


def _bicubic(x: Tensor, size: Sequence[int]) -> Tensor:
    return torch.nn.functional.interpolate(x, tuple(size), mode="bicubic", antialias=True)


def resized(x: Tensor | None, size: Sequence[int]) -> Tensor | None:
    """Return images with as many axes at this size. Anything else stays as it is."""
    if x is None or x.ndim != len(size) + 2 or x.shape[2:] == tuple(size):
        return x
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    if len(size) == 2:
        return _bicubic(x, size)
    if not len(x):
        return x.new_empty(*x.shape[:2], *size)
    for axis, length in enumerate(size, 2):
        if x.shape[axis] != length:
            along = x.movedim(axis, -1)
            lines = along.reshape(1, 1, -1, along.shape[-1])
            lines = _bicubic(lines, (lines.shape[2], length))
            x = lines.view(*along.shape[:-1], length).movedim(-1, axis)
    return x


def aligned(batch: Batch) -> Batch:
    """Bring every image to the size of the target, which is one."""
    return Batch(*(resized(x, batch.targets.shape[2:]) for x in batch))


def copies(sides: Sequence[int], side: int, count: int) -> int:
    """Return how many of a batch of `count` crops an image gives, once it has been read."""
    held = math.prod(sides) // (_CROPS_HELD * side ** len(sides))
    return max(1, min(held, count // 4))


def cut(images: Sequence[Tensor], side: int, generator: Generator) -> Tensor:
    """Stack a random crop of each image, of this side or as much of it as the largest has.

    A smaller image is mirrored at its edges, so that it leaves the others their size.
    """
    corners, size = random_places([image.shape[1:] for image in images], side, generator)
    return torch.stack([window_of(x, corner, size) for x, corner in zip(images, corners)])


def cropped(examples: Sequence[Batch], side: int, generator: Generator) -> Batch:
    """Crop aligned examples as `cut` does, with all the images of each at one place."""
    corners, size = random_places(
        [example.targets.shape[2:] for example in examples], side, generator
    )

    def window(x: Tensor | None, corner: list[int]) -> Tensor | None:
        return window_of(x, corner, size) if x is not None and x.ndim == len(size) + 2 else x

    pairs = zip(examples, corners)
    return joined([Batch(*(window(x, corner) for x in example)) for example, corner in pairs])


def random_places(
    sides: Sequence[Sequence[int]], side: int, generator: Generator
) -> tuple[list[list[int]], list[int]]:
    """Return the first corner of each crop, and the size of all."""
    sizes = torch.tensor(sides)
    size = sizes.amax(0).clamp_max(side)
    room = (sizes - size).clamp_min(0) + 1
    corners = (_random.uniform(sizes.shape, sizes.device, generator) * room).long()
    return corners.tolist(), size.tolist()


def window_of(image: Tensor, corner: Sequence[int], size: Sequence[int]) -> Tensor:
    for axis, (start, length) in enumerate(zip(corner, size), -len(size)):
        while image.shape[axis] < length:
            image = torch.cat([image, image.flip(axis)], axis)
        image = image.narrow(axis, start, length)
    return image
