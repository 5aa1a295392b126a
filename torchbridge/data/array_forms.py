"""Snapshots from arrays in memory: one cloud for each time, or one array with a time for each row."""

from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.data.clock import Clock, infer
from torchbridge.data.clouds import cloud, masses
from torchbridge.data.contents import Contents, checked


def read_times(times: Any) -> tuple[Tensor, Clock]:
    """Numbers, dates or labels as float64, and the clock that spells them."""
    listed = isinstance(times, Iterable) and not isinstance(times, Tensor | str) and getattr(times, "ndim", 1) == 1
    clock = Clock()
    if listed and any(isinstance(time, str | date | np.datetime64) for time in times):
        clock = infer(list(dict.fromkeys(str(time).strip() for time in times)))
        times = [clock.parse(str(time)) for time in times]
    return _checks.grid(times, "times", increasing=False).to("cpu", torch.float64), clock


def has_a_time_for_each_row(times: Tensor, points: Any) -> bool:
    return getattr(points, "ndim", 0) == 2 and len(points) == len(times) > len(times.unique())


def from_rows(times: Tensor, points: Any, weights: Any, columns: Any, time: str, clock: Clock) -> Contents:
    x, distinct = cloud(points, "points"), times.unique()
    rows = [times == value for value in distinct]
    if weights is not None:
        mass = masses(weights, x, "of the points")
        weights = [mass[mine] for mine in rows]
    columns = getattr(points, "columns", None) if columns is None else columns
    return checked(distinct, [x[mine] for mine in rows], weights, columns, time, clock)


def from_clouds(times: Tensor, points: Any, weights: Any, columns: Any, time: str, clock: Clock) -> Contents:
    if isinstance(points, list | tuple) and points and hasattr(points[0], "columns"):
        names = list(points[0].columns)
        points, columns = [_aligned(frame, names) for frame in points], names if columns is None else columns
    return checked(times, points, weights, columns, time, clock)


def _aligned(frame: Any, names: list[Any]) -> Any:
    """A DataFrame with its columns in the order of `names`. Plain arrays go by position."""
    own = list(getattr(frame, "columns", names))
    if own != names and (set(own) != set(names) or len(own) != len(names)):
        raise ValueError(f"Every snapshot must have the same columns, but one has {names} and another {own}.")
    return frame if own == names else frame[names]
