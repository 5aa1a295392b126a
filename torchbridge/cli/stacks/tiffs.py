"""Read and write frames as a TIFF stack, through tifffile."""

import json
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image, ImageSequence

from torchbridge.cli.packing import Packing
from torchbridge.cli.stacks import tiff_metadata
from torchbridge.cli.stacks.stack import (
    StoredFrames,
    check_size,
    decoding,
    guess_channels,
    spelled,
)
from torchbridge.data.timeline import Timeline

_DAMAGE = re.compile("series|missing|offset|reshape|corrupt|failed to read")
_ONE_PAGE = ("YX", "YXS", "SYX")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    """Open a TIFF. Where tifffile would log the damage and read on in part, refuse the file."""
    damage = []

    def intercept(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or _DAMAGE.search(record.getMessage()):
            damage.append(re.sub(r"<.*?> ", "", record.getMessage()))
        return False

    tifffile.logger().addFilter(intercept)
    try:
        with decoding(path, "TIFF"), tifffile.TiffFile(path) as tiff:
            try:
                yield tiff
            finally:
                if damage:
                    raise tifffile.TiffFileError(damage[0])
    finally:
        tifffile.logger().removeFilter(intercept)


def _decoded_by_pillow(path: Path, page: Any, shape: Sequence[int]) -> np.ndarray:
    """Decode compressions such as LZW, for which tifffile needs another package."""
    with path.open("rb") as stream, Image.open(stream) as image:
        pages = np.stack([np.array(page) for page in ImageSequence.Iterator(image)])
    altered = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE or page.parent.byteorder == ">"
    if altered or pages.shape[1:] != page.shape or not np.can_cast(page.dtype, pages.dtype):
        raise ValueError(f"{path} needs a decoder for its compression: pip install imagecodecs")
    return pages.astype(page.dtype).reshape(shape)


def _whole(tiff: Any, path: Path) -> tuple[np.ndarray, str]:
    """Return every page in one array, with a letter for each of its axes."""
    first, *others = tiff.series
    for other in others:
        if (other.shape, other.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"{path} holds images that are unlike: {spelled(first.shape)} of {first.dtype},"
                f" and {spelled(other.shape)} of {other.dtype}. Save the frames alone, in one size."
            )
    if others and first.axes not in _ONE_PAGE:
        raise ValueError(f"{path} holds {len(tiff.series)} stacks. Save each as a file of its own.")
    shape = (len(tiff.series), *first.shape) if others else first.shape
    check_size(shape, path)
    page = first.keyframe
    if len(tiff.pages) * page.size > np.prod(shape):
        raise ValueError(
            f"{path} has {len(tiff.pages)} pages, but they do not all belong to its stack of"
            f" {spelled(shape)}. Save the frames alone, in one size."
        )
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
        raise ValueError(f"{path} has its colours in a palette. Save it as grey or RGB.")
    try:
        levels = np.stack([series.asarray() for series in tiff.series]).reshape(shape)
    except (ValueError, ImportError) as error:
        if "imagecodecs" not in str(error):
            raise
        levels = _decoded_by_pillow(path, page, shape)
    return levels, "I" + first.axes if others else first.axes


def _packing(levels: np.ndarray, tiff: Any) -> Packing:
    """GDAL's mark is read from its text, since tifffile gives 0 for some that are in use."""
    tag = tiff.pages.first.tags.get("GDAL_NODATA")
    if tag is None:
        return Packing(levels.dtype)
    mark = float(tag.value.replace(",", "."))
    if levels.dtype.kind != "f" or not np.isfinite(mark):
        return Packing(levels.dtype, reserved=[mark])
    largest = float(np.finfo(levels.dtype).max)
    marks = [np.clip(mark, -largest, largest)]
    # The largest number is often written to a few digits.
    if abs(mark) > 0.9999 * largest:
        marks.append(np.sign(mark) * largest)
    return Packing(levels.dtype, reserved=np.array(marks, levels.dtype).tolist())


class TiffImage(NamedTuple):
    """One image of a folder has `levels` with these `axes`, and `tags` to write others with."""

    levels: np.ndarray
    axes: str
    packing: Packing
    metadata: tiff_metadata.TiffMetadata

    def write_like(self, path: Path, levels: np.ndarray) -> None:
        flavour, tags, fields, *_ = self.metadata
        fields = fields | {"axes": self.axes}
        imagej = flavour == "imagej"
        tifffile.imwrite(path, levels, imagej=imagej, ome=flavour == "ome", metadata=fields, **tags)


def read_image(path: Path) -> TiffImage:
    with _open(path) as tiff:
        levels, axes = _whole(tiff, path)
        image = TiffImage(levels, axes, _packing(levels, tiff), tiff_metadata.read(tiff, 1))
    if set(axes) - set("ZCYXS"):
        raise ValueError(f"{path} holds several frames. Give that file, and not its folder.")
    return image


class TiffStackWriter(NamedTuple):
    """Frames are written with these `axes`, of which T is the time, and with this `metadata`."""

    axes: str
    metadata: tiff_metadata.TiffMetadata

    def names(self, stem: str, count: int) -> list[str]:
        return [f"{stem}.ome.tif" if self.metadata.flavour == "ome" else f"{stem}.tif"]

    def write(self, paths: Sequence[Path], levels: np.ndarray, timeline: Timeline) -> None:
        flavour, tags, *_ = self.metadata
        fields = self.metadata.described(self.axes, levels.shape, timeline)
        imagej = flavour == "imagej"
        large = levels.nbytes > 2**32 - 2**25 and not imagej
        ome = flavour == "ome"
        dated = flavour == "plain" and timeline.times.dtype.kind == "M"
        with tifffile.TiffWriter(paths[0], bigtiff=large, imagej=imagej, ome=ome) as tiff:
            if not (dated and self.axes[1:] in _ONE_PAGE):
                tiff.write(levels, metadata=fields, **tags)
                return
            # A page has a date of its own only if it is written alone.
            description: str | None = json.dumps(fields)
            for frame, date in zip(levels, timeline.times.astype("datetime64[s]").tolist()):
                tiff.write(frame, metadata=None, description=description, datetime=date, **tags)
                description = None


def read_tiff(path: Path) -> StoredFrames:
    notes = []
    with _open(path) as tiff:
        levels, axes = _whole(tiff, path)
        # Unless it is told otherwise, tifffile stores three or four frames as planes of colour.
        planes = axes == "SYX" and tiff.is_shaped and "axes" not in tiff.shaped_metadata[0]
        if axes in _ONE_PAGE and not planes:
            raise ValueError(f"{path} holds one image, and at least two frames are needed.")
        time = max(axes.find("T"), 0)
        metadata = tiff_metadata.read(tiff, levels.shape[time])
        packing = _packing(levels, tiff)
    if planes:
        metadata.tags["photometric"] = "minisblack"
        del metadata.tags["planarconfig"]
    if axes[time] not in "TIQ":
        name = "colour" if planes else tifffile.TIFF.AXES_NAMES[axes[time]]
        notes.append(f"{path} has no axis of time, so its {name} axis is taken for it.")
    levels = np.moveaxis(levels, time, 0)
    axes = "T" + axes[:time] + axes[time + 1 :]
    channels = tuple(index for index, axis in enumerate(axes) if axis not in "TZYXQ")
    if "Q" in axes and not channels:
        channels = guess_channels(levels.shape, path)
    writer = TiffStackWriter(axes, metadata)
    return StoredFrames(levels, metadata.times, channels, packing, writer, [path], notes)
