"""Hold the samples of one signal, image or volume, and what its file says about them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from torchbridge import _limits

Depth = Literal["8", "16", "float"]
FEW_BANDS = 4


class Metadata(NamedTuple):
    """A file's metadata go to the results that are made from it.

    `profile` is the ICC profile. `resolution` counts pixels to the `unit` (TIFF's code, in which 2
    is the inch), across and then down. `geography` holds GeoTIFF's tags as tifffile writes them.
    `fields` are those of a TIFF's description in its `flavour`, and `stacking` is the letter of a
    volume's first side. `band_axis` is where an NPY file has its bands, if it has such an axis.
    A file is `calibrated` if GDAL gives its levels a scale or an offset.
    """

    profile: bytes | None = None
    resolution: tuple[float, float] | None = None
    unit: int = 2
    geography: Sequence[tuple[Any, ...]] = ()
    flavour: str = "plain"
    fields: Mapping[str, Any] | None = None
    stacking: str = "Z"
    band_axis: int | None = None
    calibrated: bool = False


class Picture(NamedTuple):
    """A picture holds upright `samples` `(*sides, C)`, in its file's own type and units.

    `white` is their full scale: that of unsigned integers of up to 16 bits, 1 for floats, or else
    None. `mode` names the file's colours as Pillow does. The last band is opacity if `has_alpha`.
    `missing` marks the samples that are not finite or that equal `nodata`, if there are any.
    """

    samples: np.ndarray
    white: int | None
    mode: str
    has_alpha: bool = False
    missing: np.ndarray | None = None
    nodata: float | None = None
    metadata: Metadata = Metadata()

    @property
    def sides(self) -> tuple[int, ...]:
        return self.samples.shape[:-1]

    @property
    def bands(self) -> int:
        return self.samples.shape[-1]

    @property
    def profile(self) -> bytes | None:
        return self.metadata.profile

    @property
    def depth(self) -> Depth:
        if self.samples.dtype.kind == "f" or self.white is None:
            return "float"
        return "8" if self.samples.itemsize == 1 else "16"

    @property
    def coloured(self) -> bool:
        return self.bands - self.has_alpha > 2


def white_of(dtype: np.dtype, bits: int | None = None) -> int | None:
    """Return the full scale of a type, of which only so many `bits` may be in use."""
    if dtype.kind == "f":
        return 1
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return 2 ** (bits or 8 * dtype.itemsize) - 1
    return None


def missing_in(samples: np.ndarray, marks: Sequence[float] = ()) -> np.ndarray | None:
    """Mark the samples that are not finite or are among the `marks`, if any are."""
    if samples.dtype.kind != "f" and not marks:
        return None
    missing = ~np.isfinite(samples)
    for mark in marks:
        missing |= samples == mark
    return missing if missing.any() else None


def band_axis(shape: Sequence[int]) -> int | None:
    """Find the bands among axes that have no names.

    They are the last axis, or else the first, if it has at most four entries. Of four axes, they
    are otherwise the second if it has as few, or else the shorter end.
    """
    if len(shape) == 1:
        return None
    if shape[-1] <= FEW_BANDS:
        return -1
    if shape[0] <= FEW_BANDS:
        return 0
    if len(shape) == 4 and shape[1] <= FEW_BANDS:
        return 1
    if len(shape) == 4:
        return 0 if shape[0] < shape[-1] else -1
    return None


def check_size(path: Path, width: int, height: int, values: int = 0) -> None:
    """Refuse a file whose planes have too many pixels, or which has too many values in all."""
    if width * height > _limits.MOST_PIXELS:
        raise ValueError(
            f"{path} has {width} x {height} pixels, and the limit is {_limits.MOST_PIXELS:,}."
            " Cut it into tiles."
        )
    if values > FEW_BANDS * _limits.MOST_PIXELS:
        _limits.check_values(values, str(path), "Cut it into parts.")


def turned(samples: np.ndarray, orientation: int) -> np.ndarray:
    """Turn `(..., H, W, C)` upright, from an orientation as TIFF and EXIF number them."""
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(-3, -2)
    if orientation in (2, 3, 6, 7):
        samples = samples[..., ::-1, :]
    if orientation in (3, 4, 7, 8):
        samples = samples[..., ::-1, :, :]
    return np.ascontiguousarray(samples)
