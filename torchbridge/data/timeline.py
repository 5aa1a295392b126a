"""Turn the times of frames into numbers, whether they are numbers, durations or dates."""

import re
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise
from typing import Any

import numpy as np

_CALENDAR_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d(?:\.\d+)?))?)?Z?")


def is_dated(times: np.ndarray) -> bool:
    """Say whether these are NumPy's dates, Python's, or those of a cftime calendar."""
    if times.dtype.kind == "O" and times.size:
        return all(isinstance(time, date) or hasattr(time, "calendar") for time in times.flat)
    return times.dtype.kind == "M"


def _numpy_date(time: Any) -> np.datetime64:
    if isinstance(time, str):
        time = datetime.fromisoformat(time)
    if isinstance(time, datetime) and time.tzinfo:
        time = time.astimezone(UTC).replace(tzinfo=None)
    if hasattr(time, "to_datetime64"):
        time = time.to_datetime64()
    if not isinstance(time, date | np.datetime64):
        raise TypeError
    return np.datetime64(time)


def _calendar_date(time: Any, like: Any) -> Any:
    """Return a date in the cftime calendar of `like`, which may have days such as 30 February."""
    if getattr(time, "calendar", None) == like.calendar:
        return time
    match = _CALENDAR_DATE.fullmatch(str(time))
    if not match or hasattr(time, "calendar"):
        raise ValueError
    *whole, seconds = match.groups("0")
    fields = dict(zip(("year", "month", "day", "hour", "minute"), map(int, whole)))
    return like.replace(**fields, second=0, microsecond=0) + timedelta(seconds=float(seconds))


class Timeline:
    """A timeline holds the rising `times` of frames, and reads other times of their kind.

    As numbers, dates and durations count days from the first frame.
    """

    def __init__(self, times: Any) -> None:
        times = np.asarray(times)
        if times.ndim != 1 or len(times) < 2:
            raise ValueError(
                f"There have to be at least two frames, with one time each, not {times.size}."
            )
        if times.dtype.kind == "O" and is_dated(times):
            if isinstance(times[0], date):
                times = np.array([_numpy_date(time) for time in times])
        elif times.dtype.kind not in "iufmM":
            raise ValueError(f"Times have to be numbers or dates, but the first is '{times[0]}'.")
        self._precision = np.finfo(times.dtype).eps if times.dtype.kind == "f" else 0.0
        if times.dtype.kind in "mM":
            # Whole days or seconds could not hold the times between them.
            times = times.astype(np.promote_types(times.dtype, f"{times.dtype.kind}8[us]"))
        elif times.dtype.kind != "O":
            times = times.astype(np.float64)
        self.times = times
        self.in_days = times.dtype.kind != "f"
        self._own = self.numbers(times)
        self._check_order()

    def _check_order(self) -> None:
        timed = np.isfinite(self._own)
        if not timed.all():
            raise ValueError(f"Frame {timed.argmin()}, counted from 0, has no time.")
        rising = np.diff(self._own) > 0
        if not rising.all():
            index = rising.argmin()
            before, after = map(self.show, self.times[index : index + 2])
            raise ValueError(
                f"The frames are out of order: one at {before} is followed by one at {after}."
                " Sort them by time, and give each time once."
            )

    def read(self, time: Any) -> Any:
        """Return one time in the type of the frames' own. A date may be spelled as in ISO 8601."""
        kind = self.times.dtype.kind
        try:
            if kind == "M":
                return _numpy_date(time).astype(self.times.dtype)
            if kind == "O":
                return _calendar_date(time, self.times[0])
            if kind == "m" and isinstance(time, str | timedelta | np.timedelta64):
                import pandas as pd

                time = str(time) if isinstance(time, str) else time
                return pd.Timedelta(time).to_timedelta64().astype(self.times.dtype)
            if kind == "f" and not isinstance(time, np.datetime64 | np.timedelta64):
                return float(time)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            f"Cannot read '{time}' as a time of these frames;"
            f" the first is at {self.show(self.times[0])}."
        )

    def within(self, time: Any) -> Any:
        """Read a time, which has to lie between the first frame and the last.

        One that differs from a frame's by rounding alone, as 0.3 does from 3 * 0.1, is the frame's.
        """
        time = self.read(time)
        distances = np.abs(self._own - self.numbers([time]))
        nearest = distances.argmin()
        rounding = max(1e-6 * np.diff(self._own).min(), self._precision * abs(self._own[nearest]))
        if distances[nearest] <= rounding:
            return self.times[nearest]
        first, last = self.times[[0, -1]]
        if not first <= time <= last:
            raise ValueError(
                f"The time {self.show(time)} is outside the frames,"
                f" which run from {self.show(first)} to {self.show(last)}."
            )
        return time

    def numbers(self, times: Any) -> np.ndarray:
        times = np.asarray(times, self.times.dtype)
        if not self.in_days:
            return times
        if times.dtype.kind == "O":
            return np.array([(time - self.times[0]) / timedelta(days=1) for time in times])
        return (times - self.times[0]) / np.timedelta64(1, "D")

    def divided(self, factor: int) -> np.ndarray:
        """Return the frames' times, with `factor - 1` more spread evenly over each gap."""
        times = []
        for start, end in pairwise(self.times):
            gap = end - start
            if self.times.dtype.kind in "mM":
                # A gap of years in nanoseconds would overflow if it were multiplied first.
                step = gap // factor
                rest = gap - step * factor
                times += [start + step * i + rest * i // factor for i in range(factor)]
            else:
                times += [start + gap * i / factor for i in range(factor)]
        return np.array([*times, self.times[-1]], self.times.dtype)

    def show(self, time: Any) -> str:
        if isinstance(time, np.datetime64):
            return re.sub(r"\.0+$", "", str(time))
        if isinstance(time, np.timedelta64):
            return f"{time / np.timedelta64(1, 's'):.15g}s"
        return time.isoformat() if self.in_days else f"{time:.15g}"
