"""The Schrödinger bridge between the snapshots' own points."""

from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._progress import track
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.coupling import kernel
from torchbridge.coupling.sinkhorn_plan import Plan, sinkhorn
from torchbridge.data.snapshots import Snapshots
from torchbridge.linalg.blocks import apply
from torchbridge.solvers import lifting
from torchbridge.solvers.model import Model, each_time
from torchbridge.systems.linear import LinearSystem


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

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1, 3], [torch.randn(50, 2) + shift for shift in (0, 2, 1)])
        >>> model = tb.SinkhornBridge(tb.Langevin(2, sigma=0.5), paths=200).fit(data)
        >>> model.sample([0.5, 2.0], 100, state=True).shape
        torch.Size([2, 100, 4])
    """

    _method = "sinkhorn"

    def __init__(
        self,
        system: LinearSystem,
        *,
        tolerance: float = 1e-3,
        max_iterations: int = 5000,
        paths: int | None = None,
        sweeps: int | None = None,
    ) -> None:
        super().__init__()
        self._setup(
            system,
            tolerance=_checks.positive(tolerance, "tolerance"),
            max_iterations=_checks.count(max_iterations, "max_iterations"),
            paths=None if paths is None else _checks.count(paths, "paths"),
            sweeps=None if sweeps is None else _checks.count(sweeps, "sweeps", 0),
        )
        self._potentials: dict[int, Tensor] = {}
        self._fitted_for: list[Tensor] = []

    @torch.no_grad()
    def fit(self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> "SinkhornBridge":
        """Couple the snapshots, using every point, and return the model."""
        self._fitted_for = [parameter.detach().clone() for parameter in self.system.parameters()]
        data, settings, self._potentials = self._adopt(data), self._settings, {}
        lifting.check_couplable(data)
        if self._joint:
            limits = settings["paths"], settings["sweeps"], settings["max_iterations"]
            states, coupled = lifting.lift(self.system, data, *limits, generator, progress)
            self.report |= coupled
            self._keep("points", list(states))
            self._keep("masses", list(torch.full_like(states[..., 0], 1 / states.shape[1])))
            self._keep("potential", [])
            return self
        self._keep("points", data.points)
        self._keep("masses", data.weights)
        plans = [self._solve(j) for j in track(range(len(data) - 1), "Coupling snapshots", progress)]
        self._keep("potential", [plan.log_weights for plan in plans])
        self.report |= lifting.convergence(plans, settings["tolerance"])
        return self

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        super()._make_room(decisions, state, was_fitted)
        self._potentials, self._fitted_for = {}, []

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
        return sinkhorn(a, b, self._kept("masses", j), self._kept("masses", j + 1), *limits)

    def _potential(self, j: int) -> Tensor:
        if not self._joint:
            return self._kept("potential", j)
        # Joint paths are Markov in the full state. Sampling them needs no plan, so it waits for new points.
        if j not in self._potentials:
            with torch.inference_mode(False):
                plan = self._solve(j)
            lifting.convergence([plan], 10 * self._settings["tolerance"])
            self._potentials[j] = plan.log_weights
        return self._potentials[j].to(self._kept("masses", j).device)

    def _land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        return self._kept("points", j + 1)[kernel.draw(*self._whiten(j, t, x), self._potential(j), generator)]

    def _paths(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        if not self._joint:
            return super()._paths(times, n, generator)
        knots, masses = self._knots(), self._kept("masses", 0)
        first, last = interval_of(knots, torch.stack(times.aminmax())).tolist()
        if n < len(masses):
            # Paths share points, so a plain subset would clump where the snapshots themselves do not.
            middles = self._kept("points", first) + self._kept("points", first + 1)
            rows = _random.stratified(middles[:, : self._dim], n, generator)
        else:
            rows = _random.resample(masses, n, generator)
        states = [self._kept("points", j)[rows] for j in range(first, last + 2)]
        return fill(self._flow(), knots[first : last + 2], states, times, generator)

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        ends, potential = self._kept("points", j + 1), self._potential(j)
        expected = each_time(lambda time, states: kernel.average(*self._whiten(j, time, states), potential, ends), t, x)
        return self._flow().feedback(t, self._knots()[j + 1]).control(x, expected)
