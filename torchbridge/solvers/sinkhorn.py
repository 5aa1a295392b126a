"""The Schrödinger bridge between the snapshots' own points."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives, _random
from torchbridge._progress import track
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.coupling import kernel
from torchbridge.coupling.links import Link
from torchbridge.coupling.positions import PositionLaw
from torchbridge.coupling.sinkhorn_plan import Plan, sinkhorn
from torchbridge.data.snapshots import Snapshots
from torchbridge.linalg.blocks import apply, flat
from torchbridge.solvers import lifting
from torchbridge.solvers.laws import growing, kinship
from torchbridge.solvers.model import Model, each_time
from torchbridge.systems.linear import LinearSystem

T = TypeVar("T")


class SinkhornBridge(Model):
    r"""Entropic transport between the points, under the system's own cost, filled in with exact bridges.

    The cost of moving from $x_0$ to $x_1$ is $\frac12 |L^{-1}(x_1 - \Phi x_0 - c)|^2$ and the regularisation is 1,
    so the system is the only knob. Snapshots of positions alone are coupled all at once, which makes the hidden
    velocities continuous through them.

    Args:
        system: The reference process.
        tolerance: The L1 error allowed in a plan's marginal. A solve that misses it warns.
        max_iterations: The most iterations for one plan.
        paths: For positions alone, how many joint paths to couple. By default a multiple of the largest
            snapshot's size that is at least 2,000.
        sweeps: For positions alone, how often each snapshot is coupled again. By default 3 to 20, by cost.
        growth: Let rows have more or fewer descendants than their weight says. True takes the penalty for that from the
            data, and leaves a displacement of the whole population free. A number is the penalty itself, on the KL
            divergence of the sources' marginal. `sample` then replaces paths as they die, so that every time has the
            right law; `push` and `rows=` follow single lineages.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1, 3], [torch.randn(50, 2) + shift for shift in (0, 2, 1)])
        >>> model = tb.SinkhornBridge(tb.Langevin(2, sigma=0.5), paths=200).fit(data)
        >>> model.sample([0.5, 2.0], 100, state=True).shape
        torch.Size([2, 100, 4])
    """

    _method = "sinkhorn"
    _structural = ("growth",)
    _keeps_rows = True

    def __init__(
        self,
        system: LinearSystem,
        *,
        tolerance: float = 1e-3,
        max_iterations: int = 5000,
        paths: int | None = None,
        sweeps: int | None = None,
        growth: bool | float = False,
    ) -> None:
        super().__init__()
        self._setup(
            system,
            tolerance=_checks.positive(tolerance, "tolerance"),
            max_iterations=_checks.count(max_iterations, "max_iterations"),
            paths=None if paths is None else _checks.count(paths, "paths"),
            sweeps=None if sweeps is None else _checks.count(sweeps, "sweeps", 0),
            growth=growth if isinstance(growth, bool) else _checks.positive(growth, "growth"),
        )
        self._fitted_for: list[Tensor] = []

    @torch.no_grad()
    def fit(self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> "SinkhornBridge":
        """Couple the snapshots, using every point, and return the model."""
        self._fitted_for = [parameter.detach().clone() for parameter in self.system.parameters()]
        self._drop_kept()
        data = self._adopt(data)
        if data.schema.groups:
            return self._fit_members(data, generator, progress)
        lifting.check_couplable(data)
        self._keep("place", [tags.places for tags in data.tags])
        grown = self._grow(data, progress) if self._settings["growth"] else []
        if self._joint:
            self._fit_paths(data, grown, generator, progress)
            return self
        self._keep("points", data.points)
        self._keep("masses", data.weights)
        if grown:
            self._keep("potential", [gap.link.g for gap in grown])
            return self
        plans = [self._solve(j) for j in track(range(len(data) - 1), "Coupling snapshots", progress)]
        self._keep("potential", [plan.log_weights for plan in plans])
        self.report |= lifting.convergence(plans, self._settings["tolerance"])
        return self

    def _grow(self, data: Snapshots, progress: bool) -> list[growing.Grown]:
        """Growth is found between neighbours. With hidden state, that is from the transition of the positions."""
        if data.schema.noise:
            raise ValueError("Noise does not grow; fit a generative model without growth.")
        law, knots, grown = PositionLaw(self.system, data.times, data.dim) if self._joint else None, self._knots(), []
        limits = self._settings["tolerance"], self._settings["max_iterations"]
        for j in track(range(len(data) - 1), "Finding growth", progress):
            whitened = self._flow().whitened(knots[j], knots[j + 1]) if law is None else law.pairwise(j)
            a, b = whitened.source(data.points[j].double()), apply(whitened.end, data.points[j + 1].double())
            grown.append(growing.couple(data, j, a, b, self._settings["growth"], limits))
        self._keep("gain", [gap.gains for gap in grown])
        sizes = [tags.size or 1.0 for tags in data.tags]
        trends = [math.log(after / before) for before, after in pairwise(sizes)]
        self.report |= lifting.convergence([gap.plan for gap in grown], limits[0])
        self.report["growth"] = {"penalties": [gap.penalty for gap in grown], "log_size_ratios": trends}
        return grown

    def _fit_paths(
        self, data: Snapshots, grown: list[growing.Grown], generator: Generator | None, progress: bool
    ) -> None:
        joined = growing.balanced_marginals(grown, data.weights) if grown else data.weights
        limits = self._settings["paths"], self._settings["sweeps"], self._settings["max_iterations"]
        states, rows, report = lifting.lift(self.system, data.changed(weights=joined), *limits, generator, progress)
        self.report |= report | {"converged": report["converged"] and self.report.get("converged", True)}
        masses = list(torch.full_like(states[..., 0], 1 / states.shape[1]))
        if grown:
            # Each path carries a weight at each snapshot, which makes up for the weights that it was drawn with.
            for j, through in enumerate(rows):
                chance = (joined[j] * len(through)).clamp_max(1)
                masses[j] = (data.weights[j] / chance)[through] / through.bincount()[through]
        self._keep("points", list(states))
        self._keep("masses", [mass / mass.sum() for mass in masses] if grown else masses)
        if rows:
            self._keep("through", rows)
            self._keep("position", data.points)
            self._keep("weight", data.weights)

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        super()._make_room(decisions, state, was_fitted)
        self._fitted_for = []

    def _knots(self) -> Tensor:
        for then, now in zip(self._fitted_for, self.system.parameters()):
            if not torch.allclose(then.to(now), now, atol=0):
                raise ValueError(
                    "The system's parameters have changed since the plan was solved; call fit(data) again."
                )
        return super()._knots()

    @property
    def _lands_on_points(self) -> bool:
        return True

    @property
    def _joint(self) -> bool:
        """Whether row `i` of every snapshot's points belongs to one path."""
        return self._dim < self.system.state_dim

    def _whiten(self, j: int, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        whitened = self._flow().whitened(t, self._knots()[j + 1])
        return whitened.source(x), apply(whitened.end, self._kept("points", j + 1))

    @torch.no_grad()
    def _solve(self, j: int) -> Plan:
        a, b = self._whiten(j, self._knots()[j], self._kept("points", j))
        limits = self._settings["tolerance"], self._settings["max_iterations"]
        # A joint path's weight may change with growth, but it stays one path.
        return sinkhorn(a, b, self._kept("masses", j), self._kept("masses", j + (not self._joint)), *limits)

    def _cached(self, name: str, j: int, build: Callable[[], T]) -> T:
        if (name, j) not in self._derived:
            with torch.inference_mode(False), torch.no_grad(), _derivatives.outside_transforms():
                self._derived[name, j] = build()
        return self._derived[name, j]

    def _potential(self, j: int) -> Tensor:
        if not self._joint:
            return self._kept("potential", j)

        # Joint paths are Markov in the full state. Sampling them needs no plan, so it waits for new points.
        def build() -> Tensor:
            plan = self._solve(j)
            lifting.convergence([plan], 10 * self._settings["tolerance"])
            return plan.log_weights

        return self._cached("potential", j, build)

    def _gains(self, j: int) -> Tensor:
        """The logarithm of each kept point's growth over gap `j`."""
        if not self._settings["growth"]:
            return torch.zeros_like(self._kept("masses", j))
        return (self._kept("masses", j + 1) / self._kept("masses", j)).log() if self._joint else self._kept("gain", j)

    def _link(self, j: int) -> Link:
        """The plan between the kept points, with each source's share of the descendants."""

        def build() -> Link:
            a, b = self._whiten(j, self._knots()[j], self._kept("points", j))
            return Link.of(a, b, self._kept("masses", j).log() + self._gains(j), self._potential(j))

        return self._cached("link", j, build)

    def _depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        (t0, t1), starts = self._knots()[j : j + 2], self._kept("points", j)
        whitened, log_weights = self._flow().whitened(t0, t), self._link(j).f - (t1 - t) / (t1 - t0) * self._gains(j)
        return starts[kernel.draw(apply(whitened.end, x), whitened.source(starts), log_weights, generator)]

    def _land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        return self._kept("points", j + 1)[kernel.draw(*self._whiten(j, t, x), self._potential(j), generator)]

    def _paths(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        if self._settings["growth"]:
            return self._growing_paths(times, n, generator)
        if not self._joint:
            return super()._paths(times, n, generator)
        masses, first = self._kept("masses", 0), int(interval_of(self._knots(), times.min()))
        if n < len(masses):
            # Paths share points, so a plain subset would clump where the snapshots themselves do not.
            middles = self._kept("points", first) + self._kept("points", first + 1)
            rows = _random.stratified(middles[:, : self._dim], n, generator)
        else:
            rows = _random.resample(masses, n, generator)
        return self._along(rows, times, generator)

    def _along(self, paths: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """States at `times` on these joint paths."""
        first, last = interval_of(self._knots(), torch.stack(times.aminmax())).tolist()
        states = [self._kept("points", j)[paths] for j in range(first, last + 2)]
        return fill(self._flow(), self._knots()[first : last + 2], states, times, generator)

    def _growing_paths(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        def start(j: int, fraction: float) -> tuple[Tensor, Tensor]:
            rows = _random.resample(
                (self._kept("masses", j).log() + fraction * self._gains(j)).softmax(0), n, generator
            )
            return rows, self._kept("points", j)[rows]

        def onward(j: int, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            link = None if self._joint else self._link(j)
            ends = rows if link is None else kernel.draw(link.a[rows], link.b, link.g, generator)
            return self._gains(j)[rows], ends, self._kept("points", j + 1)[ends]

        def bridge(x: Tensor, now: Tensor, t: Tensor, end: Tensor, t1: Tensor) -> Tensor:
            return fill(self._flow(), torch.stack([now, t1]), [x, end], t[None], generator)[0]

        return growing.population(self._knots(), times, start, onward, bridge, generator)

    def _from_rows(
        self, places: Tensor, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        """A row that joint paths pass through takes one of them."""
        if not self._joint or float(start) not in self.times:
            return super()._from_rows(places, x, start, times, generator)
        j, places = self.times.index(float(start)), places.to(x.device)
        owners, paths = self.get_buffer(f"place_{j}").to(x.device)[self.get_buffer(f"through_{j}")].sort()
        first, beyond = (torch.searchsorted(owners, places, right=right) for right in (False, True))
        picks = first + (_random.uniform(places.shape, x.device, generator) * (beyond - first)).long()
        found, others = self._along(paths[picks.clamp_max(len(paths) - 1)], times, generator), beyond == first
        if others.any():
            found[:, others] = super()._from_rows(places[others], x[others], start, times, generator)
        return found

    def _tracer(self) -> "SinkhornBridge":
        return self

    def row_coupling(self) -> kinship.Coupling:
        """The coupling of the rows that were fitted."""
        knots, count, flow = self._knots(), len(self.times), self._flow()
        names = ("position", "weight") if self._joint else ("points", "masses")
        points, masses = ([self._kept(name, j) for j in range(count)] for name in names)
        noise = flat(flow.step(knots[0], knots[1]).factor.norm(dim=-1, keepdim=True), flow.copies)[: self._dim]
        gains = [self._kept("gain", j) for j in range(count - 1)] if self._settings["growth"] else None
        trends = self.report["growth"]["log_size_ratios"] if gains else []
        rows = self.times, points, masses, [self.get_buffer(f"place_{j}") for j in range(count)], noise, gains, trends
        if self._joint:
            return kinship.Paths(*rows, [self.get_buffer(f"through_{j}") for j in range(count)], self._link_to_rows)
        steps = flow.whitened(knots[:-1], knots[1:])
        return kinship.Chain(*rows, self._link, lambda j, x: steps.at(j).source(x), lambda j, x: apply(steps.end[j], x))

    def _link_to_rows(self, k: int) -> Link:
        def build() -> Link:
            law, through = PositionLaw(self.system, self._knots(), self._dim), self.get_buffer(f"through_{k}")
            positions = [self._kept("points", j)[:, : self._dim] for j in range(len(self.times))]
            whitened = law.given_others(k) if law.constrained else law.pairwise(k - 1)
            a = whitened.source(torch.cat(positions, 1) if law.constrained else positions[k - 1])
            b, even = apply(whitened.end, self._kept("position", k)), torch.full_like(a[:, 0], 1 / len(a))
            counts = through.bincount(minlength=len(b)).to(a).clamp_min(1e-9) / len(a)
            plan = sinkhorn(a, b, even, counts, self._settings["tolerance"], self._settings["max_iterations"])
            link = Link.of(a, b, even.log(), plan.log_weights)
            return link._replace(g=link.g + (self._kept("weight", k) / counts).log() * (counts * len(a) > 0.5))

        return self._cached("rows", k, build)

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        ends, potential = self._kept("points", j + 1), self._potential(j)
        expected = each_time(lambda time, states: kernel.average(*self._whiten(j, time, states), potential, ends), t, x)
        return self._flow().feedback(t, self._knots()[j + 1]).control(x, expected)
