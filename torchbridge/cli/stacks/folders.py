"""Read and write frames as a folder of images."""

import re
from collections.abc import Sequence
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchbridge.cli import image_output
from torchbridge.cli.packing import Packing
from torchbridge.cli.stacks import tiffs
from torchbridge.cli.stacks.stack import StoredFrames, check_size, spelled
from torchbridge.data.timeline import Timeline
from torchbridge.readers import image_folders, images

_WHOLE = r"(\d+)"
_DECIMAL = r"(\d+(?:\.\d+)?)"


def _parts(path: Path, number: str = _WHOLE) -> list[Any]:
    """Split a name into its words and its numbers, so that 2 sorts before 10."""
    parts = re.split(number, path.stem.casefold())
    return [Decimal(part) if index % 2 else part for index, part in enumerate(parts)]


def _in_order(paths: Sequence[Path]) -> tuple[list[Path], list[str]]:
    """Sort files by the numbers in their names, and say so."""
    ordered = sorted(paths, key=_parts)
    for before, after in pairwise(ordered):
        if not _parts(before, _DECIMAL) < _parts(after, _DECIMAL):
            raise ValueError(
                f"The names do not say whether {before} or {after} comes first."
                " Number the frames with whole numbers, each once."
            )
    shown = [path.name for path in ordered]
    if len(shown) > 5:
        shown[3:-1] = ["..."]
    notes = [f"The frames are in the order of the numbers in their names: {', '.join(shown)}."]
    if len({tuple(_parts(path)[::2]) for path in ordered}) > 1:
        notes.append("The names differ in more than their numbers. Check that order.")
    return ordered, notes


class FolderWriter(NamedTuple):
    """Each frame is written to a numbered file with this `suffix`, in the manner of `like`."""

    suffix: str
    like: images.Picture | tiffs.TiffImage

    def names(self, stem: str, count: int) -> list[str]:
        digits = max(4, len(str(count - 1)))
        return [f"{stem}/frame_{index:0{digits}}{self.suffix}" for index in range(count)]

    def write(self, paths: Sequence[Path], levels: np.ndarray, timeline: Timeline) -> None:
        paths[0].parent.mkdir()
        for path, frame in zip(paths, levels):
            if isinstance(self.like, tiffs.TiffImage):
                self.like.write_like(path, frame)
            else:
                image_output.write(path, np.moveaxis(frame, -1, 0), frame.dtype, self.like)


def _read(path: Path) -> tuple[np.ndarray, images.Picture | tiffs.TiffImage]:
    if images.FORMATS[path.suffix.lower()] == "TIFF":
        image = tiffs.read_image(path)
        return image.levels, image
    picture = images.read(path, verify=True)
    return picture.samples, picture


def _described(frame: np.ndarray) -> str:
    shape = frame.shape[:2] if frame.shape[2:] == (1,) else frame.shape
    return f"{spelled(shape)} of {frame.dtype}"


def uneven_numbers(paths: Sequence[Path]) -> bool:
    """Say whether the numbers in the names suggest that the frames are not evenly spaced."""
    numbers = [_parts(path, _DECIMAL)[1::2] for path in paths]
    steps = {tuple(b - a for a, b in zip(*pair)) for pair in pairwise(numbers)}
    return len(steps) > 1


def read_folder(folder: Path) -> StoredFrames:
    listing = image_folders.listing(folder, everything=False)
    paths, notes = _in_order(list(listing.files.values()))
    first, like = _read(paths[0])
    check_size((len(paths), *first.shape), folder)
    frames = [first]
    for path in paths[1:]:
        frame, _ = _read(path)
        if (frame.shape, frame.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"The frames are unlike: {path} is {_described(frame)}, but {paths[0].name} is"
                f" {_described(first)}. Give them all one size and one kind of pixel."
            )
        frames.append(frame)
    suffix = paths[0].suffix.lower()
    if isinstance(like, tiffs.TiffImage):
        channels = tuple(index for index, axis in enumerate(like.axes, 1) if axis in "CS")
        packing = like.packing
    else:
        channels = (first.ndim,)
        packing = Packing(first.dtype)
        shape = (like.bands, *like.sides)
        lossless = Path(image_output.name_for("frame" + suffix, shape, first.dtype)).suffix
        if lossless != suffix:
            notes.append(f"The frames are written as {lossless}, since {suffix} would lose detail.")
        suffix = lossless
    writer = FolderWriter(suffix, like)
    return StoredFrames(
        np.stack(frames), None, channels, packing, writer, paths, listing.notes + notes
    )
