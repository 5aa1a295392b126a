"""Two unrelated sets of images, which are read only as they are needed.

Signals `(C, L)` and volumes `(C, D, H, W)` are images too.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.utils.data import Dataset, IterableDataset

from torchbridge import _random
from torchbridge.data import batches, stored_crops
from torchbridge.data.crops import copies, cut, form
from torchbridge.data.image_files import ImageFiles

_CPU = torch.device("cpu")
# A survey keeps at most so many crops and values. It reads fewer images if they are large.
_MOST_CROPS = 8192
_MOST_KEPT = 2**23
_MOST_READ = 2**27
_LEAST_IMAGES = 64


class Survey(NamedTuple):
    """Holds typical crops of a set, image by image, and the shapes of the images that were read."""

    crops: list[Tensor]
    shapes: set[tuple[int, ...]]


class ImageSet:
    """Holds some `rows` of a tensor or a Dataset of images, which may have `weights`."""

    def __init__(
        self, name: str, data: Any, rows: Tensor | None = None, weights: Tensor | None = None
    ) -> None:
        is_indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
        if not is_indexed or isinstance(data, IterableDataset | str | Mapping):
            raise ValueError(
                f"The {name} must be a tensor (N, C, H, W), or a Dataset of images (C, H, W) that"
                f" has a length, not a {type(data).__name__}."
            )
        if not len(data):
            raise ValueError(f"The {name} has no images.")
        self.name = name
        self.data = data
        self.rows = torch.arange(len(data)) if rows is None else rows
        self.weights = weights

    def __len__(self) -> int:
        return len(self.rows)

    def image(self, place: int) -> Tensor:
        row = int(self.rows[place])
        item = self.data[row]
        name = f"{self.name}'s image {row}"
        if isinstance(self.data, Dataset) and isinstance(item, tuple | list) and len(item) == 1:
            item = item[0]
        if isinstance(item, tuple | Mapping):
            raise ValueError(
                f"The {name} is a {type(item).__name__}. Each item must be an image alone, without"
                " a label."
            )
        image = batches.floating(batches.as_tensor(item, name), name)
        if image.ndim not in (2, 3, 4) or not image.numel():
            raise ValueError(
                f"The {name} has the shape {tuple(image.shape)}, but an image is (C, H, W), a"
                " signal (C, L) and a volume (C, D, H, W). Give other points as Snapshots."
            )
        return image

    def _places(self, count: int, generator: Generator) -> list[int]:
        """Draw places in random order, each as often as its weight says."""
        weights = torch.ones(len(self)) if self.weights is None else self.weights.cpu()
        return _random.resample(weights / weights.sum(), count, generator).tolist()

    def draw(
        self, count: int, side: int, like: Sequence[int], generator: Generator
    ) -> list[Tensor]:
        """Return random crops, of this side or as much of it as each image has."""
        if self.weights is None:
            places = torch.randint(len(self), (count,), generator=generator).tolist()
        else:
            places = self._places(count, generator)
        crops: list[Tensor] = []
        while len(crops) < count:
            if stored_crops.serves(self.data, ImageFiles):
                row = int(self.rows[places.pop()])
                crops += stored_crops.singles(self.data, row, count, side, generator)
                continue
            image = self._checked(places.pop(), like)
            crops += cut([image] * copies(image.shape[1:], side, count), side, generator)
        return crops[:count]

    def _checked(self, place: int, like: Sequence[int]) -> Tensor:
        """Return an image, which must have the channels and the axes of the shape `like`."""
        image = self.image(place)
        channels = like[0]
        if image.ndim != len(like):
            raise ValueError(
                f"The {self.name}'s image {int(self.rows[place])} has the shape"
                f" {tuple(image.shape)}, but others are ({form(len(like) - 1)})."
            )
        if len(image) != channels:
            raise ValueError(
                f"The {self.name}'s image {int(self.rows[place])} has {len(image)} channels, but"
                f" others have {channels}. Both sets need the same channels throughout."
            )
        return image

    def survey(self, side: int, like: Sequence[int]) -> Survey:
        """Read a fixed sample of the images."""
        generator = Generator().manual_seed(0)
        first = cut([self._checked(0, like)], side, generator)
        count = max(2, min(_MOST_CROPS, _MOST_KEPT // first.numel()))
        places = self._places(min(count, len(self)), generator)
        found = Survey([], set())
        read = 0
        for done, place in enumerate(places):
            if read > _MOST_READ and done >= _LEAST_IMAGES:
                break
            image = self._checked(place, like)
            read += image.numel()
            # Crops that overlap by more than half tell little more.
            distinct = math.prod(max(1, 2 * length // side - 1) for length in image.shape[1:])
            share = max(count // len(places), count * image.numel() // _MOST_READ)
            share = min(share, distinct, max(count // len(places), count // _LEAST_IMAGES))
            found.crops.extend(cut([image] * share, side, generator).cpu())
            found.shapes.add(tuple(image.shape))
        return found

    def split(self, fraction: float) -> tuple["ImageSet", "ImageSet"]:
        """Return the images that train, and this fraction that is held back."""
        size = round(fraction * len(self))
        if not 0 < size < len(self):
            raise ValueError(f"validation={fraction:g} cannot split a set of {len(self)} images.")
        rows = self.rows[_random.permutation(len(self), _CPU, _random.seeded(0))]
        held = ImageSet(self.name, self.data, rows[:size])
        return ImageSet(self.name, self.data, rows[size:]), held


class ImageSets(NamedTuple):
    """Holds the images at the start, and those at the end."""

    source: ImageSet
    target: ImageSet

    @classmethod
    def of(cls, data: Mapping[str, Any]) -> "ImageSets":
        if set(data) != set(cls._fields):
            raise ValueError(
                f'Two sets of images are given as "source" and "target", not as {list(data)}.'
            )
        return cls(*(ImageSet(name, data[name]) for name in cls._fields))
