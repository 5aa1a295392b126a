"""Snapshots from arrays in memory: one cloud for each time, or one array with a time for each row."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks, _random
from torchbridge.data import clock
from torchbridge.data.clock import SPELLED, Clock
from torchbridge.data.clouds import cloud, masses
from torchbridge.data.contents import PER_ROW, Contents, SnapshotArguments, checked
from torchbridge.data.tags import per_row
from torchbridge.readers.number_text import as_cell

# Any seed that a user is unlikely to have drawn the points themselves with.
_STAND_IN = 1_902_837_465


def read_times(times: Any, time_map: Any) -> tuple[Tensor, Clock, list[str]]:
    """Numbers, dates, durations or labels as float64; the clock that spells them; and notes."""
    listed = (
        isinstance(times, Iterable)
        and not isinstance(times, Tensor | str)
        and getattr(times, "ndim", 1) == 1
    )
    found, notes = Clock(), list[str]()
    if listed and (time_map or any(isinstance(time, SPELLED) for time in times)):
        texts = list(map(as_cell, times))
        found, known, notes = clock.read(list(dict.fromkeys(texts)), None, None, time_map)
        for text in [text for text, time in known.items() if time is None][:1]:
            raise ValueError(
                f"Cannot read {text!r} as a time like the others. Give labels their times with time_map=."
            )
        times = [known[text] for text in texts]
    return _checks.grid(times, "times", increasing=False).to("cpu", torch.float64), found, notes


def has_a_time_for_each_row(times: Tensor, points: Any) -> bool:
    # A stack (K, N, d) with a repeated time is a mistake, not K points.
    axes = getattr(points, "ndim", 0)
    return (axes == 2 or axes > 3) and points.shape[0] == len(times) > len(times.unique())


def from_rows(times: Tensor, given: SnapshotArguments) -> Contents:
    distinct, index = times.unique(return_inverse=True)
    rows = index.argsort(stable=True).split(index.bincount().tolist())
    x = cloud(given.points, "points")
    weights = None if given.weights is None else masses(given.weights, x, "of the points")
    names = (
        getattr(given.points, "index", None)
        if hasattr(given.points, "columns")
        else np.arange(len(x))
    )
    columns = getattr(given.points, "columns", None) if given.columns is None else given.columns
    given = given._replace(names=names if given.names is None else given.names, columns=columns)
    gathered: dict[str, Any] = {"points": [x[mine] for mine in rows]}
    gathered["weights"] = None if weights is None else [weights[mine] for mine in rows]
    for name in [name for name in PER_ROW[2:] if getattr(given, name) is not None]:
        values = per_row([getattr(given, name)], [len(x)], name)[0]
        gathered[name] = [values[mine.numpy()] for mine in rows]
    return checked(distinct, given._replace(**gathered))


def from_clouds(times: Tensor, given: SnapshotArguments) -> Contents:
    points = given.points
    if isinstance(points, list | tuple) and points and hasattr(points[0], "columns"):
        given = _from_frames(list(points), given)
    return checked(times, given)


def _from_frames(frames: list[Any], given: SnapshotArguments) -> SnapshotArguments:
    """Arguments that name a column are taken out of the frames."""
    for name in PER_ROW[1:]:
        if isinstance(column := getattr(given, name), str):
            if not all(column in getattr(frame, "columns", ()) for frame in frames):
                raise ValueError(
                    f"{name} names the column {column!r}, which not every snapshot has."
                )
            given = given._replace(**{name: [frame[column] for frame in frames]})  # type: ignore[arg-type]
            frames = [frame.drop(columns=column) for frame in frames]
    columns = list(frames[0].columns)
    names = [
        frame.index if hasattr(frame, "columns") else np.arange(len(frame)) for frame in frames
    ]
    return given._replace(
        points=[_aligned(frame, columns) for frame in frames],
        columns=columns if given.columns is None else given.columns,
        names=names if given.names is None else given.names,
    )


def from_noise(points: Any, groups: Any) -> Contents:
    """The first snapshot is one fixed draw, which stands in wherever a solver needs points to look at."""
    x = cloud(points, "points")
    noise = _random.normal(x.shape, x, _random.seeded(_STAND_IN))
    given = SnapshotArguments(
        [noise, x],
        groups=None if groups is None else [groups] * 2,
        columns=getattr(points, "columns", None),
    )
    contents = checked(torch.tensor([0.0, 1.0], dtype=torch.float64), given)
    return contents._replace(schema=contents.schema._replace(noise=True))


def _aligned(frame: Any, names: list[Any]) -> Any:
    """A DataFrame with its columns in the order of `names`. Plain arrays go by position."""
    own = list(getattr(frame, "columns", names))
    if own != names and (set(own) != set(names) or len(own) != len(names)):
        raise ValueError(
            f"Every snapshot must have the same columns, but one has {names} and another {own}."
        )
    return frame if own == names else frame[names]
