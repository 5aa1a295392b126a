"""Cut crops from decoded files, at a cost that does not grow with the files.

They are the crops that `crops` would cut from whole items, which are never made.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.utils.data import Dataset, Subset

from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.data.image_files import StoredImage
from torchbridge.data.image_pairs import ImagePairs

# Enlargement reads two of the source's pixels to each side, and a crop may start inside one.
_REACH = 3


def serves(data: object, kind: type[Dataset] = ImagePairs) -> bool:
    """Say whether the items are those of this kind of dataset, and not a subclass's own."""
    getter = getattr(type(data), "__getitem__", None)
    if isinstance(data, Subset) and getter is Subset.__getitem__:
        return serves(data.dataset, kind)
    return getter is kind.__getitem__


def _located(data: Any, row: int) -> tuple[Any, int]:
    """Return the dataset under any subsets, and a row's index in it."""
    if isinstance(data, Subset):
        return _located(data.dataset, int(data.indices[row]))
    return data, row


def _window(image: StoredImage, zoom: int, corner: Sequence[int], size: Sequence[int]) -> Tensor:
    """Return a window of an image as it would be if it were enlarged by `zoom`."""
    reach = _REACH if zoom > 1 else 0
    starts = [max(0, start // zoom - reach) for start in corner]
    lengths = [math.ceil(length / zoom) + 2 * reach for length in size]
    part = image.part(starts, lengths)
    enlarged = crops.resized(part.tensor()[None], [zoom * length for length in part.size])
    assert enlarged is not None
    inner = [start - zoom * first for start, first in zip(corner, starts)]
    return crops.window_of(enlarged[0], inner, size)


def pairs(data: object, rows: Sequence[int], side: int, generator: Generator) -> Batch:
    """Return as many crops of `ImagePairs` as there are `rows`, of which the first may do."""
    chosen: list[tuple[StoredImage, StoredImage]] = []
    for row in rows:
        if len(chosen) >= len(rows):
            break
        dataset, index = _located(data, row)
        source, target = dataset._stored(index)  # noqa: SLF001
        chosen += [(source, target)] * crops.copies(target.size, side, len(rows))
    sources, targets = zip(*chosen[: len(rows)])
    corners, size = crops.random_places([target.size for target in targets], side, generator)

    def stacked(images: Sequence[StoredImage], zoom: int) -> Tensor:
        return torch.stack([_window(x, zoom, corner, size) for x, corner in zip(images, corners)])

    return Batch(stacked(targets, 1), stacked(sources, dataset.zoom))


def singles(data: object, row: int, count: int, side: int, generator: Generator) -> list[Tensor]:
    """Return the crops that one row of `ImageFiles` gives to a batch of `count`."""
    dataset, index = _located(data, row)
    image = dataset.stored(index)
    sizes = [image.size] * crops.copies(image.size, side, count)
    corners, size = crops.random_places(sizes, side, generator)
    return [_window(image, 1, corner, size) for corner in corners]
