"""Fill the frames of an xarray DataArray, and label the results as it is labelled."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchbridge.data.dimensions import dimensions, lasting
from torchbridge.data.timeline import Timeline
from torchbridge.frames.bridge import FrameBridge
from torchbridge.systems.heat import Heat

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_VALIDITY = ("valid_range", "valid_min", "valid_max")


def _values(times: Any) -> np.ndarray:
    """Return times as an array, whether they come as a list, a tensor, an index or a DataArray."""
    if getattr(getattr(times, "dtype", None), "tz", None):
        # Dates in a zone become those of UTC.
        return np.asarray(times.to_pandas() if hasattr(times, "dims") else times, "datetime64[ns]")
    return np.asarray(times.detach().cpu() if isinstance(times, torch.Tensor) else times)


def _valid(frames: Any) -> Any:
    """Return NaN outside the range that the attributes call valid, which xarray does not apply."""
    scale = frames.encoding.get("scale_factor", 1)
    offset = frames.encoding.get("add_offset", 0)
    kept = frames
    lower, upper = frames.attrs.get("valid_range", (None, None))
    for sign, name, limit in ((-1, "valid_min", lower), (1, "valid_max", upper)):
        limit = frames.attrs.get(name, limit)
        if limit is None:
            continue
        # A limit of packed values is a whole number, in their units.
        is_packed = (scale, offset) != (1, 0) and np.asarray(limit).dtype.kind in "iu"
        values = ((frames - offset) / scale).round() if is_packed else frames
        kept = kept.where(values <= limit if sign > 0 else values >= limit)
    return kept


class LabelledBridge:
    """A bridge through a DataArray's frames takes its kind of times, and gives DataArrays.

    If the times are dates or durations, the `system` and the `report` count days from the first.
    """

    def __init__(self, frames: Any, times: Any, fill: Callable[[Any, Any], FrameBridge]) -> None:
        if packing := sorted(_PACKING & set(frames.attrs)):
            raise ValueError(
                f"The frames are still packed, since they have the attribute {packing[0]}."
                " Decode them with xarray.decode_cf."
            )
        found = dimensions(frames)
        for name in found.channels:
            if frames.sizes[name] > 1:
                raise ValueError(
                    f"The dimension {name} holds channels or members, and is no axis of space."
                    f" Fill one at a time, as in frames.isel({name}=0)."
                )
        self._time = found.time
        self._coordinate = found.coordinate or found.time
        self._order = frames.dims
        self._time_attributes = {}
        if times is None:
            times = frames[self._coordinate]
            self._time_attributes = lasting(times.attrs, *_VALIDITY)
        self._timeline = Timeline(_values(times))
        for note in found.notes:
            warnings.warn(note, stacklevel=3)
        along_time = [name for name, other in frames.coords.items() if found.time in other.dims]
        self._like = frames.drop_vars(along_time).isel({found.time: 0}).copy()
        self._like.attrs = lasting(frames.attrs, *_VALIDITY)
        self._like.encoding = {}
        values = _valid(frames).transpose(found.time, ...).squeeze(found.channels).values
        self._bridge = fill(values, torch.from_numpy(self._timeline.numbers(self._timeline.times)))

    @property
    def system(self) -> Heat:
        """The reference process that was learned."""
        return self._bridge.system

    @property
    def report(self) -> dict[str, Any]:
        """What was learned, in cells along the array's own axes."""
        return self._bridge.report

    def mean(self, t: Any) -> Any:
        """Return the expected frame at a time, or the frames at a sequence of times."""
        times = self._read(t)
        frames = self._bridge.mean(torch.from_numpy(self._timeline.numbers(times)))
        labelled = self._labelled(frames, times)
        return labelled if _values(t).ndim else labelled.isel({self._time: 0})

    def sample(self, ts: Any, *, generator: torch.Generator | None = None) -> Any:
        """Draw one sequence of frames at these times."""
        times = self._read(ts)
        numbers = torch.from_numpy(self._timeline.numbers(times))
        return self._labelled(self._bridge.sample(numbers, generator=generator), times)

    def _read(self, times: Any) -> np.ndarray:
        values = np.atleast_1d(_values(times))
        if values.ndim > 1 or not values.size:
            raise ValueError(f"Give a time or a sequence of times, not the shape {values.shape}.")
        return np.array([self._timeline.within(x) for x in values], self._timeline.times.dtype)

    def _labelled(self, frames: torch.Tensor, times: np.ndarray) -> Any:
        values = frames.detach().cpu().numpy().reshape(len(times), *self._like.shape)
        array = self._like.expand_dims({self._time: len(times)}).copy(data=values)
        array.coords[self._coordinate] = (self._time, times, self._time_attributes)
        return array.transpose(*self._order)
