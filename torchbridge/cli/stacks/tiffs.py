"""Read and write frames as a TIFF stack, through tifffile."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from torchbridge.cli.packing import Packing
from torchbridge.cli.stacks import tiff_metadata
from torchbridge.cli.stacks.stack import (
    StoredFrames,
    check_size,
    decoding,
    guess_channels,
)
from torchbridge.data.timeline import Timeline
from torchbridge.readers import tiff_files
from torchbridge.readers.tiff_files import ONE_PAGE


def _whole(tiff: Any, path: Path) -> tuple[np.ndarray, str]:
    if tiff.pages.first.photometric == tifffile.PHOTOMETRIC.PALETTE and not tiff.is_imagej:
        raise ValueError(f"{path} has its colours in a palette. Save it as grey or RGB.")
    return tiff_files.whole(tiff, path, lambda shape: check_size(shape, path))


def _packing(levels: np.ndarray, tiff: Any) -> Packing:
    return Packing(levels.dtype, reserved=tiff_files.nodata_marks(tiff.pages.first))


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
    with decoding(path, "TIFF"), tiff_files.opened(path) as tiff:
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
            if not (dated and self.axes[1:] in ONE_PAGE):
                tiff.write(levels, metadata=fields, **tags)
                return
            # A page has a date of its own only if it is written alone.
            description: str | None = json.dumps(fields)
            for frame, date in zip(levels, timeline.times.astype("datetime64[s]").tolist()):
                tiff.write(frame, metadata=None, description=description, datetime=date, **tags)
                description = None


def read_tiff(path: Path) -> StoredFrames:
    notes = []
    with decoding(path, "TIFF"), tiff_files.opened(path) as tiff:
        levels, axes = _whole(tiff, path)
        # Unless it is told otherwise, tifffile stores three or four frames as planes of colour.
        planes = axes == "SYX" and tiff.is_shaped and "axes" not in tiff.shaped_metadata[0]
        if axes in ONE_PAGE and not planes:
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
