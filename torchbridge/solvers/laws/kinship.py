"""Values carried between the rows of two snapshots, along a chain of plans or along joint paths."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.coupling import balancing, kernel
from torchbridge.coupling.links import Link
from torchbridge.errors import ConvergenceWarning
from torchbridge.linalg.blocks import apply
from torchbridge.linalg.steps import Whitened

# A marginal that is off by more than this, in L1, is not merely as rough as the solves that it
# comes from.
_MOST_MISSED = 0.01


class Side(NamedTuple):
    """Rows that are asked about: their features, weights and places in their snapshot."""

    x: Tensor
    mass: Tensor
    places: Tensor


class CoupledRows(NamedTuple):
    """For each snapshot, the features, weights and `places` of the rows that were coupled.

    `gains` are the logarithms of their growth until the next, relative to the whole; `trends` are
    the whole's own. `metric` is each feature's unit of distance.
    """

    times: tuple[float, ...]
    points: list[Tensor]
    masses: list[Tensor]
    places: list[Tensor]
    metric: Tensor
    gains: list[Tensor] | None
    trends: list[float]


@dataclass
class Coupling:
    """A coupling of the rows of all the snapshots, which carries values from one to another."""

    rows: CoupledRows

    @property
    def grows(self) -> bool:
        return self.rows.gains is not None

    def _answered(self, j: int) -> Tensor:
        """Return the coupled rows of snapshot `j` that have an answer of their own."""
        return torch.arange(len(self.rows.points[j]), device=self.rows.points[j].device)

    def stand_ins(self, j: int, side: Side) -> Tensor:
        """Return each row's own place among those coupled, or else the nearest one's."""
        answered = self._answered(j)
        places, order = self.rows.places[j].to(answered.device)[answered].sort()
        asked = side.places.to(places.device)
        found = torch.searchsorted(places, asked).clamp_max(len(places) - 1)
        others = places[found] != asked
        found = order[found]
        if others.any():
            found[others] = kernel.nearest(
                side.x[others] / self.rows.metric, self.rows.points[j][answered] / self.rows.metric
            )
        return answered[found]

    def carry(self, j: int, k: int, values: Tensor, side: Side) -> Tensor:
        """For rows of snapshot `j`, average `values` over their kin at snapshot `k`.

        The `values` belong to the coupled rows of snapshot `k`.
        """
        raise NotImplementedError

    def dense(self, j: int, k: int) -> Tensor:
        """Return the plan between the coupled rows of snapshot `j` and of the later `k`."""
        raise NotImplementedError

    def rates(self, j: int, side: Side) -> Tensor:
        assert self.rows.gains is not None
        gap = min(j, len(self.rows.times) - 2)
        length = self.rows.times[gap + 1] - self.rows.times[gap]
        gains = self.rows.gains[gap] + self.rows.trends[gap]
        if j != gap:
            return self.carry(j, gap, gains[:, None] / length, side)[:, 0]
        own = gains[self.stand_ins(j, side)]
        if side.mass.count_nonzero() > len(gains):
            # Rows that were left out copy their neighbours, which must not change how much the
            # whole grows.
            coupled_growth = (self.rows.masses[j].log() + gains).logsumexp(0)
            copied_growth = ((side.mass / side.mass.sum()).log() + own).logsumexp(0)
            own += coupled_growth - copied_growth
        return own / length


@dataclass
class PlanChain(Coupling):
    """A coupling of full states, which are Markov, as a chain of plans.

    `steps` whiten new points for each gap's link.
    """

    link: Callable[[int], Link]
    steps: Whitened

    def _grown(self, j: int) -> Tensor | float:
        return 1.0 if self.rows.gains is None else self.rows.gains[j].exp()[:, None]

    def carry(self, j: int, k: int, values: Tensor, side: Side) -> Tensor:
        if k < j:
            for gap in range(k, j - 1):
                values = self.link(gap).turned().average(values)
            return self.link(j - 1).turned().average(values, apply(self.steps.end[j - 1], side.x))
        # The last column counts descendants.
        values = torch.nn.functional.pad(values, (0, 1), value=1.0)
        for gap in range(k - 1, j, -1):
            values = self._grown(gap) * self.link(gap).average(values)
        values = self.link(j).average(values, self.steps.at(j).source(side.x))
        return values[:, :-1] / values[:, -1:]

    def dense(self, j: int, k: int) -> Tensor:
        plan = self.rows.masses[j][:, None] * self._grown(j) * self.link(j).conditional()
        for gap in range(j + 1, k):
            plan = plan @ (self._grown(gap) * self.link(gap).conditional())
        return plan


@dataclass
class Paths(Coupling):
    """A coupling by joint paths, which pass `through` rows of each snapshot.

    `link(k)` joins the paths to the rows of snapshot `k` by their law there, given their other
    positions. That is smoother than counting the paths, and has the same mean.
    """

    through: list[Tensor]
    link: Callable[[int], Link]

    def _answered(self, j: int) -> Tensor:
        return self.through[j].unique()

    def _by_row(self, j: int, values: Tensor) -> Tensor:
        sums = values.new_zeros(len(self.rows.points[j]), values.shape[1])
        return sums.index_add_(0, self.through[j], values)

    def carry(self, j: int, k: int, values: Tensor, side: Side) -> Tensor:
        if k < j:
            return self.link(j).turned().average(values[self.through[k]])[self.stand_ins(j, side)]
        link = self.link(k)
        mass = link.log_mass().exp()[:, None]
        means = self._by_row(j, mass * link.average(values)) / self._by_row(j, mass)
        return means[self.stand_ins(j, side)]

    def dense(self, j: int, k: int) -> Tensor:
        link = self.link(k)
        return self._by_row(j, link.log_mass().exp()[:, None] * link.conditional())


def plan(coupling: Coupling, j: int, k: int, first: Side, last: Side) -> Tensor:
    """Return the plan between all the rows, with a sum of 1.

    A row that was left out goes where the nearest coupled one goes.
    """
    coupled = coupling.dense(j, k)
    rows = coupling.stand_ins(j, first)
    columns = coupling.stand_ins(k, last)
    coupled = coupled / coupled.sum()
    whole = coupled[rows][:, columns]
    growth = (coupled.sum(1) / coupling.rows.masses[j])[rows] if coupling.grows else 1.0
    earlier, later = (mass / mass.sum() for mass in (first.mass * growth, last.mass))

    def missed() -> float:
        return max(
            balancing.miss(whole.sum(0), later),
            0 if coupling.grows else balancing.miss(whole.sum(1), earlier),
        )

    distinct = len(rows.unique()) + len(columns.unique())
    complete = whole.shape == coupled.shape and distinct == sum(whole.shape)
    # A plan of every row is the model's own, which its paths and fates follow, so it is left as it
    # is.
    if not complete:
        whole = balancing.balanced(whole, earlier, later, free_rows=coupling.grows)
    if not missed() <= _MOST_MISSED:
        warnings.warn(
            f"The plan misses a snapshot's weights by {missed():.2g} in L1."
            " Raise sigma; or, with hidden states, paths and sweeps.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return whole
