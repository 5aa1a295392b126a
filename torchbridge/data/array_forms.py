"""Snapshots from arrays in memory: one cloud for each time, or one array with a time for each row."""

from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks, _random
from torchbridge.data.clock import Clock, infer
from torchbridge.data.clouds import cloud, masses
from torchbridge.data.contents import Contents, Given, checked
from torchbridge.data.tags import values_of

# Any seed that a user is unlikely to have drawn the points themselves with.
_STAND_IN = 1_902_837_465


def read_times(times: Any) -> tuple[Tensor, Clock]:
    """Numbers, dates or labels as float64, and the clock that spells them."""
    listed = isinstance(times, Iterable) and not isinstance(times, Tensor | str) and getattr(times, "ndim", 1) == 1
    clock = Clock()
    if listed and any(isinstance(time, str | date | np.datetime64) for time in times):
        clock = infer(list(dict.fromkeys(str(time).strip() for time in times)))
        times = [clock.parse(str(time)) for time in times]
    return _checks.grid(times, "times", increasing=False).to("cpu", torch.float64), clock


def has_a_time_for_each_row(times: Tensor, points: Any) -> bool:
    # A stack (K, N, d) with a repeated time is a mistake, not K points.
    axes = getattr(points, "ndim", 0)
    return (axes == 2 or axes > 3) and len(points) == len(times) > len(times.unique())


def from_rows(times: Tensor, given: Given) -> Contents:
    x, distinct = cloud(given.points, "points"), times.unique()
    rows = [times == value for value in distinct]

    def gathered(values: Any, name: str) -> list[Any] | None:
        if values is not None and values.shape[:1] != times.shape:
            raise ValueError(f"{name} needs one value for each of the {len(times)} rows.")
        return None if values is None else [values[mine.numpy()] for mine in rows]

    given = given._replace(
        points=gathered(x, "points"),
        weights=None if given.weights is None else gathered(masses(given.weights, x, "of the points"), "weights"),
        groups=None if given.groups is None else gathered(values_of(given.groups), "groups"),
        columns=getattr(given.points, "columns", None) if given.columns is None else given.columns,
    )
    return checked(distinct, given)


def from_clouds(times: Tensor, given: Given) -> Contents:
    points = given.points
    if isinstance(points, list | tuple) and points and hasattr(points[0], "columns"):
        names = list(points[0].columns)
        columns = names if given.columns is None else given.columns
        given = given._replace(points=[_aligned(frame, names) for frame in points], columns=columns)
    return checked(times, given)


def from_noise(points: Any, groups: Any) -> Contents:
    """The first snapshot is one fixed draw, which stands in wherever a solver needs points to look at."""
    x = cloud(points, "points")
    noise = _random.normal(x.shape, x, _random.seeded(_STAND_IN))
    given = Given([noise, x], groups=None if groups is None else [groups] * 2, columns=getattr(points, "columns", None))
    contents = checked(torch.tensor([0.0, 1.0], dtype=torch.float64), given)
    return contents._replace(schema=contents.schema._replace(noise=True))


def _aligned(frame: Any, names: list[Any]) -> Any:
    """A DataFrame with its columns in the order of `names`. Plain arrays go by position."""
    own = list(getattr(frame, "columns", names))
    if own != names and (set(own) != set(names) or len(own) != len(names)):
        raise ValueError(f"Every snapshot must have the same columns, but one has {names} and another {own}.")
    return frame if own == names else frame[names]
