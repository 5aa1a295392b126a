"""Load two folders of images as a dataset of sources and their targets."""

from collections import Counter

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchbridge import _checks
from torchbridge._files import PathLike
from torchbridge.readers import image_folders, images


class ImagePairs(Dataset[dict[str, Tensor]]):
    """This dataset pairs the images of two folders by their names without the extension.

    An item is `{"source": (c, h, w), "target": (C, H, W)}` in float32, with black at -1 and white
    at 1. Pairs may differ in size. Every file is checked here, and read again whenever it is asked
    for: no pixels are kept.

    Args:
        source_folder: The images that a model is given. They may be smaller than the targets by
            one whole factor.
        target_folder: The images that it should give back.
        crop: The side, in the target's pixels, of a square that is cut at one random place from
            both images.
            The place comes from torch's global generator. None gives whole images.

    Attributes:
        names: Each pair's name, in the order of the items.
        source_files: The sources' paths, in that order.
        target_files: The targets' paths, in that order.
        sizes: Each target's height and width.
        zoom: How many times higher and wider the targets are than the sources.
        source_channels: 1 for grey, 2 for grey with alpha, 3 for RGB or 4 for RGBA.
        target_channels: The same count for the targets.
        target_depths: Which of "8", "16" and "float" the targets have.
        notes: What was passed over or converted.
    """

    def __init__(
        self, source_folder: PathLike, target_folder: PathLike, crop: int | None = None
    ) -> None:
        self.crop = None if crop is None else _checks.count(crop, "crop")
        sources = image_folders.listing(source_folder)
        targets = image_folders.listing(target_folder)
        image_folders.check_partners(sources, targets)
        image_folders.check_partners(targets, sources)
        self.names = list(targets.files)
        self.source_files = list(sources.files.values())
        self.target_files = list(targets.files.values())
        given = image_folders.survey(sources.folder, self.source_files)
        wanted = image_folders.survey(targets.folder, self.target_files)
        self.sizes = wanted.sizes
        self._source_sizes = given.sizes
        self.source_channels = given.channels
        self.target_channels = wanted.channels
        self.target_depths = sorted(set(wanted.depths))
        self.notes = [*sources.notes, *targets.notes, *given.notes, *wanted.notes]
        self.zoom = self._common_zoom()
        if self.crop is not None:
            self._check_crop(self.crop)

    def _common_zoom(self) -> int:
        """Return the zoom of most pairs, so that an error names the odd one out."""
        sizes = list(zip(self._source_sizes, self.sizes))
        zooms = Counter(H // h for (h, w), (H, W) in sizes if (H // h * h, H // h * w) == (H, W))
        zoom = max(zooms, key=zooms.__getitem__, default=1)
        for index, ((h, w), (H, W)) in enumerate(sizes):
            if (zoom * h, zoom * w) != (H, W):
                here = f", here {zoom}" if zoom > 1 else ""
                raise ValueError(
                    f"{self.source_files[index]} is {w} x {h},"
                    f" but {self.target_files[index]} is {W} x {H}. Targets must have their"
                    f" sources' size, or all be larger by one whole factor{here}."
                )
        return zoom

    def _check_crop(self, crop: int) -> None:
        if crop % self.zoom:
            raise ValueError(
                f"The targets are {self.zoom} times their sources' size,"
                " so crop must be a multiple of it."
            )
        (height, width), path = min(
            zip(self.sizes, self.target_files), key=lambda entry: min(entry[0])
        )
        if crop > min(height, width):
            raise ValueError(
                f"{path} is {width} x {height}, too small for a crop of {crop}."
                " Lower crop, or remove it."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        source = images.read(self.source_files[index])
        target = images.read(self.target_files[index])
        sizes = (source.samples.shape[:2], target.samples.shape[:2])
        if sizes != (self._source_sizes[index], self.sizes[index]):
            raise ValueError(
                f"{self.source_files[index]} or {self.target_files[index]} has changed since it was"
                " checked."
            )
        if self.crop is not None:
            side = self.crop // self.zoom
            height, width = self._source_sizes[index]
            top = int(torch.randint(height - side + 1, ()))
            left = int(torch.randint(width - side + 1, ()))
            source = source.window(top, left, side, side)
            target = target.window(top * self.zoom, left * self.zoom, self.crop, self.crop)
        return {
            "source": torch.from_numpy(source.pixels(self.source_channels)),
            "target": torch.from_numpy(target.pixels(self.target_channels)),
        }

    def __repr__(self) -> str:
        kinds = (
            f"{images.CHANNELS[self.source_channels]} to {images.CHANNELS[self.target_channels]}"
        )
        larger = f", {self.zoom} times the size" if self.zoom > 1 else ""
        return f"ImagePairs({image_folders.counted(len(self), 'pair')}, {kinds}{larger})"
