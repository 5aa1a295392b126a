"""Laws that join the snapshots' own points by Sinkhorn plans."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.coupling.kernel import average, draw
from torchbridge.coupling.links import Link
from torchbridge.coupling.positions import PositionLaw
from torchbridge.coupling.product_grid import ProductGrid
from torchbridge.coupling.sinkhorn_plan import sinkhorn
from torchbridge.linalg.blocks import apply, flat, total
from torchbridge.solvers import lifting
from torchbridge.solvers.laws import growing, kinship, separable
from torchbridge.solvers.laws.densities import Density, gaussians, log_sums
from torchbridge.solvers.laws.law import Law, Report, each_time
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline


class Limits(NamedTuple):
    """The limits at which a Sinkhorn solve stops."""

    tolerance: float
    max_iterations: int


def whiten(timeline: Timeline, j: int, t: Tensor, x: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """Whiten the states `x` at `t` and `ends` at snapshot `j + 1`.

    The system's cost is then half their squared distance.
    """
    whitened = timeline.kernel.whitened(t, timeline.knots[j + 1])
    return whitened.source(x), apply(whitened.end, ends)


class CoupledLaw(Law):
    """A law that joins the snapshots' own points. `places` number the rows that were coupled.

    With growth, `gains` are the logarithms of those rows' growth over each gap, relative to the
    whole population, and `trends` are the whole's own.
    """

    def __init__(
        self,
        timeline: Timeline,
        points: Sequence[Tensor],
        masses: Sequence[Tensor],
        places: Sequence[Tensor],
        gains: Sequence[Tensor],
        trends: Sequence[float],
    ) -> None:
        super().__init__(timeline, points, masses)
        self.places = Tensors(places)
        self.gains = Tensors(gains)
        self.trends = list(trends)

    def facts(self) -> Report:
        return {"trends": self.trends}

    def potential(self, j: int) -> Tensor:
        """Return the `log_weights` of the plan over gap `j`."""
        raise NotImplementedError

    def point_gains(self, j: int) -> Tensor:
        """Return the logarithm of each point's growth over gap `j`."""
        raise NotImplementedError

    def successors(self, j: int, rows: Tensor, generator: Generator | None) -> Tensor:
        """Draw the points of snapshot `j + 1` at which these points of snapshot `j` arrive."""
        raise NotImplementedError

    def coupling(self) -> kinship.Coupling:
        """Return the coupling of the rows that were fitted."""
        raise NotImplementedError

    @property
    def has_hard_pins(self) -> bool:
        return True

    @property
    def grows(self) -> bool:
        return bool(self.gains)

    def _whiten(self, j: int, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        return whiten(self.timeline, j, t, x, self.points[j + 1])

    def _coupled_rows(self, features: Tensors, weights: Tensors) -> kinship.CoupledRows:
        kernel = self.timeline.kernel
        knots = self.timeline.knots
        noise = flat(
            kernel.step(knots[0], knots[1]).factor.norm(dim=-1, keepdim=True), kernel.copies
        )
        return kinship.CoupledRows(
            times=self.timeline.times,
            points=list(features),
            masses=list(weights),
            places=list(self.places),
            metric=noise[: self.timeline.dim],
            gains=list(self.gains) or None,
            trends=self.trends,
        )

    def log_masses(self, j: int, t: Tensor) -> Tensor:
        """Return each point's log-share of the population at `t`, in interval `j`."""
        t0, t1 = self.timeline.knots[j : j + 2]
        return (self.masses[j].log() + (t - t0) / (t1 - t0) * self.point_gains(j)).log_softmax(0)

    def link(self, j: int) -> Link:
        """Return the plan between the points, with each source's share of the descendants."""

        def build() -> Link:
            a, b = self._whiten(j, self.timeline.knots[j], self.points[j])
            log_mass = self.masses[j].log() + self.point_gains(j)
            g = self.potential(j)
            grids = separable.whitened_grids(self.timeline, j, self.points[j], self.points[j + 1])
            if grids is None:
                return Link.of(a, b, log_mass, g)
            return Link(a, b, log_mass - separable.log_sums(*grids, g), g)

        return self.derived.get(("link", j), build)

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        return self.points[j + 1][draw(*self._whiten(j, t, x), self.potential(j), generator)]

    def depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        t0, t1 = self.timeline.knots[j : j + 2]
        starts = self.points[j]
        whitened = self.timeline.kernel.whitened(t0, t)
        log_weights = self.link(j).f - (t1 - t) / (t1 - t0) * self.point_gains(j)
        rows = draw(apply(whitened.end, x), whitened.source(starts), log_weights, generator)
        return starts[rows]

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        ends = self.points[j + 1]
        potential = self.potential(j)
        expected = each_time(
            lambda time, states: average(*self._whiten(j, time, states), potential, ends),
            t,
            x,
        )
        return self.timeline.kernel.feedback(t, self.timeline.knots[j + 1]).control(x, expected)

    def from_snapshots(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        if not self.gains:
            return super().from_snapshots(times, n, generator)

        def start(j: int, fraction: float) -> tuple[Tensor, Tensor]:
            shares = (self.masses[j].log() + fraction * self.point_gains(j)).softmax(0)
            rows = _random.resample(shares, n, generator)
            return rows, self.points[j][rows]

        def onward(j: int, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            ends = self.successors(j, rows, generator)
            return self.point_gains(j)[rows], ends, self.points[j + 1][ends]

        def bridge(x: Tensor, now: Tensor, t: Tensor, end: Tensor, t1: Tensor) -> Tensor:
            return fill(self.timeline.kernel, torch.stack([now, t1]), [x, end], t[None], generator)[
                0
            ]

        return growing.population(self.timeline.knots, times, start, onward, bridge, generator)


class PointLaw(CoupledLaw):
    """The law through snapshots of full states, with a plan for each gap."""

    def __init__(
        self,
        timeline: Timeline,
        points: Sequence[Tensor],
        masses: Sequence[Tensor],
        potentials: Sequence[Tensor],
        places: Sequence[Tensor] = (),
        gains: Sequence[Tensor] = (),
        trends: Sequence[float] = (),
    ) -> None:
        super().__init__(timeline, points, masses, places, gains, trends)
        self.potentials = Tensors(potentials)

    def potential(self, j: int) -> Tensor:
        return self.potentials[j]

    def point_gains(self, j: int) -> Tensor:
        return self.gains[j] if self.gains else torch.zeros_like(self.masses[j])

    def grid(self, j: int) -> ProductGrid:
        """Return the smallest grid that holds the points of snapshot `j`."""
        return self.derived.get(("grid", j), lambda: ProductGrid.of(self.points[j]))

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        """Draw axis by axis if the states and the next snapshot lie on grids."""
        ends = self.points[j + 1]
        if self.timeline.dim > 1 and len(x) * len(ends) > separable.FEW_PAIRS:
            transition = separable.by_axis(self.timeline, t, self.timeline.knots[j + 1])
            if transition is not None and self.grid(j + 1).is_compact():
                a, b = transition.whiten(ProductGrid.of(x), self.grid(j + 1))
                if separable.is_quicker_to_draw(a, b):
                    return ends[separable.draw(a, b, self.potential(j), generator)]
        return super().land(j, t, x, generator)

    def successors(self, j: int, rows: Tensor, generator: Generator | None) -> Tensor:
        link = self.link(j)
        return draw(link.a[rows], link.b, link.g, generator)

    def density(self, t: Tensor, width: int) -> Density:
        """Return the density as a product of two sums, one over each snapshot's points.

        The plan itself is never formed.
        """
        j = self.between(t)
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        link = self.link(j)
        into = kernel.whitened(t0, t)
        onward = kernel.whitened(t, t1)
        whole = kernel.whitened(t0, t1)
        starts = into.source(self.points[j])
        ends = apply(onward.end, self.points[j + 1])
        f = link.f + self.log_masses(j, t) - self.masses[j].log() - self.point_gains(j)
        constant = (
            total(into.log_det + onward.log_det - whole.log_det, kernel.copies)
            - width * math.log(2 * math.pi) / 2
        )

        def log(x: Tensor) -> Tensor:
            from_starts = log_sums(apply(into.end, x), starts, f)
            to_ends = log_sums(onward.source(x), ends, link.g)
            return from_starts + to_ends + constant

        blur = gaussians(ends[:1], f[:1], kernel.pin(t0, t, t1).factor, width).blur
        return Density(log, len(starts) + len(ends), blur)

    def coupling(self) -> kinship.Coupling:
        knots = self.timeline.knots
        steps = self.timeline.kernel.whitened(knots[:-1], knots[1:])
        return kinship.PlanChain(self._coupled_rows(self.points, self.masses), self.link, steps)


class PathLaw(CoupledLaw):
    """The law through snapshots of positions, which are coupled all at once.

    Row `i` of every snapshot's `points` belongs to one path.

    `positions` and `weights` are the rows of the data, and `through` is the row that each path
    passes through.
    """

    def __init__(
        self,
        timeline: Timeline,
        limits: Limits,
        points: Sequence[Tensor],
        masses: Sequence[Tensor],
        places: Sequence[Tensor] = (),
        positions: Sequence[Tensor] = (),
        weights: Sequence[Tensor] = (),
        through: Sequence[Tensor] = (),
        gains: Sequence[Tensor] = (),
        trends: Sequence[float] = (),
    ) -> None:
        super().__init__(timeline, points, masses, places, gains, trends)
        self.limits = limits
        self.through = Tensors(through)
        self.positions = Tensors(x.detach().double() for x in positions)
        self.weights = Tensors(x.detach().double() for x in weights)

    def potential(self, j: int) -> Tensor:
        # Joint paths are Markov in the full state. Sampling them needs no plan, so it waits for new
        # points.
        def build() -> Tensor:
            a, b = self._whiten(j, self.timeline.knots[j], self.points[j])
            # A path's weight may change with growth, but it stays one path.
            plan = sinkhorn(a, b, self.masses[j], self.masses[j], *self.limits)
            lifting.convergence([plan], 10 * self.limits.tolerance)
            return plan.log_weights

        return self.derived.get(("potential", j), build)

    def point_gains(self, j: int) -> Tensor:
        if not self.gains:
            return torch.zeros_like(self.masses[j])
        return (self.masses[j + 1] / self.masses[j]).log()

    def successors(self, j: int, rows: Tensor, generator: Generator | None) -> Tensor:
        return rows

    def from_snapshots(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        if self.gains:
            return super().from_snapshots(times, n, generator)
        masses = self.masses[0]
        first = int(interval_of(self.timeline.knots, times.min()))
        if n < len(masses):
            # Paths share points, so a plain subset would clump where the snapshots themselves do
            # not.
            middles = self.points[first] + self.points[first + 1]
            rows = _random.stratified(middles[:, : self.timeline.dim], n, generator)
        else:
            rows = _random.resample(masses, n, generator)
        return self._along(rows, times, generator)

    def density(self, t: Tensor, width: int) -> Density:
        j = self.between(t)
        t0, t1 = self.timeline.knots[j : j + 2]
        law = self.timeline.kernel.pin(t0, t, t1)
        return gaussians(
            law.mean(self.points[j], self.points[j + 1]), self.log_masses(j, t), law.factor, width
        )

    def _along(self, paths: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Draw states at `times` on these joint paths."""
        knots = self.timeline.knots
        first, last = interval_of(knots, torch.stack(times.aminmax())).tolist()
        states = [self.points[j][paths] for j in range(first, last + 2)]
        return fill(self.timeline.kernel, knots[first : last + 2], states, times, generator)

    def from_rows(
        self, places: Tensor, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        """Draw paths from rows. A row that joint paths pass through takes one of them."""
        if float(start) not in self.timeline.times:
            return super().from_rows(places, x, start, times, generator)
        j = self.timeline.times.index(float(start))
        places = places.to(x.device)
        owners, paths = self.places[j].to(x.device)[self.through[j]].sort()
        first = torch.searchsorted(owners, places)
        beyond = torch.searchsorted(owners, places, right=True)
        uniform = _random.uniform(places.shape, x.device, generator)
        picks = first + (uniform * (beyond - first)).long()
        found = self._along(paths[picks.clamp_max(len(paths) - 1)], times, generator)
        others = beyond == first
        if others.any():
            found[:, others] = super().from_rows(places[others], x[others], start, times, generator)
        return found

    def snapshot(self, j: int) -> tuple[Tensor, Tensor]:
        return (self.positions[j], self.weights[j]) if self.positions else super().snapshot(j)

    def coupling(self) -> kinship.Coupling:
        return kinship.Paths(
            self._coupled_rows(self.positions, self.weights), list(self.through), self._link_to_rows
        )

    def _link_to_rows(self, k: int) -> Link:
        def build() -> Link:
            system, _, dim, _ = self.timeline
            law = PositionLaw(system, self.timeline.knots, dim)
            positions = [x[:, :dim] for x in self.points]
            if law.constrained:
                whitened = law.given_others(k)
                a = whitened.source(torch.cat(positions, 1))
            else:
                whitened = law.pairwise(k - 1)
                a = whitened.source(positions[k - 1])
            b = apply(whitened.end, self.positions[k])
            even = torch.full_like(a[:, 0], 1 / len(a))
            counts = self.through[k].bincount(minlength=len(b)).to(a).clamp_min(1e-9) / len(a)
            link = Link.of(a, b, even.log(), sinkhorn(a, b, even, counts, *self.limits).log_weights)
            visited = counts * len(a) > 0.5
            return link._replace(g=link.g + (self.weights[k] / counts).log() * visited)

        return self.derived.get(("rows", k), build)
