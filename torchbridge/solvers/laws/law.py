"""The law of one population's paths.

A solver says how to start at a snapshot, where a state lands at the next one, and what the control
is. Paths in between follow from that, for any system. States are float64 rows `(N, n)`, and times
are checked float64 tensors.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from torchbridge import _derivatives, _random
from torchbridge._cache import Derived
from torchbridge.bridges import free_ends
from torchbridge.bridges.feedback import by_interval
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.solvers.laws import hidden_states
from torchbridge.solvers.laws.densities import Density
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline

# Plain data about a fit: numbers, text, and lists and dicts of those.
Report = dict[str, Any]

# The law's own states among which new positions find their hidden components.
_NEIGHBOURS = 4000


def each_time(function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
    """Apply a function of one time and states `(N, n)` when each state may have its own time."""
    if t.ndim == 0:
        return function(t, x)
    if _derivatives.differentiated(t):
        return torch.cat(list(map(function, t, x.split(1))))
    order = t.argsort(stable=True)
    times, counts = t[order].unique_consecutive(return_counts=True)
    return torch.cat(list(map(function, times, x[order].split(counts.tolist()))))[order.argsort()]


class Law(nn.Module):
    """The base class for the law of one population's paths.

    `points` and `masses` are the full states that paths start from at each snapshot, if the law
    keeps any.

    A law is restored by calling its constructor with its `Tensors` and its `facts`, under their
    names. Its `report` says how the solve went, and goes into the fit's.
    """

    def __init__(
        self, timeline: Timeline, points: Sequence[Tensor] = (), masses: Sequence[Tensor] = ()
    ) -> None:
        super().__init__()
        self.timeline = timeline
        self.derived = Derived()
        self.points = Tensors(x.detach().double() for x in points)
        self.masses = Tensors(x.detach().double() for x in masses)
        self.report: Report = {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.derived = Derived()
        return super()._apply(fn, recurse)

    def facts(self) -> Report:
        """Return what the law holds besides its tensors."""
        return {}

    # What a solver provides.

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        """Draw `n` full states at snapshot `j`."""
        return self.points[j][_random.resample(self.masses[j], n, generator)]

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        """Draw the states at snapshot `j + 1`, given the states `x` at one time `t` before it."""
        raise NotImplementedError

    def depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        """Draw the states at snapshot `j`, given the states `x` at the one time `t` after it."""
        raise ValueError(
            "This model does not run backwards; SinkhornBridge, GaussianBridge and"
            " NeuralBridge(backward=True) do."
        )

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        """Return the control in interval `j`, at one time or `(N,)` times before its end."""
        raise NotImplementedError

    def density(self, t: Tensor, width: int) -> Density:
        """Return the density of the first `width` values of the state at the one time `t`."""
        raise ValueError(
            "This model has no density in closed form at that time. SinkhornBridge,"
            " GaussianBridge and MixtureBridge have one between snapshots, and density(ts, grid)"
            " estimates any from samples."
        )

    def between(self, t: Tensor, arriving: bool = False) -> int:
        """Return the interval that `t` is inside, and refuse a time on a snapshot.

        The law is made of points there, except at the interval's end if it is `arriving`.
        """
        knots = self.timeline.knots
        j = int(torch.bucketize(t.detach(), knots[1:-1]))
        if t == knots[j] or (t == knots[j + 1] and not arriving):
            raise ValueError(
                "There is no density on a snapshot, where the model is made of the snapshot's own"
                " points. Ask for a time between snapshots."
            )
        return j

    @property
    def has_hard_pins(self) -> bool:
        """Whether paths end on a set of no volume, so that the feedback is unbounded there."""
        return False

    @property
    def follows_system(self) -> bool:
        """Whether the law stays right when the system's parameters change."""
        return False

    @property
    def grows(self) -> bool:
        """Whether parts of the population may grow at different rates."""
        return False

    @property
    def starts_freely(self) -> bool:
        """Whether the first hidden components come from the prior, whatever the positions."""
        return self.timeline.noise

    # What follows from that.

    def sample(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        """Draw paths at `times`.

        They are generated from fresh noise if the data starts with it, and else from the snapshots.
        """
        system, _, dim, noise = self.timeline
        if not noise:
            return self.from_snapshots(times, n, generator)
        x = free_ends.first_states(system, _random.normal((n, dim), times, generator), generator)
        return self.onward(x, self.timeline.knots[0], times, generator)

    def from_snapshots(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        knots = self.timeline.knots
        j = int(torch.bucketize(times.min(), knots[1:], right=True))
        return self.onward(self.start(j, n, generator), knots[j], times, generator)

    def from_rows(
        self, places: Tensor, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        """Draw paths from the rows at these `places` of the snapshot at the time `start`.

        `x` holds the features of those rows.
        """
        return self.onward(self.completed(x, start, generator), start, times, generator)

    def onward(
        self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        """Draw paths at `times` from the states `x` at the time `start`."""
        knots = self.timeline.knots
        j = int(interval_of(knots, start))
        stops = [start]
        states = [x]
        while stops[-1] < times.max():
            states.append(self.land(j, stops[-1], states[-1], generator))
            j += 1
            stops.append(knots[j])
        if len(stops) == 1:
            return x.expand(len(times), *x.shape)
        return fill(self.timeline.kernel, torch.stack(stops), states, times, generator)

    def backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Draw paths at the decreasing `times` from the states `x` at the first of them."""
        knots = self.timeline.knots
        stops = [times[0]]
        states = [x]
        j = int(torch.bucketize(times[0], knots[1:-1]))
        while stops[0] > times[-1]:
            states.insert(0, self.depart(j, stops[0], states[0], generator))
            stops.insert(0, knots[j])
            j -= 1
        if len(stops) == 1:
            return x[None]
        return fill(self.timeline.kernel, torch.stack(stops), states, times, generator)

    def completed(self, x: Tensor, t: Tensor, generator: Generator | None) -> Tensor:
        """Return full states at the time `t`, given states or positions."""
        system = self.timeline.system
        if x.shape[-1] == system.state_dim:
            return x
        if self.starts_freely and t == self.timeline.times[0]:
            return free_ends.first_states(system, x, generator)
        return hidden_states.complete(x, self.sample(t[None], _NEIGHBOURS, generator)[0], generator)

    def control_at(self, times: Tensor, x: Tensor) -> Tensor:
        """Return the control in any interval, and at the very end."""
        knots = self.timeline.knots
        inner = torch.where(times == knots[-1], knots[-1] - 1e-6 * (knots[-1] - knots[-2]), times)
        control = by_interval(knots, inner, 1, lambda j, t: self.control(j, t, x))
        return control * (times < knots[-1])[..., None] if self.has_hard_pins else control

    def snapshot(self, j: int) -> tuple[Tensor, Tensor]:
        """Return snapshot `j` as this law holds it: features and their weights.

        A law that keeps no points draws some.
        """
        if self.points:
            return self.points[j][:, : self.timeline.dim], self.masses[j]
        points = self.start(j, _NEIGHBOURS, _random.seeded(j))[:, : self.timeline.dim]
        return points.unique(dim=0, return_counts=True)
