"""Load two folders of unrelated images as two datasets with the same channels."""

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchbridge._files import PathLike
from torchbridge.readers import image_folders, images


class ImageFiles(Dataset[Tensor]):
    """An item is one file as `(channels, H, W)`, with black at -1 and white at 1.

    No pixels are kept. `sizes` are the heights and widths that the files had when checked.
    """

    def __init__(
        self, files: Sequence[Path], sizes: Sequence[tuple[int, int]], channels: int
    ) -> None:
        self.files = files
        self.sizes = sizes
        self.channels = channels

    def __len__(self) -> int:
        return len(self.files)

    def __getitem__(self, index: int) -> Tensor:
        picture = images.read(self.files[index])
        if picture.samples.shape[:2] != self.sizes[index]:
            raise ValueError(f"{self.files[index]} has changed since it was checked.")
        return torch.from_numpy(picture.pixels(self.channels))


class UnpairedFolders:
    """Holds the `sources` and the `targets` of two folders, of any names, counts and sizes.

    Both are read with the fewest `channels` that lose nothing of either. `target_depths` and
    `notes` are as in `ImagePairs`.
    """

    def __init__(self, source_folder: PathLike, target_folder: PathLike) -> None:
        sources = image_folders.listing(source_folder)
        targets = image_folders.listing(target_folder)
        source_files = list(sources.files.values())
        target_files = list(targets.files.values())
        given = image_folders.survey(sources.folder, source_files)
        wanted = image_folders.survey(targets.folder, target_files)
        counts = {given.channels, wanted.channels}
        self.channels = 4 if counts == {2, 3} else max(counts)
        self.sources = ImageFiles(source_files, given.sizes, self.channels)
        self.targets = ImageFiles(target_files, wanted.sizes, self.channels)
        self.target_depths = sorted(set(wanted.depths))
        self.notes = [*sources.notes, *targets.notes, *given.notes, *wanted.notes]
        if len(counts) > 1:
            self.notes.append(
                f"The sources are {images.CHANNELS[given.channels]} and the targets"
                f" {images.CHANNELS[wanted.channels]}, so both are read as"
                f" {images.CHANNELS[self.channels]}."
            )

    def __repr__(self) -> str:
        sources = image_folders.counted(len(self.sources), "source")
        targets = image_folders.counted(len(self.targets), "target")
        return f"{sources} and {targets}, {images.CHANNELS[self.channels]}, unpaired"
