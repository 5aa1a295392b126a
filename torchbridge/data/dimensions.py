"""Tell which dimensions of an xarray DataArray are time, space and channels."""

import sys
from typing import Any, NamedTuple

import numpy as np

from torchbridge.data.timeline import is_dated

_TIME = {"time", "times", "t", "frame", "frames", "date", "day", "month", "year", "step"}
_SPACE = {"x", "y", "z", "lat", "lon", "latitude", "longitude", "row", "col", "depth", "level"}
_CHANNELS = {"band", "bands", "c", "channel", "channels", "color", "colour", "rgb", "rgba"}
_MEMBERS = {"ensemble", "member", "number", "realization", "sample", "variable"}


def is_data_array(frames: object) -> bool:
    """Say whether this is a DataArray, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(frames, xarray.DataArray)


# These attributes describe the values or the times that were given, and not the new ones.
_OUTDATED = ("actual_range", "bounds", "climatology")


class Dimensions(NamedTuple):
    """`time` names the dimension of the frames, and `coordinate` what holds their times, if any.

    `channels` are the dimensions along which nothing moves: colours, members, and any of size 1.
    """

    time: str
    coordinate: str | None
    channels: list[str]
    notes: list[str]


def _is_time(coordinate: Any) -> bool:
    if coordinate.dtype.kind in "mMO":
        return coordinate.dtype.kind == "m" or is_dated(coordinate.values)
    attributes = coordinate.attrs
    return (
        str(coordinate.name).lower() in _TIME
        or attributes.get("axis") == "T"
        or attributes.get("standard_name") == "time"
        or " since " in str(attributes.get("units"))
    )


def time_dimensions(array: Any) -> dict[str, str | None]:
    """Map each dimension that looks like time to the coordinate that holds its times."""
    found: dict[str, str | None] = {}
    for dimension in array.dims:
        along = [
            name
            for name, coordinate in array.coords.items()
            if coordinate.dims == (dimension,) and _is_time(coordinate)
        ]
        # Dates say more than a count of frames does, and a dimension's own coordinate comes first.
        along.sort(key=lambda name: (array[name].dtype.kind not in "mMO", name != dimension))
        if along:
            found[dimension] = along[0]
        elif str(dimension).lower() in _TIME:
            found[dimension] = dimension if dimension in array.coords else None
    return {name: found[name] for name in found if array.sizes[name] > 1} or found


def _is_channel(array: Any, dimension: str) -> bool:
    if array.sizes[dimension] == 1 or str(dimension).lower() in _CHANNELS | _MEMBERS:
        return True
    if dimension in array.coords:
        return array[dimension].dtype.kind not in "iuf"
    return array.ndim > 3 and array.sizes[dimension] <= 4 and str(dimension).lower() not in _SPACE


def _is_uneven(array: Any, dimension: str) -> bool:
    steps = np.diff(array[dimension].values.astype(np.float64))
    return bool(np.ptp(steps) > 0.05 * np.abs(steps).mean())


def dimensions(array: Any) -> Dimensions:
    found = time_dimensions(array)
    notes = []
    if len(found) > 1:
        raise ValueError(
            f"The dimensions {' and '.join(map(str, found))} could each be the time."
            " Select one value of all but one."
        )
    if not found:
        if array.ndim < 2 or str(array.dims[0]).lower() in _SPACE | _CHANNELS | _MEMBERS:
            raise ValueError(f"None of the dimensions {array.dims} is a time. Name one 'time'.")
        first = array.dims[0]
        found = {first: first if first in array.coords else None}
        notes.append(f"No dimension is named time, so the first, {first}, is taken for it.")
    [(time, coordinate)] = found.items()
    channels = [name for name in array.dims if name != time and _is_channel(array, name)]
    for name in array.dims:
        if name != time and name not in channels and _is_uneven(array, name):
            notes.append(f"The coordinate {name} is uneven, but its cells are taken to be alike.")
    return Dimensions(time, coordinate, channels, notes)


def lasting(attributes: Any, *outdated: str) -> dict[str, Any]:
    """Return the attributes that still hold of new frames, less any others that are `outdated`."""
    return {key: value for key, value in attributes.items() if key not in (*_OUTDATED, *outdated)}
