"""Write a signal, an image or a volume to a file of any type, without lossy compression."""

import struct
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from numpy.typing import DTypeLike
from PIL import Image, PngImagePlugin

from torchbridge._files import atomic
from torchbridge.cli import tiff_output
from torchbridge.cli.packing import Packing
from torchbridge.readers.images import FORMATS
from torchbridge.readers.picture import FEW_BANDS, Metadata, Picture, band_axis

# These are the numbers of channels that a format of photographs holds without loss.
_HELD = {
    "uint8": {"PNG": (1, 2, 3, 4), "WEBP": (3, 4), "BMP": (1, 3), "PPM": (1, 3)},
    "uint16": {"PNG": (1, 2, 3, 4), "PPM": (1,)},
}
_NETPBM = {".pbm": (), ".pgm": (1,), ".ppm": (3,)}
_LONGEST_WEBP = 16383
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
# A PNG's signature and header take so many bytes.
_PNG_HEAD = 33
# So many values are converted at once, which bounds the copies in float64.
_BLOCK = 2**20


def _holds(suffix: str, shape: Sequence[int], dtype: np.dtype, plain: bool) -> bool:
    """Say whether such a file is read back as `shape`. A `plain` image is like a photograph."""
    kind = FORMATS.get(suffix)
    channels, *sides = shape
    if len(sides) == 1:
        return kind == "NPY"
    if kind == "NPY":
        most_bands = min(sides) - 1 if len(sides) == 3 else FEW_BANDS
        return min(sides) > FEW_BANDS and channels <= most_bands
    if kind == "TIFF":
        return True
    if len(sides) > 2 or not plain or (kind == "WEBP" and max(sides) > _LONGEST_WEBP):
        return False
    held = _HELD.get(dtype.name, {}).get(str(kind), ())
    return channels in held and channels in _NETPBM.get(suffix, held)


def name_for(
    name: str,
    shape: Sequence[int],
    dtype: DTypeLike,
    alpha: bool | None = None,
    missing: bool = False,
) -> str:
    """Return `name` if its format holds `(C, *sides)`, or else its stem in a format that does.

    By default a second or fourth channel is `alpha`. Only TIFF and NPY hold `missing` values.
    """
    plain = not missing and (alpha is not False or shape[0] % 2 == 1)
    if _holds(Path(name).suffix.lower(), shape, np.dtype(dtype), plain):
        return name
    others = (".png", ".tif", ".npy")
    return Path(name).stem + next(s for s in others if _holds(s, shape, np.dtype(dtype), plain))


def _mark(dtype: np.dtype, nodata: float | None, needed: bool) -> float | None:
    """Return the level for missing values: `nodata` if the type holds it, or else one if needed."""
    if dtype.kind == "f":
        if nodata is not None and abs(nodata) <= float(np.finfo(dtype).max):
            return float(dtype.type(nodata))
        return np.nan if needed else None
    limits = np.iinfo(dtype)
    if nodata is not None and limits.min <= nodata <= limits.max and nodata == int(nodata):
        return int(nodata)
    if not needed:
        return None
    return limits.min if dtype.kind == "i" else limits.max


