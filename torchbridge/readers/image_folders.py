"""Find which files of a folder are images, and check what they hold."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchbridge._files import PathLike
from torchbridge._progress import track
from torchbridge.readers import images


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def some(names: Sequence[object]) -> str:
    listed = ", ".join(map(str, names[:3]))
    if len(names) > 3:
        listed += f" and {len(names) - 3} more"
    return listed


class Listing(NamedTuple):
    """A listing holds a folder's image `files` in order, keyed by name without the extension.

    `notes` count what was passed over.
    """

    folder: Path
    files: dict[str, Path]
    notes: list[str]


def listing(place: PathLike) -> Listing:
    folder = Path(place).expanduser()
    if not folder.exists():
        raise FileNotFoundError(f"There is no folder {folder}.")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give the folder that holds the images.")
    files: dict[str, Path] = {}
    passed: dict[str, list[str]] = {}
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            passed.setdefault("hidden file", []).append(path.name)
        elif path.is_dir():
            passed.setdefault("folder", []).append(path.name)
        elif path.suffix.lower() not in images.FORMATS:
            passed.setdefault("stray file", []).append(path.name)
        else:
            # macOS spells accents in another way than other systems do.
            other = files.setdefault(unicodedata.normalize("NFC", path.stem), path)
            if other != path:
                raise ValueError(
                    f"{other} and {path} have the same name but for the extension."
                    " Rename or remove one."
                )
    skipped = ", ".join(
        f"{counted(len(names), kind)} ({some(names)})" for kind, names in passed.items()
    )
    if not files:
        only = f", only {skipped}" if passed else ""
        raise ValueError(f"{folder} holds no PNG, JPEG, TIFF, BMP, WebP, GIF or PPM images{only}.")
    notes = [f"Passed over in {folder}: {skipped}."] if passed else []
    return Listing(folder, dict(sorted(files.items())), notes)


class MissingPartnerError(ValueError):
    """A file's name is not found in the other folder."""


def check_partners(ours: Listing, theirs: Listing) -> None:
    """Every file of `ours` has to have its name in `theirs`."""
    if alone := [path for name, path in ours.files.items() if name not in theirs.files]:
        verb = "has" if len(alone) == 1 else "have"
        raise MissingPartnerError(
            f"{some(alone)} {verb} no partner in {theirs.folder}."
            " Partners have the same name but for the extension."
        )


class FolderSummary(NamedTuple):
    """A summary holds each file's upright `(height, width)` and its bit depth.

    All the files are read with the same number of `channels`.
    """

    sizes: list[tuple[int, int]]
    channels: int
    depths: list[images.Depth]
    notes: list[str]


def survey(folder: Path, paths: Sequence[Path], channels: int | None = None) -> FolderSummary:
    """Decode every file once and keep no pixels, so that a bad file is named before any work.

    `channels` are those that a model takes. By default they are the fewest that lose nothing.
    """
    sizes = []
    coloured = False
    transparent = False
    cmyk = []
    beyond = []
    kinds: Counter[str] = Counter()
    depths: list[images.Depth] = []
    for path in track(paths, f"Checking {folder}", True):
        picture = images.read(path, verify=True)
        if channels and (lost := picture.loss_in(channels)):
            raise ValueError(
                f"{path} has {lost}, but this model takes {images.CHANNELS[channels]} images."
                " Convert it first."
            )
        height, width, own = picture.samples.shape
        sizes.append((height, width))
        coloured = coloured or picture.coloured
        transparent = transparent or picture.transparent
        kinds[images.CHANNELS[own]] += 1
        depths.append(picture.depth)
        if picture.mode == "CMYK":
            cmyk.append(path.name)
        if picture.depth == "float" and (picture.samples.min() < 0 or picture.samples.max() > 1):
            beyond.append(path.name)
    if not channels:
        channels = 3 if coloured else 1
        if transparent:
            channels += 1
    notes = []
    if list(kinds) != [images.CHANNELS[channels]]:
        found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        notes.append(
            f"The images in {folder} ({found}) are all read as {images.CHANNELS[channels]},"
            " with no loss."
        )
    if cmyk:
        notes.append(f"Converted from CMYK to RGB in {folder}: {some(cmyk)}.")
    if beyond:
        notes.append(
            "Floats are read with black at 0 and white at 1."
            f" Beyond that, unclipped, in {folder}: {some(beyond)}."
        )
    return FolderSummary(sizes, channels, depths, notes)
