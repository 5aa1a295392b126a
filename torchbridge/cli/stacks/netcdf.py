"""Read and write frames as NetCDF, through xarray."""

import math
import warnings
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchbridge._extras import require
from torchbridge.cli.packing import Packing
from torchbridge.cli.stacks.stack import StoredFrames, check_size, choose, decoding
from torchbridge.data.dimensions import Dimensions, dimensions, lasting, time_dimensions
from torchbridge.data.timeline import Timeline, is_dated

_COMPRESSION = ("zlib", "complevel", "shuffle")


def _only(mapping: Any, keys: Sequence[str]) -> dict[str, Any]:
    return {key: mapping[key] for key in keys if key in mapping}


def _date_encoding(times: np.ndarray, given: Any) -> dict[str, Any]:
    """Keep the file's unit of time and its dtype, as far as they hold the new times exactly."""
    xarray = require("xarray", "xarray")
    coder = xarray.coders.CFDatetimeCoder(use_cftime=times.dtype.kind == "O")
    own = _only(given, ("units", "calendar", "dtype"))
    # Times that were stored as floats have been rounded already.
    floating = np.dtype(own.get("dtype", int)).kind == "f"
    rounding = timedelta(microseconds=10 if floating else 0)
    for encoding in (own, own | {"dtype": np.dtype("float64")}):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                stored = coder.encode(xarray.Variable("time", times, encoding=encoding))
            except (OverflowError, ValueError):
                continue
            cast = stored.copy(data=stored.values.astype(encoding.get("dtype", stored.dtype)))
            same_unit = stored.attrs["units"].split()[0] == own.get("units", "?").split()[0]
            error = pd.Timedelta(np.abs(coder.decode(cast).values - times).max())
            if same_unit and error <= rounding:
                return encoding
    return _only(given, ("calendar",))


class NetcdfWriter(NamedTuple):
    """The variable `like` is written with new frames, beside the `rest` of its dataset."""

    like: Any
    rest: Any
    dimensions: Dimensions

    def names(self, stem: str, count: int) -> list[str]:
        return [f"{stem}.nc"]

    def write(self, paths: Sequence[Path], levels: np.ndarray, timeline: Timeline) -> None:
        time = self.dimensions.time
        values = np.moveaxis(levels, 0, self.like.dims.index(time)).view(self.like.dtype)
        encoding = _only(self.like.encoding, _COMPRESSION)
        if "_FillValue" not in self.like.attrs:
            encoding["_FillValue"] = None
        dataset = self.rest.assign_coords(
            {self.dimensions.coordinate or time: self._times(timeline)}
        )
        dataset[self.like.name] = (self.like.dims, values, lasting(self.like.attrs), encoding)
        try:
            dataset.to_netcdf(paths[0], engine="netcdf4")
        except RuntimeError as error:
            raise OSError(f"Cannot write {paths[0].name}: {error}. Is the disk full?") from None

    def _times(self, timeline: Timeline) -> tuple[Any, ...]:
        attributes = {}
        encoding = {}
        if self.dimensions.coordinate:
            given = self.like[self.dimensions.coordinate]
            attributes = lasting(given.attrs)
            encoding = given.encoding
        if not is_dated(timeline.times):
            return self.dimensions.time, timeline.times, attributes
        attributes = {
            key: attributes[key] for key in attributes if key not in ("units", "calendar")
        }
        encoding = _date_encoding(timeline.times, encoding)
        return self.dimensions.time, timeline.times, attributes, encoding


def _packing(array: Any) -> Packing:
    """Read the attributes by which the CF conventions store values."""
    attributes = array.attrs
    dtype = array.dtype
    # Cells that were never written hold a default. Bytes have none, as they need every value.
    if dtype.itemsize > 1 and "_Unsigned" not in attributes:
        default = require("netCDF4", "xarray").default_fillvals[dtype.str[1:]]
        attributes = {"_FillValue": dtype.type(default), **attributes}
    if dtype.kind in "iu" and "_Unsigned" in attributes:
        kind = "u" if str(attributes["_Unsigned"]).lower() == "true" else "i"
        dtype = np.dtype(f"{kind}{dtype.itemsize}")
    scale = float(np.squeeze(attributes.get("scale_factor", 1)))
    offset = float(np.squeeze(attributes.get("add_offset", 0)))

    def levels(name: str) -> list[float]:
        given = np.atleast_1d(attributes.get(name, []))
        if given.dtype.kind not in "iuf":
            return []
        if given.dtype == array.dtype or dtype.kind == "f":
            return given.astype(array.dtype).view(dtype).tolist()
        if name.startswith("valid") and given.dtype.kind == "f":
            return np.rint((given - offset) / scale).tolist()
        return given.tolist()

    low = min(levels("valid_range") + levels("valid_min"), default=-math.inf)
    high = max(levels("valid_range") + levels("valid_max"), default=math.inf)
    reserved = levels("_FillValue") + levels("missing_value")
    return Packing(dtype, scale, offset, (low, high), reserved)


def _open(path: Path, packed: str | None = None) -> Any:
    """Open a dataset lazily, and leave the variable named `packed` as it is stored."""
    xarray = require("xarray", "xarray")
    require("netCDF4", "xarray")
    settings = {"engine": "netcdf4", "decode_timedelta": False, "mask_and_scale": {packed: False}}
    with decoding(path, "NetCDF"):
        try:
            return xarray.open_dataset(path, **settings)
        except ValueError:
            # Times in months or years have no dates, and stay numbers.
            return xarray.open_dataset(path, decode_times=False, **settings)


def read_netcdf(path: Path, variable: str | None) -> StoredFrames:
    with _open(path) as dataset:
        bounds = [array.attrs.get("bounds") for array in dataset.variables.values()]
        fields = [
            name
            for name, array in dataset.data_vars.items()
            if array.ndim > 1 and array.dtype.kind in "biuf" and name not in bounds
        ]
        timed = [name for name in fields if time_dimensions(dataset[name])]
        name = choose(path, variable, list(dataset.data_vars), timed or fields)
    with _open(path, name) as dataset:
        array = dataset[name]
        check_size(array.shape, path)
        found = dimensions(array)
        rest = dataset.drop_dims(found.time)
        check_size([sum(other.size for other in rest.variables.values())], path)
        with decoding(path, "NetCDF"):
            array.load()
            rest.load()
        left = sorted(set(dataset.variables) - {*rest.variables, name, found.coordinate})
    notes = list(found.notes)
    if left:
        notes.append(f"Left out of the result, as they were not filled: {', '.join(left)}.")
    ordered = array.transpose(found.time, ...)
    packing = _packing(array)
    return StoredFrames(
        levels=ordered.values.view(packing.dtype),
        times=array[found.coordinate].values if found.coordinate else None,
        channel_axes=tuple(ordered.dims.index(channel) for channel in found.channels),
        packing=packing,
        writer=NetcdfWriter(array, rest, found),
        files=[path],
        notes=notes,
    )
