"""All that a model knows of its data. A fit is built whole, and then swapped in."""

import copy
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchbridge._cache import Derived
from torchbridge._layout import Layout
from torchbridge.data import circles
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.groups import Groups
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.rows import KeptRows
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.signature import Signature, is_same, signature

L = TypeVar("L", bound=Law)


class Outline(NamedTuple):
    """Says what the data was like. Results have its `dtype`.

    `constants` are the columns that never vary, `counts` those that cannot be negative. `shares`
    are as in `Groups`.
    """

    times: tuple[float, ...]
    schema: Schema
    dtype: torch.dtype
    constants: dict[int, float]
    counts: Sequence[int] = ()
    shares: Sequence[Sequence[float]] = ()
    # For each law and each of its snapshots: the time, and then where on the line each periodic
    # column lies.
    middles: Sequence[Sequence[Sequence[float]]] = ()


class Fit(nn.Module):
    """Holds the data's outline, a law for each group, any rows that were kept, and the report."""

    def __init__(
        self, outline: Outline, laws: Sequence[Law | None], rows: KeptRows | None, report: Report
    ) -> None:
        super().__init__()
        self.outline = outline
        self.report = report
        self.laws = nn.ModuleList(cast(Sequence[Law], laws))
        self.rows = rows
        self.derived = Derived()
        self._told_of_negatives = False
        self.signature: Signature | None = None
        # The fit of one group keeps no rows without weight, so this holds them for each time.
        self.inherited: dict[float, tuple[Tensor, Tensor] | None] = {}

    @property
    def follows_system(self) -> bool:
        """Whether every law stays right when the system's parameters change."""
        return all(law is None or law.follows_system for law in self.groups.laws)

    def check_system(self, system: LinearSystem) -> None:
        """Refuse a system that has changed since it was first seen, unless the laws follow it."""
        if self.follows_system:
            return
        now = signature(system, self.outline.times)
        if self.signature is None:
            self.signature = now
        if not is_same(self.signature, now):
            raise ValueError(
                "The system's parameters have changed since the model was fitted; call fit(data)"
                " again."
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.derived = Derived()
        return super()._apply(fn, recurse)

    @property
    def groups(self) -> Groups:
        outline = self.outline
        return Groups(
            outline.schema, outline.times, cast(Sequence[Law | None], self.laws), outline.shares
        )

    @property
    def dim(self) -> int:
        return len(self.outline.schema.columns)

    def only_law(self) -> Law:
        if self.outline.schema.groups:
            raise ValueError("This model has groups, so solve one of them: model.for_group(group).")
        return self.groups.law(0)

    def law_of(self, kind: type[L]) -> L:
        """Return the only law, which the solver knows to be of this kind."""
        law = self.only_law()
        assert isinstance(law, kind)
        return law

    def kept_rows(self) -> Snapshots:
        rows = self.rows
        if rows is None:
            raise ValueError(
                "This model keeps no rows. SinkhornBridge does when it is fitted to snapshots, and"
                " the other solvers do if the snapshots have labels."
            )
        return self.derived.get(
            "rows", lambda: rows.snapshots(self.outline.times, self.outline.schema)
        )

    def given(self, code: int, time: float) -> tuple[Tensor, Tensor] | None:
        """Return a group's points and weights at a snapshot, zeros included, if they were kept."""
        if self.inherited or self.rows is None:
            return self.inherited.get(time)
        rows = self.kept_rows()
        k = self.outline.times.index(time)
        codes = rows.tags[k].groups
        mine = slice(None) if codes is None else codes == code
        return rows.points[k][mine].flatten(1), rows.weights[k][mine]

    def report_of(self, code: int) -> Report:
        """Return what the report says of one law."""
        names = self.outline.schema.groups
        return self.report.get("groups", {}).get(str(names[code]), {}) if names else self.report

    def of_group(self, code: int) -> "Fit":
        """Return the fit of one group alone. It shares its law with this fit."""
        law = self.groups.law(code)
        schema = self.outline.schema
        if len(law.timeline.times) < 2:
            raise self.groups.no_paths(code)
        outline = self.outline._replace(
            times=law.timeline.times, schema=schema._replace(groups=(), common=None), shares=()
        )
        outline = outline._replace(middles=outline.middles[code : code + 1])
        own = self.rows and self.kept_rows().of_group(code)
        rows = None
        if own and tuple(own.times.tolist()) == outline.times:
            rows = KeptRows.of(own, own.points[0].device)
        report = {
            name: x
            for name, x in self.report.items()
            if name != "groups" and not name.startswith("forecast")
        }
        alone = Fit(outline, [law], rows, copy.deepcopy(report | self.report_of(code)))
        alone.signature = self.signature
        alone.inherited = {time: self.given(code, time) for time in outline.times}
        return alone

    def unwrapped(self, x: Tensor, times: Tensor, codes: Tensor | None) -> Tensor:
        """Put the periodic columns of rows `(N, *)` on the turn that their group is on then."""
        periods = self.outline.schema.periods
        if not periods:
            return x
        middles = np.zeros((len(x), len(periods)))
        now = np.broadcast_to(times.detach().cpu().numpy(), len(x))
        for code in [0] if codes is None else codes.unique().tolist():
            mine = slice(None) if codes is None else (codes == code).numpy()
            known = self.outline.middles[code] or [[0.0] * (1 + len(periods))]
            knots, *columns = np.transpose(known)
            middles[mine] = np.transpose([np.interp(now[mine], knots, own) for own in columns])
        return circles.wrapped(x, periods, torch.from_numpy(middles))

    def wrapped(self, paths: Tensor) -> Tensor:
        return circles.wrapped(paths, self.outline.schema.periods)

    def finished(self, paths: Tensor) -> Tensor:
        """Restore the constant columns, wrap the periodic ones, and warn of negative counts."""
        constants = self.outline.constants
        if constants:
            paths[..., list(constants)] = paths.new_tensor(list(constants.values()))
        if self.outline.counts and not self._told_of_negatives:
            self._check_counts(paths[..., list(self.outline.counts)])
        return self.wrapped(paths)

    def _check_counts(self, counts: Tensor) -> None:
        share = (counts < 0).float().mean()
        if share:
            self._told_of_negatives = True
            warnings.warn(
                f"The data are counts or other amounts that are never negative, but {share:.1%} of"
                " the values drawn for them are. Clip them at 0, or interpolate an embedding.",
                stacklevel=4,
            )


def layout_of(system: LinearSystem, schema: Schema) -> Layout:
    """Return the system's layout, or else that of the data."""
    own = system.state_layout()
    if own.is_flat and schema.shape:
        return Layout(schema.shape, system.state_dim // len(schema.columns))
    return own
