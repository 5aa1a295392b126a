"""Build snapshots from arrays: one cloud for each time, or one array with a time for each row."""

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
    """Convert numbers, dates, durations or labels to float64 times.

    Return the times, the clock that spells them, and notes for the user.
    """
    listed = (
        isinstance(times, Iterable)
        and not isinstance(times, Tensor | str)
        and getattr(times, "ndim", 1) == 1
    )
    found = Clock()
    notes: list[str] = []
    if listed and (time_map or any(isinstance(time, SPELLED) for time in times)):
        texts = list(map(as_cell, times))
        found, known, notes = clock.read(list(dict.fromkeys(texts)), None, None, time_map)
        clock.check_readable(known, "Give labels their times with time_map=.")
        times = [known[text] for text in texts]
    return _checks.grid(times, "times", increasing=False).to("cpu", torch.float64), found, notes


def has_a_time_for_each_row(times: Tensor, points: Any) -> bool:
    # A stack (K, N, d) with a repeated time is a mistake, not K points.
    axes = getattr(points, "ndim", 0)
    return (axes == 2 or axes > 3) and points.shape[0] == len(times) > len(times.unique())


def from_rows(times: Tensor, given: SnapshotArguments) -> Contents:
    """Split one array into snapshots by the time of each row."""
    distinct, index = times.unique(return_inverse=True)
    rows = index.argsort(stable=True).split(index.bincount().tolist())
    x = cloud(given.points, "points")
    weights = None if given.weights is None else masses(given.weights, x, "of the points")
    if given.names is None:
        is_frame = hasattr(given.points, "columns")
        names = getattr(given.points, "index", None) if is_frame else np.arange(len(x))
        given = given._replace(names=names)
    if given.columns is None:
        given = given._replace(columns=getattr(given.points, "columns", None))
    gathered: dict[str, Any] = {"points": [x[mine] for mine in rows]}
    gathered["weights"] = None if weights is None else [weights[mine] for mine in rows]
    for name in PER_ROW[2:]:
        if getattr(given, name) is None:
            continue
        values = per_row([getattr(given, name)], [len(x)], name)[0]
        gathered[name] = [values[mine.numpy()] for mine in rows]
    return checked(distinct, given._replace(**gathered))


def from_clouds(times: Tensor, given: SnapshotArguments) -> Contents:
    points = given.points
    if isinstance(points, list | tuple) and points and hasattr(points[0], "columns"):
        given = _from_frames(list(points), given)
    return checked(times, given)


def _from_frames(frames: list[Any], given: SnapshotArguments) -> SnapshotArguments:
    """Take the columns that other arguments name out of the frames, and align the rest."""
    for name in PER_ROW[1:]:
        column = getattr(given, name)
        if not isinstance(column, str):
            continue
        if not all(column in getattr(frame, "columns", ()) for frame in frames):
            raise ValueError(f"{name} names the column {column!r}, which not every snapshot has.")
        taken: dict[str, Any] = {name: [frame[column] for frame in frames]}
        given = given._replace(**taken)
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
    """Build snapshots of standard normal noise at time 0 and `points` at time 1.

    The first snapshot is one fixed draw, which stands in wherever a solver needs points to look at.
    """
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
    """Put a DataFrame's columns in the order of `names`. Plain arrays go by position."""
    own = list(getattr(frame, "columns", names))
    if own != names and (set(own) != set(names) or len(own) != len(names)):
        raise ValueError(
            f"Every snapshot must have the same columns, but one has {names} and another {own}."
        )
    return frame if own == names else frame[names]
