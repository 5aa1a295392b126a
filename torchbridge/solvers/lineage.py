"""Who goes where: the plans, fates and growth of the rows that a fit keeps."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchbridge import _limits, _random
from torchbridge.data.contents import Provenance
from torchbridge.data.groups import members
from torchbridge.solvers import lifting, plans
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws import kinship
from torchbridge.solvers.laws.coupled import CoupledLaw
from torchbridge.systems.frames import frame_of
from torchbridge.systems.linear import LinearSystem

if TYPE_CHECKING:
    import pandas as pd


class _Coupled(NamedTuple):
    """A group that is in all of some snapshots, with its coupling.

    `places` are those snapshots' places in the coupling, and `rows` are the group's rows in each.

    `parts` say what part of those rows' weight is the group's: all of it, unless they are common
    rows.
    """

    coupling: kinship.Coupling
    places: list[int]
    rows: list[Tensor]
    parts: list[float]


class Lineage:
    """The plans, fates and growth of the rows that a fit keeps.

    The answers are those of Sinkhorn plans under the system: the fit's own, or else plans solved
    for the purpose.
    """

    def __init__(self, system: LinearSystem, fit: Fit) -> None:
        self.system = system
        self.fit = fit
        self.rows = fit.kept_rows()

    def _solved_apart(self) -> Fit:
        generator = _random.seeded(0)
        few = self.rows.subsample(lifting.coupling_budget(self.rows), generator=generator)
        draft = Draft(self.system, few.changed(provenance=Provenance({}, {}, part=True)))
        settings = plans.SinkhornSettings()
        return draft.finished(
            lambda code, timeline: plans.couple(
                timeline, draft.part(code), settings, generator, False
            )
        )

    def _couplings(self, *snapshots: int) -> Iterator[_Coupled]:
        fit = self.fit
        whole = self.rows
        times = [self.fit.outline.times[k] for k in snapshots]
        if not any(isinstance(law, CoupledLaw) for law in fit.groups.laws):
            fit = fit.derived.get("plans", self._solved_apart)
        names = fit.groups.names
        shares = self.fit.outline.shares
        common = whole.schema.common
        for code, law in enumerate(fit.groups.laws):
            rows = [torch.arange(len(whole.points[k])) for k in snapshots]
            parts = [1.0] * len(snapshots)
            if names:
                rows = [self._members(code, k) for k in snapshots]
            if common is not None:
                masses = [float(whole.weights[k][mine].sum()) for k, mine in zip(snapshots, rows)]
                parts = [mass and shares[k][code] / mass for k, mass in zip(snapshots, masses)]
            if isinstance(law, CoupledLaw) and all(time in law.timeline.times for time in times):
                yield _Coupled(
                    law.coupling(), list(map(law.timeline.times.index, times)), rows, parts
                )
            elif len(rows[0]) and parts[0]:
                warnings.warn(
                    f"The group {names[code]!r} is not coupled at those times, so it gives its"
                    " rows no answer.",
                    stacklevel=4,
                )

    def _members(self, code: int, k: int) -> Tensor:
        """Return a group's rows in snapshot `k`, own or borrowed, even those with no weight."""
        codes = self.rows.tags[k].groups
        assert codes is not None
        weighted = members(self.rows, code)[k].cpu()
        own = codes[weighted[0]] if len(weighted) else code
        return (codes == own).nonzero()[:, 0]

    def _side(self, k: int, rows: Tensor) -> kinship.Side:
        whole = self.rows
        modes = frame_of(self.system).to_modes(whole.points[k][rows].double(), whole.times[k])
        return kinship.Side(modes, whole.weights[k][rows], whole.tags[k].places[rows])

    @torch.no_grad()
    def plan(self, here: int, there: int) -> Tensor:
        first, last = sorted([here, there])
        if first == last:
            raise ValueError("A plan joins two different snapshots.")
        size = len(self.rows.points[first]), len(self.rows.points[last])
        _limits.check_values(
            4 * size[0] * size[1], "The plan's working memory", "Use fates, which takes any size."
        )
        plan = self.rows.weights[0].new_zeros(size)
        for coupling, (i, k), rows, parts in self._couplings(first, last):
            sides = self._side(first, rows[0]), self._side(last, rows[1])
            # With growth, only the later snapshot's marginal is kept.
            kept = 1 if coupling.grows else 0
            mass = parts[kept] * sides[kept].mass.sum()
            plan[rows[0][:, None], rows[1]] += mass * kinship.plan(coupling, i, k, *sides)
        plan = plan.div_(plan.sum().clamp_min(1e-300))
        return plan if here == first else plan.mT

    @torch.no_grad()
    def fates(self, here: int, there: int) -> "pd.DataFrame":
        import pandas as pd

        whole = self.rows
        labels = self.rows.tags[there].labels
        assert labels is not None
        present, codes = labels.unique(return_inverse=True)
        _limits.check_values(
            len(present) * len(whole.points[here]), "The fates", "Use fewer labels."
        )
        values = torch.eye(len(present)).to(whole.weights[0])
        found = _Mean(values.new_zeros(len(whole.points[here]), len(present)))
        if here == there:
            found.add(slice(None), 1.0, values[codes])
        else:
            for coupling, (i, k), (rows, _), parts in self._couplings(here, there):
                coupled = torch.searchsorted(
                    whole.tags[there].places, coupling.rows.places[k].cpu()
                )
                carried = coupling.carry(i, k, values[codes[coupled]], self._side(here, rows))
                found.add(rows, parts[0], carried)
        columns = [whole.schema.labels[code] for code in present.tolist()]
        return pd.DataFrame(found.value().cpu().numpy(), whole.names[here], columns)

    @torch.no_grad()
    def growth(self, here: int) -> Tensor:
        found = _Mean(torch.zeros_like(self.rows.weights[here])[:, None])
        for coupling, (i,), (rows,), (part,) in self._couplings(here):
            found.add(rows, part, coupling.rates(i, self._side(here, rows))[:, None])
        return found.value()[:, 0]


class _Mean:
    """Each row's weighted mean over the groups that answer for it, or NaN if none does."""

    def __init__(self, zeros: Tensor) -> None:
        self.sums = zeros
        self.weights = torch.zeros_like(zeros[:, :1])

    def add(self, rows: Tensor | slice, weight: float, values: Tensor) -> None:
        self.sums[rows] += weight * values
        self.weights[rows] += weight

    def value(self) -> Tensor:
        return self.sums / self.weights
