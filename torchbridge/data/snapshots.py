"""Samples of a population at several times."""

from collections.abc import Iterable, Sequence
from datetime import date
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits, _random
from torchbridge.data import grids
from torchbridge.data.clock import Clock, infer
from torchbridge.data.schema import Schema


class Snapshots:
    """Point clouds at two or more times, with nothing to say which point became which.

    Args:
        times: One time for each snapshot, in any order and at any spacing: numbers, dates or labels. Or a
            DataFrame or AnnData object, which is passed to `read`.
        points: One `(N_k, d)` array, tensor or DataFrame for each time; the sizes `N_k` may differ. Or a single
            `(N, d)` one, with `times` then giving the time of each row.
        weights: One `(N_k,)` array for each time. They are normalised; points of zero weight play no part.
        columns: Names for the `d` features.
        time: The name of the time column.

    Attributes:
        times: Increasing, float64, `(K,)`.
        points: A list of `K` tensors.
        weights: A list of `K` float64 tensors, each summing to 1.
        notes: What reading a file left out or assumed.

    Examples:
        >>> import torch, torchbridge as tb
        >>> tb.Snapshots([0, 2], [torch.randn(100, 3), torch.randn(80, 3)])
        Snapshots(2 times from 0 to 2, 180 points, 3 features)
    """

    def __init__(
        self,
        times: Any,
        points: Any = None,
        weights: Any = None,
        *,
        columns: Sequence[str] | None = None,
        time: str = "time",
    ) -> None:
        if hasattr(times, "obsm") or hasattr(times, "columns"):
            if points is not None or not isinstance(weights, str | None):
                raise ValueError('Name the columns of a table: Snapshots(table, time="day", weights="count").')
            vars(self).update(vars(self.read(times, time, columns, weights)))
            return
        spelled = isinstance(times, Iterable) and not isinstance(times, Tensor | str) and getattr(times, "ndim", 1) == 1
        spelled = spelled and any(isinstance(t, str | date | np.datetime64) for t in times)
        clock = infer(list(dict.fromkeys(str(t).strip() for t in times))) if spelled else Clock()
        values = _checks.grid([clock.parse(str(t)) for t in times] if spelled else times, "times", increasing=False)
        values = values.double().cpu()
        first = points[0] if isinstance(points, list | tuple) and points else points
        if first is not points and hasattr(first, "columns"):
            points = [_aligned(frame, list(first.columns)) for frame in points]
        columns = getattr(first, "columns", None) if columns is None else columns
        if getattr(points, "ndim", 0) == 2 and len(points) == len(values) > len(values.unique()):
            rows, flat = [values == t for t in values.unique()], cloud(points, "points")
            weights = None if weights is None else [masses(weights, flat, "of the points")[mine] for mine in rows]
            values, points = values.unique(), [flat[mine] for mine in rows]
        if len(values) < 2:
            raise ValueError(f"There is only one snapshot, at time {values[0]:g}; at least two are needed.")
        if len(values) > _limits.MOST_SNAPSHOTS:
            raise ValueError(f"There are {len(values)} snapshots, and the limit is {_limits.MOST_SNAPSHOTS}.")
        weights = [None] * len(values) if weights is None else weights
        for name, given in (("points", points), ("weights", weights)):
            if not hasattr(given, "__len__") or len(given) != len(values):
                raise ValueError(f"{name} must hold one array for each of the {len(values)} times.")
        self.times, order = values.sort()
        _check_apart(self.times)
        labels = [f"at time {time:.12g}" for time in self.times]
        clouds = [cloud(points[k], f"The snapshot {label}") for k, label in zip(order.tolist(), labels)]
        sizes = [x.shape[1] for x in clouds]
        if len(set(sizes)) > 1:
            raise ValueError(f"Every snapshot must have the same number of features, but they have {sizes}.")
        dtype = torch.float64 if any(x.dtype == torch.float64 for x in clouds) else torch.float32
        self.points = [x.to(clouds[0].device, dtype) for x in clouds]
        self.weights = [masses(weights[k], *pair) for k, pair in zip(order.tolist(), zip(self.points, labels))]
        names = [f"x{i + 1}" for i in range(sizes[0])] if columns is None else [str(name) for name in columns]
        if len(names) != sizes[0]:
            raise ValueError(f"columns names {len(names)} features, but the points have {sizes[0]}.")
        self._schema = Schema(tuple(names), time, clock)
        self.notes: list[str] = []

    @classmethod
    def read(
        cls,
        path: Any,
        time: str = "time",
        columns: Sequence[str] | None = None,
        weight: str | None = None,
        *,
        times: Sequence[Any] | None = None,
        key: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        drop_incomplete: bool = False,
        bins: int | None = None,
    ) -> "Snapshots":
        """Read a table with one row for each point. What is left out or assumed is listed in `notes`.

        Args:
            path: A CSV, TSV, NPZ, xlsx, Parquet or h5ad file, a DataFrame or an AnnData object; or a list of those
                (NPY too) with one snapshot in each.
            time: The column of times: numbers, dates, or labels such as `"Day 3"`.
            columns: The features; by default every other column of numbers.
            weight: A column of weights.
            times: For a list, the time of each entry; by default from its time column, or else its file name.
            key: The sheet of a workbook, the array of an NPZ file, or the `obsm` entry of AnnData.
            encoding: The encoding of text; by default detected.
            delimiter: The character between cells; by default detected.
            decimal: `"."` or `","`; by default detected.
            date_order: `"dmy"` or `"mdy"`, for dates such as 01/02/2024.
            drop_incomplete: Drop rows with a missing or unreadable value, which are otherwise an error.
            bins: Gather continuous times into this many snapshots of about equal size.
        """
        from torchbridge.data.gathering import read
        from torchbridge.readers.table import Options

        columns = [columns] if isinstance(columns, str) else columns
        spelling = encoding, delimiter, decimal, date_order
        return read(path, times, Options(time, columns, weight, key, *spelling, drop_incomplete, bins))

    @classmethod
    def from_grid(cls, times: Any, grid: Any, densities: Any, *, columns: Sequence[str] | None = None) -> "Snapshots":
        """Densities `(K, *grid)` given as values on one axis, or on a list with one axis for each feature.

        Each is normalised to mass 1. `model.density(ts, grid)` returns the interpolation in the same form.
        """
        values = _checks.finite(densities, "densities")
        axes = [axis.to(values.device) for axis in grids.axes(grid, max(1, values.ndim - 1))]
        if values.shape[1:] != (shape := tuple(map(len, axes))):
            raise ValueError(f"Each density must have the grid's shape {shape}, but has {tuple(values.shape[1:])}.")
        weights = (values * grids.volumes(axes)).flatten(1)
        return cls(times, [grids.nodes(axes)] * len(values), weights, columns=columns)

    @property
    def dim(self) -> int:
        """The number of features."""
        return self.points[0].shape[1]

    @property
    def columns(self) -> list[str]:
        """The names of the features."""
        return list(self._schema.columns)

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        first, last = (self._schema.clock.show(float(time)) for time in self.times[[0, -1]])
        size = sum(map(len, self.points))
        return f"Snapshots({len(self)} times from {first} to {last}, {size} points, {self.dim} features)"

    def _like(self, keep: Sequence[int], points: Sequence[Tensor], weights: Sequence[Tensor | None]) -> "Snapshots":
        other = Snapshots(self.times[list(keep)], points, weights)
        other._schema = self._schema
        return other

    def _index(self, time: Any) -> int:
        value = self._schema.clock.parse(time)
        index = int((self.times - value).abs().argmin())
        if abs(self.times[index] - value) > 1e-6 * self.times.diff().min():
            known = ", ".join(self._schema.clock.show(time) for time in self.times[:20].tolist())
            raise ValueError(f"There is no snapshot at time {time}; the times are {known}.")
        return index

    def without(self, *times: Any) -> "Snapshots":
        """The same data with the snapshots at `times` hidden."""
        hidden = {self._index(time) for time in times}
        keep = [k for k in range(len(self)) if k not in hidden]
        return self._like(keep, [self.points[k] for k in keep], [self.weights[k] for k in keep])

    def subsample(self, size: int, *, generator: Generator | None = None) -> "Snapshots":
        """At most `size` points of each snapshot, drawn by weight, and none of zero weight."""
        size, points, weights = _checks.count(size, "size"), [], []
        for x, mass in zip(self.points, self.weights):
            if mass.count_nonzero() <= size:
                index, mass = mass.nonzero()[:, 0], mass[mass > 0]
            else:
                index, mass = _random.resample(mass, size, generator).unique(return_counts=True)
            points.append(x[index])
            weights.append(mass)
        return self._like(range(len(self)), points, weights)


