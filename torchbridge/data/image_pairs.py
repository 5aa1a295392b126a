"""Load two folders of images as a dataset of sources and their targets."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.data import Dataset

from torchbridge import _checks
from torchbridge._files import PathLike
from torchbridge.data import scales
from torchbridge.data.image_files import StoredImage, stored
from torchbridge.data.picture_cache import BUDGET, PictureCache
from torchbridge.readers import image_folders, pairing
from torchbridge.readers.image_folders import counted, kind_of, some, spelled


def _zooms(source: Sequence[int], target: Sequence[int]) -> list[int]:
    """Return the factors by which the source gives the target, to less than a source's pixel."""
    below = target[0] // source[0]
    return [
        zoom
        for zoom in (below, below + 1)
        if all(abs(big - zoom * small) < zoom <= big for small, big in zip(source, target))
    ]


class ImagePairs(Dataset[dict[str, Tensor]]):
    """This dataset pairs the images, signals or volumes of two folders by their names.

    An item is `{"source": (c, h, w), "target": (C, H, W)}` in float32, with black at -1 and white
    at 1. Values that have no white, or would lose their digits, are mapped by their range instead,
    with a note. Pairs may differ in size. Every file is checked here.

    Args:
        source_folder: The images that a model is given: a folder, one file, or a pattern such as
            `"d/*_NOISY.png"`. They may be smaller than the targets by one whole factor.
        target_folder: The images that it should give back. Their names are the sources', but for
            the extension and perhaps a prefix or a suffix.
        crop: The side, in the target's pixels, of a square that is cut at one random place from
            both images.
            The place comes from torch's global generator. None gives whole images.
        rescale: Whether to map all but photographs by their range, as `translate` does.
        cache_bytes: The most memory that decoded files are kept in; 1 GiB by default.

    Attributes:
        names: Each pair's name, in the order of the items.
        source_files: The sources' paths, in that order.
        target_files: The targets' paths, in that order.
        sizes: Each target's sides, such as its height and width.
        zoom: How many times higher and wider the targets are than the sources.
        source_channels: 1 for grey, 2 for grey with alpha, 3 for RGB, 4 for RGBA, or the number
            of bands.
        target_channels: The same count for the targets.
        source_scale: The map from the sources' values to the items'.
        target_scale: The same for the targets. Its `to_file(x)` gives a result in their units.
        target_depths: Which of "8", "16" and "float" the targets have.
        notes: What was passed over, paired, trimmed or converted.
    """

    def __init__(
        self,
        source_folder: PathLike,
        target_folder: PathLike,
        crop: int | None = None,
        *,
        rescale: bool = False,
        cache_bytes: int = BUDGET,
    ) -> None:
        self.crop = None if crop is None else _checks.count(crop, "crop")
        self._cache = PictureCache(_checks.count(cache_bytes, "cache_bytes", 0))
        sources, targets, how = pairing.paired(source_folder, target_folder)
        self.names = list(targets.files)
        self.source_files = list(sources.files.values())
        self.target_files = list(targets.files.values())
        read = self._cache.first_read
        given = image_folders.survey(sources.folder, self.source_files, read=read)
        wanted = image_folders.survey(targets.folder, self.target_files, read=read)
        firsts = (self.source_files[0], self.target_files[0])
        image_folders.check_axes(firsts, (given.sizes[0], wanted.sizes[0]))
        self._stored_sizes = list(zip(given.sizes, wanted.sizes))
        self.zoom = self._common_zoom()
        self.sizes = [
            tuple(min(small, big // self.zoom) * self.zoom for small, big in zip(*sizes))
            for sizes in self._stored_sizes
        ]
        self.source_channels = given.channels
        self.target_channels = wanted.channels
        self.source_scale, self.target_scale = scales.chosen((given, wanted), rescale)
        self.target_depths = sorted(set(wanted.depths))
        self.notes = [
            *sources.notes,
            *targets.notes,
            *given.notes,
            *scales.notes_on(self.source_scale, given, sources.folder),
            *wanted.notes,
            *scales.notes_on(self.target_scale, wanted, targets.folder),
            *how,
            *self._trimmed(),
            *self._cache.notes(),
        ]
        if self.crop is not None:
            self._check_crop(self.crop)

    def _common_zoom(self) -> int:
        """Return the zoom of most pairs, so that an error names the odd one out."""
        fitting = [_zooms(*sizes) for sizes in self._stored_sizes]
        votes = Counter(zoom for zooms in fitting for zoom in zooms)
        zoom = max(sorted(votes), key=votes.__getitem__, default=1)
        for index, (source, target) in enumerate(self._stored_sizes):
            if zoom not in fitting[index]:
                here = f", here {zoom}" if zoom > 1 else ""
                raise ValueError(
                    f"{self.source_files[index]} is {spelled(source)},"
                    f" but {self.target_files[index]} is {spelled(target)}. Targets must have their"
                    f" sources' size, or all be larger by one whole factor{here}."
                )
        return zoom

    def _trimmed(self) -> list[str]:
        changes = [
            f"{path.name} from {spelled(own)} to {spelled(size)}"
            for path, (_, own), size in zip(self.target_files, self._stored_sizes, self.sizes)
            if own != size
        ]
        if not changes:
            return []
        return [
            f"Trimmed {counted(len(changes), 'pair')} at the far edges, to a multiple of the zoom"
            f" of {self.zoom}: {some(changes)}."
        ]

    def _check_crop(self, crop: int) -> None:
        if crop % self.zoom:
            raise ValueError(
                f"The targets are {self.zoom} times their sources' size,"
                " so crop must be a multiple of it."
            )
        size, path = min(zip(self.sizes, self.target_files), key=lambda entry: min(entry[0]))
        if crop > min(size):
            raise ValueError(
                f"{path} is {spelled(size)}, too small for a crop of {crop}."
                " Lower crop, or remove it."
            )

    def __len__(self) -> int:
        return len(self.names)

    def _stored(self, index: int) -> tuple[StoredImage, StoredImage]:
        """Return a source and its target, trimmed and cropped but not yet converted."""
        source_size, target_size = self._stored_sizes[index]
        source = stored(self._cache, self.source_files[index], source_size, self.source_scale)
        target = stored(self._cache, self.target_files[index], target_size, self.target_scale)
        size = [length // self.zoom for length in self.sizes[index]]
        corner = [0] * len(size)
        if self.crop is not None:
            side = self.crop // self.zoom
            corner = [int(torch.randint(length - side + 1, ())) for length in size]
            size = [side] * len(size)
        enlarged = ([self.zoom * n for n in numbers] for numbers in (corner, size))
        return source.part(corner, size), target.part(*enlarged)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        source, target = self._stored(index)
        return {"source": source.tensor(), "target": target.tensor()}

    def __repr__(self) -> str:
        sides = (self.source_scale, self.target_scale)
        kinds = " to ".join(kind_of(scale.channels, scale.alpha) for scale in sides)
        larger = f", {self.zoom} times the size" if self.zoom > 1 else ""
        return f"ImagePairs({counted(len(self), 'pair')}, {kinds}{larger})"