def _stored(
    path: Path, values: np.ndarray, dtype: np.dtype, missing: np.ndarray | None, mark: float | None
) -> tuple[np.ndarray, int]:
    """Return the samples `(*sides, C)` to store, and how many had to be clipped."""
    source = np.moveaxis(values, 0, -1)
    absent = np.broadcast_to(False if missing is None else missing, values.shape)
    absent = np.moveaxis(absent, 0, -1)
    packing = Packing(dtype, reserved=[] if mark is None else [mark])
    samples = np.empty(source.shape, dtype)
    clipped = 0
    rows = max(1, _BLOCK // source[0].size)
    for start in range(0, len(source), rows):
        part = slice(start, start + rows)
        block = source[part]
        if not (np.isfinite(block) | absent[part]).all():
            raise FloatingPointError(f"The model gave NaN or infinity for {path.name}.")
        # Values of the right type skip float64, which would round the largest integers.
        changing = ~absent[part]
        if block.dtype == dtype:
            samples[part] = block
            changing &= np.isin(block, packing.reserved)
        levels, count = packing.pack(block[changing].astype(np.float64))
        samples[part][changing] = levels
        clipped += count
        if mark is not None:
            samples[part][absent[part]] = mark
    return samples, clipped


def _write_npy(stream: BinaryIO, samples: np.ndarray, axis: int | None) -> None:
    """Put the bands on the source's `axis`. One band has no axis, unless the source's had."""
    if axis in (0, 1):
        samples = np.moveaxis(samples, -1, axis)
    elif axis is None and samples.shape[-1] == 1 and band_axis(samples.shape[:-1]) is None:
        samples = samples[..., 0]
    np.save(stream, samples)


def _write_photograph(stream: BinaryIO, kind: str, samples: np.ndarray, metadata: Metadata) -> None:
    dpi = None
    if metadata.resolution and metadata.unit in _UNITS_PER_INCH:
        dpi = [count * _UNITS_PER_INCH[metadata.unit] for count in metadata.resolution]
    if samples.itemsize == 1 or samples.shape[-1] == 1:
        image = Image.fromarray(samples[..., 0] if samples.shape[-1] == 1 else samples)
        options: dict[str, object] = {"lossless": True, "exact": True} if kind == "WEBP" else {}
        if dpi:
            options["dpi"] = dpi
        image.save(stream, kind, icc_profile=metadata.profile, **options)
        return
    # Pillow has no mode for several channels of 16 bits, and imagecodecs writes no metadata.
    encoded = memoryview(imagecodecs.png_encode(samples))
    stream.write(encoded[:_PNG_HEAD])
    if metadata.profile:
        PngImagePlugin.putchunk(stream, b"iCCP", b"ICC\0\0" + zlib.compress(metadata.profile))
    if dpi:
        per_metre = [round(count / 0.0254) for count in dpi]
        PngImagePlugin.putchunk(stream, b"pHYs", struct.pack(">IIB", *per_metre, 1))
    stream.write(encoded[_PNG_HEAD:])


def write(
    path: Path,
    values: np.ndarray,
    dtype: DTypeLike,
    like: Picture | None = None,
    zoom: float | Sequence[float] = 1,
    missing: np.ndarray | None = None,
    nodata: float | None = None,
    alpha: bool | None = None,
) -> int:
    """Write `values` `(C, *sides)`, which are in the file's units, under a name from `name_for`.

    The file has the metadata of `like`, for pixels that are smaller by `zoom`. Values that are
    `missing`, which broadcasts to their shape, are stored as `nodata` (by default that of `like`),
    or else as NaN or an end of the type's range. `alpha` says whether the last channel is opacity.

    Return the number of values that were clipped to the type's range.
    """
    dtype = np.dtype(dtype)
    kind = FORMATS[path.suffix.lower()]
    channels = len(values)
    needed = missing is not None and bool(missing.any())
    if name_for(path.name, values.shape, dtype, alpha, needed) != path.name:
        raise ValueError(f"{path} cannot hold {values.shape} of {dtype} whole. Write a TIFF.")
    alike = like if like is not None and like.bands == channels else None
    if alpha is None:
        alpha = alike.has_alpha if alike else channels in (2, 4)
    metadata = Metadata()
    if like is not None:
        factors = np.broadcast_to(zoom, values.ndim - 1).tolist()
        metadata = tiff_output.zoomed(like.metadata, factors)
        if like.coloured != (channels - alpha > 2):
            metadata = metadata._replace(profile=None)
        nodata = like.nodata if nodata is None else nodata
    mark = _mark(dtype, nodata, needed) if kind == "TIFF" or needed else None
    if kind == "NPY" and dtype.kind == "f":
        mark = np.nan
    samples, clipped = _stored(path, values, dtype, missing, mark)
    with atomic(path) as stream:
        if kind == "NPY":
            _write_npy(stream, samples, metadata.band_axis)
        elif kind == "TIFF":
            rgb = channels - alpha == 3
            if alike and channels - alpha >= 3:
                rgb = alike.mode != "L"
            tiff_output.write(stream, samples, metadata, rgb, alpha, mark)
        else:
            _write_photograph(stream, kind, samples, metadata)
    return clipped
