"""Which files of a folder are images, and what they hold."""

import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torchbridge._files import PathLike
from torchbridge._progress import track
from torchbridge.readers import images


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def some(names: Sequence[object]) -> str:
    return ", ".join(map(str, names[:3])) + (
        f" and {len(names) - 3} more" if len(names) > 3 else ""
    )


class Listing(NamedTuple):
    """`files` are by name without the extension, in order. `notes` count what was passed over."""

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
        # macOS spells accents in another way than other systems do.
        elif (other := files.setdefault(unicodedata.normalize("NFC", path.stem), path)) != path:
            raise ValueError(
                f"{other} and {path} have the same name but for the extension. Rename or remove one."
            )
    skipped = ", ".join(
        f"{counted(len(names), kind)} ({some(names)})" for kind, names in passed.items()
    )
    if not files:
        raise ValueError(
            f"{folder} holds no PNG, JPEG, TIFF, BMP, WebP, GIF or PPM images{f', only {skipped}' * bool(passed)}."
        )
    return Listing(
        folder, dict(sorted(files.items())), [f"Passed over in {folder}: {skipped}."] * bool(passed)
    )


def check_partners(ours: Listing, theirs: Listing) -> None:
    """Every file of `ours` has to have its name in `theirs`."""
    if alone := [path for name, path in ours.files.items() if name not in theirs.files]:
        verb = "has" if len(alone) == 1 else "have"
        raise ValueError(
            f"{some(alone)} {verb} no partner in {theirs.folder}. Partners have the same name but for the extension."
        )


class FolderSummary(NamedTuple):
    """Each file's upright `(height, width)` and its depth, and the `channels` that all are read with."""

    sizes: list[tuple[int, int]]
    channels: int
    depths: list[images.Depth]
    notes: list[str]


def survey(folder: Path, paths: Sequence[Path], channels: int | None = None) -> FolderSummary:
    """Decode every file once and keep no pixels, so that a bad file is named before any work is done.

    `channels` are those that a model takes. By default they are the fewest that lose nothing.
    """
    sizes, coloured, transparent, cmyk, beyond = [], False, False, [], []
    kinds, depths = Counter[str](), list[images.Depth]()
    for path in track(paths, f"Checking {folder}", True):
        picture = images.read(path, verify=True)
        if channels and (lost := picture.loss_in(channels)):
            raise ValueError(
                f"{path} has {lost}, but this model takes {images.CHANNELS[channels]} images. Convert it first."
            )
        height, width, own = picture.samples.shape
        sizes.append((height, width))
        coloured, transparent = coloured or picture.coloured, transparent or picture.transparent
        kinds[images.CHANNELS[own]] += 1
        depths.append(picture.depth)
        if picture.mode == "CMYK":
            cmyk.append(path.name)
        if picture.depth == "float" and (picture.samples.min() < 0 or picture.samples.max() > 1):
            beyond.append(path.name)
    channels, notes = channels or 1 + 2 * coloured + transparent, []
    if list(kinds) != [images.CHANNELS[channels]]:
        found = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        notes.append(
            f"The images in {folder} ({found}) are all read as {images.CHANNELS[channels]}, with no loss."
        )
    if cmyk:
        notes.append(f"Converted from CMYK to RGB in {folder}: {some(cmyk)}.")
    if beyond:
        notes.append(
            f"Floats are read with black at 0 and white at 1. Beyond that, unclipped, in {folder}: {some(beyond)}."
        )
    return FolderSummary(sizes, channels, depths, notes)


# `cli.given` imports the class under this name.
Survey = FolderSummary
