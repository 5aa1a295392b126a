"""Define `Snapshots`, the samples of a population at several times."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge.data import array_forms, circles, gathering, grids, thinning
from torchbridge.data.clouds import masses
from torchbridge.data.contents import Contents, SnapshotArguments, check_count
from torchbridge.data.groups import members, shares, with_common
from torchbridge.data.schema import Schema
from torchbridge.data.tags import Tags, decode
from torchbridge.readers.table import Options


class Snapshots:
    """Snapshots are point clouds at two or more times, with no record of which point became which.

    Args:
        times: One time for each snapshot, in any order and at any spacing: numbers, dates or
            labels. It may also be a DataFrame or AnnData object, which is passed to `read`.
        points: One `(N_k, d)` array, tensor or DataFrame for each time; the sizes `N_k` may differ.
            It may also be a single `(N, d)` one, with `times` then giving the time of each row.
            Points may have any shape, `(N_k, *shape)`.
        weights: One `(N_k,)` array for each time. They are normalised; points of zero weight play
            no part.
        columns: Names for the `d` features.
        time: The name of the time column.
        labels: What describes each point, such as its cell type: one `(N_k,)` array for each time,
            or a column's name.
        groups: Conditions or classes, given in the same way. Mass never leaves its group.
        names: Each row's name, given in the same way; by default a table's index, or else the
            row's number.
        rates: Prior rates of growth per unit of time, given in the same way, for `growth=True`.
        sizes: The true size of the population at each time, for `growth=True`.
        time_map: Times for labels that cannot be read as times, such as
            `{"control": 0, "P0": 19.5}`.
        common: A group, such as an untreated first day, whose rows start every group that begins
            after it.
        periods: Columns that wrap, by name or index, such as `{"longitude": 360}`. Paths take the
            short way round.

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
        labels: Any = None,
        groups: Any = None,
        names: Any = None,
        rates: Any = None,
        sizes: Any = None,
        time_map: Mapping[Any, Any] | None = None,
        common: Hashable | None = None,
        periods: Mapping[Any, float] | None = None,
    ) -> None:
        if hasattr(times, "obsm") or hasattr(times, "columns"):
            if points is not None or not isinstance(weights, str | None):
                raise ValueError(
                    'Name the columns of a table: Snapshots(table, time="day", weights="count").'
                )
            options = Options(
                time,
                columns,
                weights,
                labels=labels,
                groups=groups,
                names=names,
                rates=rates,
                sizes=sizes,
                time_map=time_map,
            )
            contents = gathering.gather(times, None, options)
        else:
            values, clock, notes = array_forms.read_times(times, time_map)
            by_row = array_forms.has_a_time_for_each_row(values, points)
            form = array_forms.from_rows if by_row else array_forms.from_clouds
            given = SnapshotArguments(
                points, weights, groups, labels, names, rates, sizes, columns, time, clock
            )
            contents = form(values, given)
            contents = contents._replace(notes=[*notes, *contents.notes])
        self._hold(_declared(contents, common, periods))

    def _hold(self, contents: Contents) -> Self:
        self.times = contents.times
        self.points = contents.points
        self.weights = contents.weights
        self.tags: list[Tags] = contents.tags
        self._schema = contents.schema
        self.notes = list(contents.notes)
        self.provenance = contents.provenance
        return self

    @classmethod
    def of_contents(cls, contents: Contents) -> Self:
        """Build snapshots from contents that have been checked already."""
        return cls._hold(cls.__new__(cls), contents)

    def changed(self, **changes: Any) -> "Snapshots":
        """Return a copy with some of its `Contents` replaced."""
        contents = Contents(
            self.times,
            self.points,
            self.weights,
            self.tags,
            self._schema,
            provenance=self.provenance,
        )
        return Snapshots.of_contents(contents._replace(**changes))

    @classmethod
    def read(
        cls,
        path: Any,
        time: str = "time",
        columns: Sequence[str] | None = None,
        weight: str | None = None,
        *,
        times: Any = None,
        key: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        drop_incomplete: bool = False,
        bins: int | None = None,
        labels: str | None = None,
        groups: str | None = None,
        names: str | None = None,
        rates: str | None = None,
        sizes: Sequence[float] | None = None,
        time_map: Mapping[Any, Any] | None = None,
        common: Hashable | None = None,
        periods: Mapping[Any, float] | None = None,
    ) -> "Snapshots":
        """Read a table with one row for each point. `notes` lists what is left out or assumed.

        Args:
            path: A CSV, TSV, NPZ, xlsx, Parquet or h5ad file, a zarr store, a DataFrame or an
                AnnData object; or a list of those (NPY too), whose rows are pooled.
            time: The column of times: numbers, dates, or labels such as `"Day 3"`.
            columns: The features; by default every other column of numbers.
            weight: A column of weights.
            times: For a list, the time of each entry; by default from its time column, or else its
                file name. For one file, a second file or table with the times and any labels, or
                one time for each row.
            key: The sheet of a workbook, the array of an NPZ file, or the `obsm` entry or layer of
                AnnData.
            encoding: The encoding of text; by default detected.
            delimiter: The character between cells; by default detected.
            decimal: `"."` or `","`; by default detected.
            date_order: `"dmy"` or `"mdy"`, for dates such as 01/02/2024.
            drop_incomplete: Drop rows with a missing or unreadable value, which are otherwise an
                error.
            bins: Gather continuous times into this many snapshots of about equal size.
            labels: A column that describes each point. Like the next three, it is then no feature.
            groups: A column of groups, which mass never leaves.
            names: A column of row names; by default the table's index, or else the row's number
                from 0.
            rates: A column of prior rates of growth.
            sizes: The true size of the population at each time, from the earliest on.
            time_map: Times for labels that cannot be read as times, such as
                `{"control": 0, "P0": 19.5}`.
            common: One of the `groups`, whose rows start every group that begins after it.
            periods: Features that wrap, such as `{"longitude": 360}`.
        """
        options = Options(
            time=time,
            columns=columns,
            weight=weight,
            key=key,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            date_order=date_order,
            drop_incomplete=drop_incomplete,
            bins=bins,
            labels=labels,
            groups=groups,
            names=names,
            rates=rates,
            sizes=sizes,
            time_map=time_map,
        )
        contents = gathering.gather(path, times, options)
        return cls.of_contents(_declared(contents, common, periods))

    @classmethod
    def from_noise(cls, points: Any, groups: Any = None) -> "Snapshots":
        """Build data for a generative model: noise at time 0, and `points` at time 1.

        The noise is standard normal and drawn afresh. `points` has shape `(N, *shape)`; scale it to
        a spread near 1, like the noise's. `groups` gives each point a class to condition on.
        """
        return cls.of_contents(array_forms.from_noise(points, groups))

    @classmethod
    def from_grid(
        cls, times: Any, grid: Any, densities: Any, *, columns: Sequence[str] | None = None
    ) -> "Snapshots":
        """Build snapshots from densities `(K, *grid)` that are given as values on a grid.

        `grid` is one axis, or a list with one axis for each feature. Each density is normalised to
        mass 1. `model.density(ts, grid)` returns the interpolation in the same form.
        """
        values = _checks.finite(densities, "densities")
        axes = [axis.to(values.device) for axis in grids.axes(grid, max(1, values.ndim - 1))]
        shape = tuple(map(len, axes))
        if values.shape[1:] != shape:
            raise ValueError(
                f"Each density must have the grid's shape {shape},"
                f" but has {tuple(values.shape[1:])}."
            )
        weights = (values * grids.volumes(axes)).flatten(1)
        return cls(times, [grids.nodes(axes)] * len(values), weights, columns=columns)

    @property
    def dim(self) -> int:
        """Return the number of features."""
        return len(self._schema.columns)

    @property
    def groups(self) -> list[np.ndarray] | None:
        """Return the group of each point, for each time."""
        return [
            decode(tags.groups, self._schema.groups)
            for tags in self.tags
            if tags.groups is not None
        ] or None

    @property
    def columns(self) -> list[str]:
        """Return the names of the features."""
        return list(self._schema.columns)

    @property
    def labels(self) -> list[np.ndarray] | None:
        """Return the label of each point, for each time."""
        return [
            decode(tags.labels, self._schema.labels)
            for tags in self.tags
            if tags.labels is not None
        ] or None

    @property
    def names(self) -> list[np.ndarray]:
        """Return the name of each point, for each time."""
        return [tags.names for tags in self.tags]

    def __len__(self) -> int:
        return len(self.points)

    def __repr__(self) -> str:
        first, last = (self._schema.clock.show(float(time)) for time in self.times[[0, -1]])
        size = sum(map(len, self.points))
        span = f"{len(self)} times from {first} to {last}"
        return f"Snapshots({span}, {size} points, {self.dim} features)"

    @property
    def schema(self) -> Schema:
        """Return the names and the spelling of times that the data came with."""
        return self._schema

    def only(self, keep: Sequence[int]) -> "Snapshots":
        """Keep only the snapshots at these increasing indices."""
        times = self.times[list(keep)]
        check_count(times)
        kept = {
            name: [getattr(self, name)[k] for k in keep] for name in ("points", "weights", "tags")
        }
        return self.changed(times=times, **kept)

    def only_rows(
        self, rows: Sequence[Tensor], weights: Sequence[Tensor] | None = None
    ) -> "Snapshots":
        """Keep these rows of each snapshot, with their own weights unless others are given."""
        points = [x[index] for x, index in zip(self.points, rows)]
        if weights is None:
            weights = [mass[index] for mass, index in zip(self.weights, rows)]
        weights = [masses(mass, x, "of the rows kept") for mass, x in zip(weights, points)]
        return self.changed(
            points=points, weights=weights, tags=list(map(Tags.take, self.tags, rows))
        )

    def thinned_to(self, rows: Sequence[Tensor]) -> "Snapshots":
        """Keep these rows of each snapshot, reweighted so that their groups keep their shares."""
        codes = [tags.groups for tags in self.tags]
        return self.only_rows(
            rows, list(map(thinning.weights_keeping_shares, self.weights, codes, rows))
        )

    def numbered(self) -> "Snapshots":
        """Return the same data, with the rows numbered afresh."""
        return self.changed(
            tags=[tags._replace(places=torch.arange(len(tags.places))) for tags in self.tags]
        )

    def of_group(self, code: int) -> "Snapshots | None":
        """Return one group alone, with any common rows that start it, at the times it is there.

        Return None if it is there at fewer than two times.
        """
        rows = members(self, code)
        present = [k for k, mine in enumerate(rows) if len(mine)]
        if len(present) < 2:
            return None
        part = self.only(present).only_rows([rows[k] for k in present])
        known = shares(self)
        # A common group that is wholly handed on has no share, but taken alone it is as large as
        # its rows.
        fractions = [known[k][code] or float(self.weights[k][rows[k]].sum()) for k in present]
        tags = [
            own._replace(groups=None, size=own.size and own.size * f)
            for own, f in zip(part.tags, fractions)
        ]
        return part.changed(tags=tags, schema=self._schema._replace(groups=(), common=None))

    def flattened(self) -> "Snapshots":
        """Return the same data with points `(N, d)`. The schema remembers their shape."""
        return self.changed(points=[x.flatten(1) for x in self.points], notes=self.notes)

    def place_of(self, time: Any) -> int:
        """Return the index of the snapshot at `time`."""
        value = self._schema.clock.parse(time)
        index = int((self.times - value).abs().argmin())
        if abs(self.times[index] - value) > 1e-6 * self.times.diff().min():
            known = ", ".join(self._schema.clock.show(time) for time in self.times[:20].tolist())
            raise ValueError(f"There is no snapshot at time {time}; the times are {known}.")
        return index

    def without(self, *times: Any) -> "Snapshots":
        """Return the same data with the snapshots at `times` held out."""
        hidden = {self.place_of(time) for time in times}
        return self.only([k for k in range(len(self)) if k not in hidden])

    def subsample(self, size: int, *, generator: Generator | None = None) -> "Snapshots":
        """Draw at most `size` points of each snapshot by weight, and none of zero weight.

        Every group keeps its share exactly, and a rare one gets more points than that share. A
        snapshot with more than `size` groups keeps one point of each.
        """
        size = _checks.count(size, "size")
        drawn = [
            thinning.thinned(mass, tags.groups, size, generator)
            for mass, tags in zip(self.weights, self.tags)
        ]
        return self.only_rows([rows for rows, _ in drawn], [weights for _, weights in drawn])


def _declared(
    contents: Contents, common: Hashable | None, periods: Mapping[Any, float] | None
) -> Contents:
    schema = with_common(contents, common)
    if periods is not None:
        schema = schema._replace(periods=circles.declared(periods, schema.columns, contents.points))
    notes = [*contents.notes, *circles.undeclared(schema.columns, contents.points, schema.periods)]
    return contents._replace(schema=schema, notes=notes)


def check_snapshots(data: Any) -> Snapshots:
    if not isinstance(data, Snapshots):
        raise ValueError(f"data must be tb.Snapshots(times, points), not {type(data).__name__}.")
    return data
