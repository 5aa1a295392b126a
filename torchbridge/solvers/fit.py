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
    """What the data was like. Results have its `dtype`.

    `constants` are the columns that never vary, `counts` those that cannot be negative; `shares` as in `Groups`.
    """

    times: tuple[float, ...]
    schema: Schema
    dtype: torch.dtype
    constants: dict[int, float]
    counts: Sequence[int] = ()
    shares: Sequence[Sequence[float]] = ()
    # For each law and each of its snapshots: the time, and then where on the line each periodic column lies.
    middles: Sequence[Sequence[Sequence[float]]] = ()


class Fit(nn.Module):
    def __init__(
        self, outline: Outline, laws: Sequence[Law | None], rows: KeptRows | None, report: Report
    ) -> None:
        super().__init__()
        self.outline, self.report = outline, report
        self.laws, self.rows = nn.ModuleList(cast(Sequence[Law], laws)), rows
        self.derived, self._told_of_negatives = Derived(), False
        self.signature: Signature | None = None

    def check_system(self, system: LinearSystem) -> None:
        """Refuse a system whose values are not those that were first seen here, unless the laws follow them."""
        if all(law is None or law.follows_system for law in self.groups.laws):
            return
        now = signature(system, self.outline.times)
        self.signature = now if self.signature is None else self.signature
        if not is_same(self.signature, now):
            raise ValueError(
                "The system's parameters have changed since the model was fitted; call fit(data) again."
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
        """The only law, which the solver knows to be of this kind."""
        law = self.only_law()
        assert isinstance(law, kind)
        return law

    def kept_rows(self) -> Snapshots:
        rows = self.rows
        if rows is None:
            raise ValueError(
                "This model keeps no rows. SinkhornBridge does when it is fitted to snapshots, and the other solvers do"
                " if the snapshots have labels."
            )
        return self.derived.get(
            "rows", lambda: rows.snapshots(self.outline.times, self.outline.schema)
        )

    def report_of(self, code: int) -> Report:
        """What the report says of one law."""
        names = self.outline.schema.groups
        return self.report.get("groups", {}).get(str(names[code]), {}) if names else self.report

    def of_group(self, code: int) -> "Fit":
        """One group alone. It shares its law with this fit."""
        law, schema = self.groups.law(code), self.outline.schema
        if len(law.timeline.times) < 2:
            raise self.groups.no_paths(code)
        outline = self.outline._replace(
            times=law.timeline.times, schema=schema._replace(groups=(), common=None), shares=()
        )
        outline = outline._replace(middles=outline.middles[code : code + 1])
        own = self.rows and self.kept_rows().of_group(code)
        rows = (
            KeptRows.of(own, own.points[0].device)
            if own and tuple(own.times.tolist()) == outline.times
            else None
        )
        report = {
            name: x
            for name, x in self.report.items()
            if name != "groups" and not name.startswith("forecast")
        }
        alone = Fit(outline, [law], rows, copy.deepcopy(report | self.report_of(code)))
        alone.signature = self.signature
        return alone

    def unwrapped(self, x: Tensor, times: Tensor, codes: Tensor | None) -> Tensor:
        """Rows `(N, *)` with their periodic columns on the turn that their group is on, at one time or `(N,)`."""
        if not (periods := self.outline.schema.periods):
            return x
        middles, now = (
            np.zeros((len(x), len(periods))),
            np.broadcast_to(times.detach().cpu().numpy(), len(x)),
        )
        for code in [0] if codes is None else codes.unique().tolist():
            mine = slice(None) if codes is None else (codes == code).numpy()
            knots, *columns = np.transpose(
                self.outline.middles[code] or [[0.0] * (1 + len(periods))]
            )
            middles[mine] = np.transpose(
                [np.interp(now[mine], knots, column) for column in columns]
            )
        return circles.wrapped(x, periods, torch.from_numpy(middles))

    def wrapped(self, paths: Tensor) -> Tensor:
        return circles.wrapped(paths, self.outline.schema.periods)

    def finished(self, paths: Tensor) -> Tensor:
        """Restore the columns that never vary, wrap the periodic ones, and say once if counts are negative."""
        constants, counts = self.outline.constants, list(self.outline.counts)
        if constants:
            paths[..., list(constants)] = paths.new_tensor(list(constants.values()))
        if (
            counts
            and not self._told_of_negatives
            and (share := (paths[..., counts] < 0).float().mean())
        ):
            self._told_of_negatives = True
            warnings.warn(
                f"The data are counts or other amounts that are never negative, but {share:.1%} of the values drawn for"
                " them are. Clip them at 0, or interpolate an embedding.",
                stacklevel=3,
            )
        return self.wrapped(paths)


def layout_of(system: LinearSystem, schema: Schema) -> Layout:
    """The system's, or else that of the data."""
    own = system.state_layout()
    return (
        Layout(schema.shape, system.state_dim // len(schema.columns))
        if own.is_flat and schema.shape
        else own
    )
