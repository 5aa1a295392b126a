"""Load two folders of unrelated images as two datasets with the same channels."""

from torchbridge._files import PathLike
from torchbridge.data import scales
from torchbridge.data.image_files import ImageFiles
from torchbridge.data.picture_cache import BUDGET, PictureCache
from torchbridge.data.scales import Scale
from torchbridge.readers import image_folders
from torchbridge.readers.image_folders import counted, kind_of


class UnpairedFolders:
    """Holds the `sources` and the `targets` of two folders, of any names, counts and sizes.

    Both are read with the fewest `channels` that lose nothing of either. The rest is as in
    `ImagePairs` with `rescale`.
    """

    def __init__(
        self, source_folder: PathLike, target_folder: PathLike, cache_bytes: int = BUDGET
    ) -> None:
        listings = [image_folders.listing(place) for place in (source_folder, target_folder)]
        folders = [listing.folder for listing in listings]
        files = [list(listing.files.values()) for listing in listings]
        cache = PictureCache(cache_bytes)
        given, wanted = sides = [
            image_folders.survey(folder, paths, read=cache.first_read)
            for folder, paths in zip(folders, files)
        ]
        image_folders.check_axes([paths[0] for paths in files], [side.sizes[0] for side in sides])
        bands = {side.channels - side.alpha: folder for side, folder in zip(sides, folders)}
        alpha = given.alpha or wanted.alpha
        self.channels = image_folders.common_bands(bands) + alpha
        widened = [side._replace(channels=self.channels, alpha=alpha) for side in sides]
        source_scale, target_scale = chosen = scales.chosen(widened, rescale=True)
        self.sources = ImageFiles(files[0], given.sizes, source_scale, cache)
        self.targets = ImageFiles(files[1], wanted.sizes, target_scale, cache)
        self.target_depths = sorted(set(wanted.depths))
        self.notes = [*listings[0].notes, *listings[1].notes, *given.notes, *wanted.notes]
        for scale, side, folder in zip(chosen, sides, folders):
            self.notes += scales.notes_on(scale, side, folder)
        if given.channels != wanted.channels:
            self.notes.append(
                f"The sources are {kind_of(given.channels, given.alpha)} and the targets"
                f" {kind_of(wanted.channels, wanted.alpha)}, so both are read as"
                f" {kind_of(self.channels, alpha)}."
            )
        resolved = [{path.resolve() for path in paths} for paths in files]
        if both := resolved[0] & resolved[1]:
            self.notes.append(
                f"The sources and the targets have the same {counted(len(both), 'file')}."
            )
        self.notes += cache.notes()

    @property
    def source_scale(self) -> Scale:
        return self.sources.scale

    @property
    def target_scale(self) -> Scale:
        return self.targets.scale

    def __repr__(self) -> str:
        sources = counted(len(self.sources), "source")
        targets = counted(len(self.targets), "target")
        kind = kind_of(self.channels, self.target_scale.alpha)
        return f"{sources} and {targets}, {kind}, unpaired"
