"""The images of a batch, brought to one size and cropped together."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge.data.batches import Batch, joined


def is_image(x: Tensor | None) -> bool:
    return x is not None and x.ndim == 4


def resized(x: Tensor | None, size: Sequence[int]) -> Tensor | None:
    """Return an image at this size. Anything else stays as it is."""
    if x is None or not is_image(x) or x.shape[-2:] == tuple(size):
        return x
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    return torch.nn.functional.interpolate(wide, tuple(size), mode="bicubic", antialias=True)


def aligned(batch: Batch) -> Batch:
    """Bring every image to the size of the target, if that is an image."""
    if not is_image(batch.target):
        return batch
    return Batch(*(resized(x, batch.targets.shape[-2:]) for x in batch))


def _window(example: Batch, rows: slice, columns: slice) -> Batch:
    return Batch(*(x[..., rows, columns] if x is not None and is_image(x) else x for x in example))


def cropped(examples: Sequence[Batch], side: int, generator: Generator) -> Batch:
    """Cut a random square from each aligned example, or as much of one as the smallest has."""
    sizes = torch.tensor([example.targets.shape[-2:] for example in examples])
    size = sizes.amin(0).clamp_max(side)
    height, width = size.tolist()
    fractions = torch.rand(sizes.shape, generator=generator, dtype=torch.float64)
    corners = (fractions * (sizes - size + 1)).long().tolist()
    windows = [
        _window(example, slice(top, top + height), slice(left, left + width))
        for example, (top, left) in zip(examples, corners)
    ]
    return joined(windows)
