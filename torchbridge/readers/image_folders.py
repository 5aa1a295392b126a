"""Find which files of a folder are images, and check what they hold."""

import glob
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbridge._files import PathLike
from torchbridge._progress import track
from torchbridge.readers import images

# A file's mean and spread are measured on about so many of its values.
_MEASURED = 2**16


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def some(names: Sequence[object]) -> str:
    listed = ", ".join(map(str, names[:3]))
    if len(names) > 3:
        listed += f" and {len(names) - 3} more"
    return listed


def spelled(size: Sequence[int]) -> str:
    """Spell a size with its width first."""
    return " x ".join(map(str, reversed(size)))


def kind_of(channels: int, alpha: bool) -> str:
    """Name a set of channels, of which the last may be `alpha`."""
    if channels - alpha in (1, 3):
        return images.CHANNELS[channels]
    return f"{channels - alpha}-band" + " with alpha" * alpha


class Listing(NamedTuple):
    """A listing holds image `files` in order, keyed by their path in `folder` less the extension.

    `notes` count what was passed over.
    """

    folder: Path
    files: dict[str, Path]
    notes: list[str]


def _named_by(place: Path) -> tuple[Path, list[Path]]:
    """Return the entries that a folder, a file or a pattern names, after the folder above them."""
    if place.is_dir():
        return place, sorted(place.iterdir())
    if place.exists():
        if place.suffix.lower() not in images.FORMATS:
            raise NotADirectoryError(
                f"{place} is a file of no known image format; give an image, or a folder of them."
            )
        return place.parent, [place]
    plain = list(takewhile(lambda part: glob.escape(part) == part, place.parts))
    if len(plain) == len(place.parts):
        raise FileNotFoundError(f"There is no folder {place}, and no such file.")
    found = sorted(map(Path, glob.glob(str(place), recursive=True)))
    if not found:
        raise FileNotFoundError(f"There is no folder {place}, and no file fits it as a pattern.")
    folder = Path(*plain)
    return folder, [path for path in found if path != folder]


def _walked(entries: Sequence[Path], above: frozenset[Path]) -> Iterator[Path]:
    """Yield entries with their folders opened, but for hidden ones and links that lead back."""
    for path in entries:
        if not path.is_dir() or path.name.startswith(".") or path.resolve() in above:
            yield path
        else:
            yield from _walked(sorted(path.iterdir()), above | {path.resolve()})


def _reason_to_pass(path: Path, arrays: bool) -> str | None:
    if path.name.startswith("."):
        return "hidden file"
    if path.is_dir():
        return "folder"
    suffix = path.suffix.lower()
    if suffix not in images.FORMATS or (suffix == ".npy" and not arrays):
        return "stray file"
    return None


def listing(place: PathLike, everything: bool | None = None) -> Listing:
    """List the images of a folder, one file, or what fits a pattern such as `d/*_GT.png`.

    `everything` says whether a folder's subfolders and NPY files count. By default they do if it
    has no images of its own, since beside those they tend to hold previews, results or labels.
    """
    place = Path(place).expanduser()
    folder, entries = _named_by(place)
    if everything is None:
        everything = not place.is_dir() or all(_reason_to_pass(path, False) for path in entries)
    if everything:
        entries = list(dict.fromkeys(_walked(entries, frozenset([folder.resolve()]))))
    files: dict[str, Path] = {}
    passed: dict[str, list[str]] = {}
    for path in entries:
        inside = path.relative_to(folder)
        if reason := _reason_to_pass(path, everything):
            passed.setdefault(reason, []).append(inside.as_posix())
            continue
        # macOS spells accents in another way than other systems do.
        name = unicodedata.normalize("NFC", inside.with_suffix("").as_posix())
        other = files.setdefault(name, path)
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
        raise ValueError(f"{place} holds no PNG, JPEG, TIFF, BMP, WebP, GIF or PPM images{only}.")
    notes = [f"Passed over in {place}: {skipped}."] if passed else []
    return Listing(folder, dict(sorted(files.items())), notes)


class MissingPartnerError(ValueError):
    """A file's name is not found in the other folder."""


class Values(NamedTuple):
    """These describe one file's values in its own units, without alpha and missing ones.

    `bands` holds the least and the greatest value of each band that has any.
    """

    dtype: np.dtype
    white: float | None
    nodata: float | None
    low: float
    high: float
    mean: float
    spread: float
    bands: Sequence[tuple[float, float]] = ()


