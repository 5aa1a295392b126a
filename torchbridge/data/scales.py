"""The map between the values in files and those that a model sees.

A model sees `(x - origin) / unit` for a value `x`. Photographs go by their type, with black at -1
and white at 1. Other data gets a map that is fitted to its range.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import DTypeLike
from scipy import ndimage
from torch import Tensor

from torchbridge.readers import image_folders
from torchbridge.readers.image_folders import FolderSummary, Values
from torchbridge.readers.picture import Picture

# In float32, 2x - 1 keeps fewer than 14 bits of values that are all smaller than this.
_FAINT = 2.0**-11
# Programs count on 2x - 1, so unless they ask to rescale, it stays while it keeps 10 bits.
_FLATTENED = 2.0**-15
# Two sides are one quantity if neither's spread is so many times smaller than their differences.
_ALIKE = 16
# Bands get maps of their own if one's range is so many times narrower than that of all.
_NARROW_BAND = 8
_NARROW_TARGET = 4
_EPSILON = 2.0**-24
_FEW_LEVELS = 1000
# Every note of a fitted map has these words.
SEEN = "A model sees"


def filled(picture: Picture) -> Picture:
    """Give each missing value the nearest known one of its band.

    What is still `missing` afterwards lies in a band without any.
    """
    if picture.missing is None:
        return picture
    samples = picture.samples.copy()
    missing = picture.missing.copy()
    for band, holes in zip(np.moveaxis(samples, -1, 0), np.moveaxis(missing, -1, 0)):
        if holes.any() and not holes.all():
            nearest = ndimage.distance_transform_edt(
                holes, return_distances=False, return_indices=True
            )
            band[holes] = band[tuple(nearest[:, holes])]
            holes[...] = False
    return picture._replace(samples=samples, missing=missing if missing.any() else None)


class Scale(NamedTuple):
    """A scale describes the files on one side of the data.

    Attributes:
        dtype: The name of a type that holds the values of them all.
        channels: How many channels a model sees.
        alpha: Whether the last of those is alpha, which runs from -1 to 1 under any map.
        nodata: The value that marks missing ones, if the files have one.
        low: The least value in the files, in the units of `dtype`.
        high: The greatest.
        origin: The value that a model sees as 0.
        unit: The difference that a model sees as 1.
        by_type: Whether a file of another type is read by its own black and white instead.
        bands: An origin and a unit for each band in place of those, if their ranges differ much.
    """

    dtype: str
    channels: int
    alpha: bool
    nodata: float | None
    low: float
    high: float
    origin: float
    unit: float
    by_type: bool
    bands: tuple[tuple[float, float], ...] = ()

    @classmethod
    def released(cls, channels: int) -> "Scale":
        """Return the scale of a model that has no record of one."""
        return cls("uint8", channels, channels in (2, 4), None, 0.0, 255.0, 127.5, 127.5, True)

    def record(self) -> dict[str, Any]:
        """Return the fields as JSON can hold them."""
        nodata = self.nodata
        is_plain = nodata is None or math.isfinite(nodata)
        bands = [list(band) for band in self.bands]
        return self._asdict() | {"nodata": nodata if is_plain else str(nodata), "bands": bands}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Scale":
        scale = cls(*(record[name] for name in cls._fields))
        nodata = None if scale.nodata is None else float(scale.nodata)
        return scale._replace(nodata=nodata, bands=tuple((a, b) for a, b in scale.bands))

    @property
    def model_range(self) -> tuple[float, float]:
        """These are `low` and `high` as a model sees them."""
        return (self.low - self.origin) / self.unit, (self.high - self.origin) / self.unit

    def _map(self, axes: int) -> tuple[Any, Any]:
        """Return the origin and the unit, for arrays of so many axes with the bands first."""
        if not self.bands:
            return self.origin, self.unit
        origins, units = np.reshape(np.transpose(self.bands), (2, -1, *[1] * (axes - 1)))
        return origins, units

    def to_model(self, picture: Picture) -> Tensor:
        """Return a new `(channels, *sides)` in float32, with missing values filled.

        Grey is repeated for colour, and an absent alpha is opaque.
        """
        picture = filled(picture)
        planes = np.moveaxis(picture.samples, -1, 0)
        has_all = len(planes) == self.channels and not picture.has_alpha
        bands = self.channels if has_all else self.channels - self.alpha
        own = slice(min(bands, len(planes) - picture.has_alpha))
        values = np.ones((self.channels, *planes.shape[1:]), np.float32)
        tones = values[:bands]
        with np.errstate(over="ignore", invalid="ignore"):
            if self.by_type and picture.white:
                _from_black_to_white(planes[own], picture.white, tones)
            else:
                origin, unit = self._map(planes.ndim)
                tones[:] = (planes[own].astype(np.float64) - origin) / unit
        if picture.missing is not None:
            np.copyto(
                tones, fmean(self.model_range), where=np.moveaxis(picture.missing, -1, 0)[own]
            )
        if bands < self.channels and picture.has_alpha:
            _from_black_to_white(planes[-1:], image_folders.opaque(picture), values[-1:])
        return torch.from_numpy(values)

    def to_file(self, values: Tensor | np.ndarray, dtype: DTypeLike | None = None) -> np.ndarray:
        """Return `(channels, *sides)` in a file's units, as floats, neither rounded nor clipped.

        Under a scale `by_type`, another `dtype` gets its own white. Otherwise the units stay.
        """
        array = values.detach().cpu().numpy() if isinstance(values, Tensor) else values
        kind = np.dtype(self.dtype if dtype is None else dtype)
        white = np.iinfo(kind.name).max if kind.kind in "iu" else 1
        if self.by_type:
            own_white = 2 * self.unit if kind.name == self.dtype else white
            return (array.astype(np.float32) + 1) * (own_white / 2)
        result = array.astype(np.float64)
        origin, unit = self._map(result.ndim)
        result *= unit
        result += origin
        if self.alpha:
            result[-1] = (array[-1].astype(np.float64) + 1) * (white / 2)
        return result

    def note_on(self, values: Sequence[Values], name: object) -> str | None:
        """Return a note if files, as `survey` measured them, lie far outside this range.

        That is by more than the range's width, or within a hundredth of that width.
        """
        if not values:
            return None
        whites = [own.white if self.by_type else None for own in values]
        gains = [2 * self.unit / white if white else 1 for white in whites]
        low = min(own.low * gain for own, gain in zip(values, gains))
        high = max(own.high * gain for own, gain in zip(values, gains))
        width = self.high - self.low
        is_near = self.low - width <= low and high <= self.high + width
        if is_near and not 0 < high - low < width / 100:
            return None
        where = "in a sliver of" if is_near else "far outside"
        units = f", on the scale of {self.dtype}" if set(gains) != {1} else ""
        return (
            f"The values of {name} run from {low:.6g} to {high:.6g}{units}, {where} the range of"
            f" training, {self.low:.6g} to {self.high:.6g}. Check their units."
        )


def _from_black_to_white(planes: np.ndarray, white: float, out: np.ndarray) -> None:
    out[:] = planes
    out /= white / 2
    out -= 1


def _pooled(files: Sequence[Values], by_type: bool) -> Values:
    """Describe several files as one, in their own units or with white at 1."""
    rows = np.array([(own.low, own.high, own.mean, own.spread) for own in files])
    if by_type:
        rows /= np.array([[own.white] for own in files])
    lows, highs, means, spreads = rows.T
    mean = float((means / len(files)).sum())
    spread = math.hypot(*spreads, *(means - mean)) / math.sqrt(len(files))
    dtype = np.result_type(*{own.dtype for own in files})
    white = 1 if dtype.kind == "f" else max(own.white or 0 for own in files)
    nodata = next((float(own.nodata) for own in files if own.nodata is not None), None)
    return Values(dtype, white, nodata, float(lows.min()), float(highs.max()), mean, spread)


def _are_alike(sides: Sequence[Values]) -> bool:
    first, second = sides
    least, most = sorted((first.spread, second.spread))
    return math.hypot(first.mean - second.mean, most) <= _ALIKE * least


def _is_photographic(files: Sequence[Values]) -> bool:
    """Say whether all values lie between black and white, or nearly so."""
    return all(own.white and -own.white <= own.low and own.high <= 2 * own.white for own in files)


def _can_go_by_type(files: Sequence[Values], faint: float) -> bool:
    """Say whether the files have a white, and keep their digits if that is mapped to 1."""
    if not all(own.white for own in files):
        return False
    whole = _pooled(files, by_type=True)
    if whole.dtype.kind != "f":
        return True
    for band in zip(*(own.bands for own in files)):
        if 0 < np.abs(band).max() < faint:
            return False
    if whole.dtype.itemsize > 4:
        return _is_photographic(files) and not 0 < whole.high - whole.low < _FAINT
    return 2 * max(-whole.low, whole.high) <= float(np.finfo(np.float32).max)


def _by_type(side: FolderSummary) -> Scale:
    whole = _pooled(side.values, by_type=True)
    white = float(whole.white or 1)
    ends = (whole.low * white, whole.high * white)
    layout = (whole.dtype.name, side.channels, side.alpha, whole.nodata)
    return Scale(*layout, *ends, white / 2, white / 2, True)


def _map_of(low: float, high: float) -> tuple[float, float]:
    """Return the origin and the unit that take a range into [-1, 1].

    Zero stays in place unless the values are far from it, so that faint bands and files keep their
    digits beside bright ones. The unit is a power of two, which rounds nothing.
    """
    half = high / 2 - low / 2
    middle = high / 2 + low / 2
    origin = middle if abs(middle) > 3 * half else 0.0
    reach = max(high - origin, origin - low) or abs(origin) or 1.0
    return origin, 2.0 ** min(math.ceil(math.log2(reach)), 1023)


def _maps_of_bands(side: FolderSummary, files: Sequence[Values]) -> tuple[tuple[float, float], ...]:
    """Return none unless a band is narrow. A model has one spread, which would swamp that band."""
    alike = [own.bands for own in files if len(own.bands) == side.channels]
    if side.alpha or not alike:
        return ()
    ends = np.array(alike, float)
    lows, highs = ends[..., 0].min(0).tolist(), ends[..., 1].max(0).tolist()
    width = max(highs) - min(lows)
    if not any(0 < _NARROW_BAND * (high - low) < width for low, high in zip(lows, highs)):
        return ()
    return tuple(map(_map_of, lows, highs))


def _fitted(side: FolderSummary, files: Sequence[Values]) -> Scale:
    """Map the range of `files` into [-1, 1]."""
    span = _pooled(files, by_type=False)
    bands = _maps_of_bands(side, files)
    own = _pooled(side.values, by_type=False)
    layout = (own.dtype.name, side.channels, side.alpha, own.nodata)
    return Scale(*layout, own.low, own.high, *_map_of(span.low, span.high), False, bands)


def chosen(sides: Sequence[FolderSummary], rescale: bool) -> list[Scale]:
    """Return the scales of the sources and the targets.

    Both go by type if they can, unless they are to be rescaled. Otherwise only photographs do,
    and two sides of one quantity share a map, since a model learns their difference.
    """
    able = [_can_go_by_type(side.values, _FAINT if rescale else _FLATTENED) for side in sides]
    photographs = [can and _is_photographic(side.values) for can, side in zip(able, sides)]
    for k, side in enumerate(sides):
        is_deep = all(own.dtype != np.uint8 for own in side.values)
        if rescale and is_deep and _maps_of_bands(side, side.values):
            able[k] = photographs[k] = False
    if all(able):
        shares = [_pooled(side.values, by_type=True) for side in sides]
        source, target = shares
        # A model that starts at its source could not resolve a much narrower target of another
        # kind, nor a side in a sliver of its type. Dark photographs keep their map.
        is_narrow = source.dtype != target.dtype and _NARROW_TARGET * target.spread < source.spread
        if not rescale or (any(photographs) and _are_alike(shares) and not is_narrow):
            return [_by_type(side) for side in sides]
        is_wide = [_ALIKE * (own.high - own.low) > 1 for own in shares]
        photographs[0] &= is_wide[0] or source.dtype == np.uint8
        photographs[1] &= is_wide[1] and not is_narrow
    scales = [
        _by_type(side) if is_photograph else _fitted(side, side.values)
        for side, is_photograph in zip(sides, photographs)
    ]
    whites = {own.white for side in sides for own in side.values}
    is_shared = all(photographs) and len(whites) == 1
    if is_shared or not _are_alike([_pooled(side.values, by_type=False) for side in sides]):
        return scales
    both = [own for side in sides for own in side.values]
    shared = [_fitted(side, both) for side in sides]
    if any(scale.by_type and scale.dtype == "uint8" for scale in scales):
        # Photographs of 8 bits keep their map, and lend it to the other side.
        lent = [scale._replace(origin=127.5, unit=127.5, bands=()) for scale in shared]
        return [own if own.dtype == "uint8" else other for own, other in zip(scales, lent)]
    return shared


def _is_flattened(scale: Scale, own: Values) -> bool:
    """Say whether float32 leaves a band of a file few levels, and far fewer than it had."""
    origin = own.white / 2 if scale.by_type and own.white else scale.origin
    for low, high in own.bands:
        step = _EPSILON * max(abs(low - origin), abs(high - origin))
        own_step = float(np.finfo(own.dtype).eps) * max(-low, high) if own.dtype.kind == "f" else 1
        if 0 < high - low < _FEW_LEVELS * step and step > 4 * own_step:
            return True
    return False


def notes_on(scale: Scale, side: FolderSummary, folder: Path) -> list[str]:
    """Say how a side is mapped, and whether one map for all its files and bands loses digits."""
    notes = _how_mapped(scale, side, folder)
    if not scale.bands and (count := sum(_is_flattened(scale, own) for own in side.values)):
        notes.append(
            f"In {image_folders.counted(count, 'file')} of {folder}, a band varies so little beside"
            " the range of the rest that it loses digits. Bring them to like ranges first."
        )
    return notes


def _how_mapped(scale: Scale, side: FolderSummary, folder: Path) -> list[str]:
    """Say how a side is mapped, unless it lies between black and white."""
    if not scale.by_type:
        types = " and ".join(sorted({own.dtype.name for own in side.values}))
        shifted = f"(x - {scale.origin!r})" if scale.origin else "x"
        seen = f"{shifted.replace('- -', '+ ')} / {scale.unit:.9g}"
        if scale.bands:
            seen = "each band by its own range"
        return [
            f"The values in {folder} ({types}) run from {scale.low:.9g} to {scale.high:.9g}."
            f" {SEEN} {seen}."
        ]
    if any(own.dtype.kind == "f" and (own.low < 0 or own.high > 1) for own in side.values):
        return [
            "Floats are read with black at 0 and white at 1. Beyond that, unclipped, those in"
            f" {folder} run from {scale.low:.6g} to {scale.high:.6g}."
        ]
    return []