def check_snapshots(data: Any) -> Snapshots:
    if not isinstance(data, Snapshots):
        raise ValueError(f"data must be tb.Snapshots(times, points), not {type(data).__name__}.")
    return data


def _aligned(frame: Any, names: list[Any]) -> Any:
    """A DataFrame with its columns in the order of `names`. Plain arrays go by position."""
    own = list(getattr(frame, "columns", names))
    if own != names and (set(own) != set(names) or len(own) != len(names)):
        raise ValueError(f"Every snapshot must have the same columns, but one has {names} and another {own}.")
    return frame if own == names else frame[names]


def _check_apart(times: Tensor) -> None:
    """Refuse times that are equal, or equal but for rounding: an inertial path would cross that gap at a huge speed."""
    span = times[-1] - times[0]
    for j in (times.diff() <= 1e-7 * times[1:].abs().clamp(1e-7 * span, span)).nonzero()[:1, 0].tolist():
        a, b = times[j : j + 2].tolist()
        if a == b:
            raise ValueError(f"Two snapshots share the time {a:g}; join them.")
        raise ValueError(f"The times {a!r} and {b!r} differ only by rounding; round them to make one snapshot.")


def cloud(points: Any, name: str) -> Tensor:
    x = _checks.finite(points, name)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.numel():
        raise ValueError(f"{name} must have shape (N, d) and not be empty, but its shape is {tuple(x.shape)}.")
    return x


def masses(weights: Any, x: Tensor, label: str) -> Tensor:
    mass = x.new_ones(len(x)) if weights is None else _checks.finite(weights, f"The array of weights {label}")
    if mass.shape != (len(x),):
        raise ValueError(f"The weights {label} must have shape ({len(x)},), but have {tuple(mass.shape)}.")
    if (mass < 0).any() or not mass.any():
        raise ValueError(f"The weights {label} must not be negative, nor all zero.")
    mass = mass.to(x.device, torch.float64)
    return mass / mass.sum()


def moments(x: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the unbiased covariance, in float64. A single point has none."""
    shifted = x.double() - x[0]
    centred, freedom = shifted - mass @ shifted, 1 - mass.square().sum()
    return x[0] + mass @ shifted, (centred.mT * mass) @ centred / freedom.clamp_min(1e-12)