def values_of(picture: images.Picture) -> Values | None:
    """Measure a picture, unless all of it is missing."""
    bands = slice(picture.samples.shape[-1] - picture.has_alpha)
    known = picture.samples[..., bands]
    if picture.missing is not None:
        known = known[~picture.missing[..., bands]]
    if not known.size:
        return None
    planes = [picture.samples[..., band] for band in range(bands.stop)]
    if picture.missing is not None:
        planes = [plane[~picture.missing[..., band]] for band, plane in enumerate(planes)]
    ends = [(float(plane.min()), float(plane.max())) for plane in planes if plane.size]
    low = min(map(min, ends))
    high = max(map(max, ends))
    peak = max(-low, high) or 1.0
    places = np.linspace(0, known.size - 1, min(known.size, _MEASURED)).astype(np.int64)
    few = known.flat[places].astype(np.float64) / peak
    moments = (float(few.mean()) * peak, float(few.std()) * peak)
    return Values(known.dtype, picture.white, picture.nodata, low, high, *moments, ends)


def opaque(picture: images.Picture) -> float:
    """Return the value of alpha that hides nothing."""
    return picture.white or np.iinfo(picture.samples.dtype).max


def _is_transparent(picture: images.Picture) -> bool:
    return picture.has_alpha and bool((picture.samples[..., -1] != opaque(picture)).any())


def misfit(picture: images.Picture, channels: int, alpha: bool) -> str | None:
    """Name what a picture has that does not go into these channels, if anything."""
    samples = picture.samples
    if samples.shape[-1] == channels and not picture.has_alpha:
        return None
    bands = samples.shape[-1] - picture.has_alpha
    wanted = channels - alpha
    if (bands, wanted) == (3, 1):
        if (samples[..., 1:3] != samples[..., :1]).any():
            return "colour"
    elif bands != wanted and (bands, wanted) != (1, 3):
        return counted(bands, "band")
    return "transparency" if not alpha and _is_transparent(picture) else None


class FolderSummary(NamedTuple):
    """A summary holds each file's upright sides and its bit depth.

    All the files are read with the same number of `channels`, of which the last may be `alpha`.
    `values` describe those files that have any.
    """

    sizes: list[tuple[int, ...]]
    channels: int
    depths: list[images.Depth]
    notes: list[str]
    alpha: bool
    values: list[Values]


def common_bands(holders: dict[int, Path]) -> int:
    """Return how many bands hold them all, given a file or folder for each count that occurs."""
    most = max(holders)
    for bands, path in holders.items():
        if bands != most and (bands, most) != (1, 3):
            raise ValueError(
                f"{path} has {counted(bands, 'band')}, but {holders[most]} has {most}."
                " Give them the same bands."
            )
    return most


def check_axes(paths: Sequence[Path], sizes: Sequence[Sequence[int]]) -> None:
    for path, size in zip(paths, sizes):
        if len(size) != len(sizes[0]):
            raise ValueError(
                f"{paths[0]} is {spelled(sizes[0])}, but {path} is {spelled(size)}."
                " Signals, images and volumes cannot be mixed."
            )


def survey(
    folder: Path,
    paths: Sequence[Path],
    channels: int | None = None,
    alpha: bool | None = None,
    read: Callable[[Path], images.Picture] | None = None,
) -> FolderSummary:
    """Decode every file once, so that a bad file is named before any work.

    `channels` and `alpha` are those that a model takes. By default they are the fewest that lose
    nothing, and two or four given channels end with alpha.
    """
    read = read or partial(images.read, verify=True)
    if alpha is None:
        alpha = channels in (2, 4)
    sizes = []
    depths = []
    values = []
    holders: dict[int, Path] = {}
    kinds: Counter[str] = Counter()
    cmyk = []
    holed = []
    for path in track(paths, f"Checking {folder}", True):
        picture = read(path)
        if not channels:
            alpha = alpha or _is_transparent(picture)
        elif lost := misfit(picture, channels, alpha):
            raise ValueError(
                f"{path} has {lost}, but this model takes {kind_of(channels, alpha)} images."
                " Convert it first."
            )
        *sides, own = picture.samples.shape
        sizes.append(tuple(sides))
        depths.append(picture.depth)
        holders.setdefault(own - picture.has_alpha, path)
        kinds[kind_of(own, picture.has_alpha)] += 1
        if measured := values_of(picture):
            values.append(measured)
        elif not channels:
            raise ValueError(f"{path} holds only missing values. Remove it.")
        if picture.mode == "CMYK":
            cmyk.append(path.name)
        if picture.missing is not None and picture.missing.any():
            holed.append(f"{path.name} ({100 * picture.missing.mean():.3g}%)")
    check_axes(paths, sizes)
    channels = channels or common_bands(holders) + alpha
    kind = kind_of(channels, alpha)
    notes = []
    if list(kinds) != [kind]:
        found = ", ".join(f"{count} {name}" for name, count in kinds.items())
        notes.append(f"The images in {folder} ({found}) are all read as {kind}, with no loss.")
    if cmyk:
        notes.append(f"Converted from CMYK to RGB in {folder}: {some(cmyk)}.")
    if holed:
        notes.append(
            f"Missing values (NaN or no-data) in {folder} are filled from their nearest"
            f" neighbours: {some(holed)}."
        )
    return FolderSummary(sizes, channels, depths, notes, alpha, values)
