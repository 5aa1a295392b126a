"""The files on one side of the data, as a dataset."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor
from torch.utils.data import Dataset

from torchbridge.data.picture_cache import PictureCache
from torchbridge.data.scales import Scale
from torchbridge.readers import image_folders
from torchbridge.readers.picture import Picture


class StoredImage(NamedTuple):
    """Holds a decoded file, of which only the parts that are asked for are converted."""

    picture: Picture
    scale: Scale

    @property
    def size(self) -> tuple[int, ...]:
        return self.picture.sides

    def part(self, corner: Sequence[int], size: Sequence[int]) -> "StoredImage":
        window = tuple(slice(start, start + length) for start, length in zip(corner, size))
        samples = self.picture.samples[window]
        missing = None if self.picture.missing is None else self.picture.missing[window]
        return self._replace(picture=self.picture._replace(samples=samples, missing=missing))

    def tensor(self) -> Tensor:
        return self.scale.to_model(self.picture)


def stored(cache: PictureCache, path: Path, size: Sequence[int], scale: Scale) -> StoredImage:
    """Read a file that had this size when it was checked."""

    def check(picture: Picture) -> None:
        has_size = picture.sides == tuple(size)
        if not has_size or image_folders.misfit(picture, scale.channels, scale.alpha):
            raise ValueError(f"{path} has changed since it was checked.")

    return StoredImage(cache.read(path, check), scale)


class ImageFiles(Dataset[Tensor]):
    """An item is one file as `(channels, *sides)`, under `scale`.

    `sizes` are the sides that the files had when checked.
    """

    def __init__(
        self,
        files: Sequence[Path],
        sizes: Sequence[tuple[int, ...]],
        scale: Scale,
        cache: PictureCache,
    ) -> None:
        self.files = files
        self.sizes = sizes
        self.scale = scale
        self.cache = cache

    def __len__(self) -> int:
        return len(self.files)

    def stored(self, index: int) -> StoredImage:
        return stored(self.cache, self.files[index], self.sizes[index], self.scale)

    def __getitem__(self, index: int) -> Tensor:
        return self.stored(index).tensor()
