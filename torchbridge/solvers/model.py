"""The interface that every solver shares.

A solver says how to start at a snapshot, where a state lands at the next one, and what the control is. Paths in
between, the torchsde methods, densities and storage follow from that, for any system.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives, _limits, _random
from torchbridge._checks import Time, Times
from torchbridge._devices import precise
from torchbridge.bridges import free_ends
from torchbridge.bridges.conditioned import by_interval
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.data import grids
from torchbridge.data.clock import SPELLED
from torchbridge.data.snapshots import Snapshots
from torchbridge.dynamics import forecasting
from torchbridge.dynamics.forecasting import Forecaster
from torchbridge.solvers.laws import hidden_states
from torchbridge.solvers.traced import Traced
from torchbridge.systems.flow import Flow
from torchbridge.systems.sde import at_time, locate

# The model's own states among which new positions find their hidden components.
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


class Model(Traced):
    """A Schrödinger bridge through snapshots; a module and a torchsde SDE.

    Snapshots with fewer features than the system has states are positions, and the rest of the state is hidden.
    States have the shape of the system, or else of the data; the torchsde methods take them flat.

    Attributes:
        system: The reference process.
        times: The times of the snapshots.
        report: Plain data about the fit: convergence and, after `tb.interpolate`, what was chosen and why.
    """

    @property
    def _lands_on_points(self) -> bool:
        """Whether paths end on a set of no volume, so that the feedback is unbounded there."""
        return False

    @property
    def _starts_freely(self) -> bool:
        """Whether hidden components at the first time come from the prior, whatever the positions."""
        return self._schema.noise

    def _rows(self, x: Tensor) -> Tensor:
        """A user's states as float64 rows."""
        return precise(x).reshape(-1, x.shape[-1])

    def _start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        """`n` full states at snapshot `j`, in float64: by default, from the points that were kept."""
        return self._kept("points", j)[_random.resample(self._kept("masses", j), n, generator)]

    def _land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        """Draw the states at snapshot `j + 1`, given the states `x` `(N, n)` at the one time `t` before it."""
        raise NotImplementedError

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        """The control in interval `j`, at float64 states `(N, n)` and at one time or `(N,)` times before its end."""
        raise NotImplementedError

    def checked_times(self, ts: Any, increasing: bool) -> Tensor:
        """Times, spelled or not, as float64 inside the range of the snapshots."""
        knots = self._knots()
        return _checks.within(_checks.grid(self._parsed(ts), increasing=increasing), knots, "the snapshots")

    def _parsed(self, ts: Any) -> Any:
        if isinstance(ts, Tensor | str) or not isinstance(ts, Iterable) or getattr(ts, "ndim", 1) != 1:
            return ts
        if not isinstance(ts, list | tuple) and not any(isinstance(t, SPELLED) for t in ts):
            return ts
        return [t if isinstance(t, Tensor) else self._schema.clock.parse(t) for t in ts]

    def _onward(self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Paths at `times` from the float64 states `x` `(N, n)` at the time `start`."""
        knots = self._knots()
        j, stops, states = int(interval_of(knots, start)), [start], [x]
        while stops[-1] < times.max():
            states.append(self._land(j, stops[-1], states[-1], generator))
            j += 1
            stops.append(knots[j])
        if len(stops) == 1:
            return x.expand(len(times), *x.shape)
        return fill(self._flow(), torch.stack(stops), states, times, generator)

    def _paths(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        knots = self._knots()
        j = int(torch.bucketize(times.min(), knots[1:], right=True))
        return self._onward(self._start(j, n, generator), knots[j], times, generator)

    def _draw(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        """Paths of full states: generated from fresh noise if the data starts with it, and else from the snapshots."""
        if not self._schema.noise:
            return self._paths(times, n, generator)
        x = free_ends.first_states(self.system, _random.normal((n, self._dim), times, generator), generator)
        return self._onward(x, self._knots()[0], times, generator)

    def _draw_from(self, rows: Any, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        j = int(torch.bucketize(times.min(), self._knots()[1:], right=True))
        chosen = self._chosen_rows(j, rows)
        chosen = chosen.repeat(-(-n // len(chosen)))[:n]
        whole, start = self.kept_rows(), self._knots()[j]
        x, group = whole.points[j][chosen].double(), None if whole.groups is None else whole.groups[j][chosen.numpy()]
        return self._by_group(
            group, (n,), times, lambda model, mine: model._from_rows(chosen[mine], x[mine], start, times, generator)
        )

    def _from_rows(
        self, places: Tensor, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        """Paths from the rows at these places of the snapshot at the time `start`, whose features are `x`."""
        return self._onward(self._completed(x, start, generator), start, times, generator)

    def _completed(self, x: Tensor, t: Tensor, generator: Generator | None) -> Tensor:
        """Full states at the time `t` from float64 states or positions `(N, *)`."""
        if x.shape[-1] == self.system.state_dim:
            return x
        if self._starts_freely and t == self.times[0]:
            return free_ends.first_states(self.system, x, generator)
        return hidden_states.complete(x, self._draw(t[None], _NEIGHBOURS, generator)[0], generator)

    def sample(
        self,
        ts: Times,
        n: int = 1000,
        *,
        state: bool = False,
        group: Any = None,
        rows: Any = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """`n` joint paths `(len(ts), n, d)` in the data's units.

        A model of `Snapshots.from_noise` generates them from fresh noise. Any other starts them from the snapshot at or
        before the earliest time, so at that snapshot's own time it returns the data.

        Args:
            ts: Times, in any order.
            n: The number of paths.
            state: Add the hidden components.
            group: One group, or one for each path; by default all, in their proportions.
            rows: Names of rows of that snapshot, or a mask over it. Paths start from them in turn.
            generator: The source of the noise.
        """
        times, n = self.checked_times(ts, increasing=False), _checks.count(n, "n")
        first, last = interval_of(self._knots(), torch.stack(times.aminmax())).tolist()
        size = 2 * (len(times) + last - first + 2) * n * self.system.state_dim
        _limits.check_values(size, "The paths", "Ask for fewer samples.")
        if rows is not None:
            paths = self._draw_from(rows, times, n, generator)
        else:
            group, places = (
                self._some_groups(times, n, generator) if group is None and self._groups else group,
                torch.arange(n),
            )
            paths = self._by_group(
                group, (n,), times, lambda model, mine: model._draw(times, len(places[mine]), generator)
            )
        paths = (paths if state else paths[..., : self._dim]).to(self._data_dtype).contiguous()
        return self.state_layout().shaped(self._finished(paths))

    def push(self, x: Tensor, ts: Times, *, group: Any = None, generator: Generator | None = None) -> Tensor:
        """Paths of full states `(len(ts), *batch, n)` from new points `x`, given at `ts[0]`.

        `x` may be positions alone. At the start of a generative model the hidden components then come from the prior;
        elsewhere, from the model's own states near each position. `group` is one group, or one for each point.
        """
        times = self.checked_times(ts, increasing=True)
        return self._carry(x, times, group, generator, lambda model, x: model._onward(x, times[0], times, generator))

    def pull(self, x: Tensor, ts: Times, *, group: Any = None, generator: Generator | None = None) -> Tensor:
        """Paths `(len(ts), *batch, n)` back in time from `x` at `ts[0]`, for decreasing `ts`; otherwise as `push`."""
        times = self.checked_times(ts, increasing=False)
        if not (times.diff() < 0).all():
            raise ValueError("ts must be strictly decreasing, since pull runs back in time.")
        return self._carry(x, times, group, generator, lambda model, x: model._backward(x, times, generator))

    def _backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Paths at the decreasing `times` from the float64 states `x` `(N, n)` at the first of them."""
        knots, stops, states = self._knots(), [times[0]], [x]
        j = int(torch.bucketize(times[0], knots[1:-1]))
        while stops[0] > times[-1]:
            states.insert(0, self._depart(j, stops[0], states[0], generator))
            stops.insert(0, knots[j])
            j -= 1
        return x[None] if len(stops) == 1 else fill(self._flow(), torch.stack(stops), states, times, generator)

    def _depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        """Draw the states at snapshot `j`, given the states `x` `(N, n)` at the one time `t` after it."""
        raise ValueError(
            f"{type(self).__name__} does not run backwards; SinkhornBridge, GaussianBridge and"
            " NeuralBridge(backward=True) do."
        )

    def _carry(
        self, x: Tensor, times: Tensor, group: Any, generator: Generator | None, move: Callable[[Any, Tensor], Tensor]
    ) -> Tensor:
        """The paths that `move(model, states)` gives for a user's points at `times[0]`, in their form."""
        n = self.system.state_dim
        x, layout = self.state_layout().take(x, "x", n, self._dim)
        if not x.numel():
            return layout.shaped(x.new_empty(len(times), *x.shape[:-1], n))
        flat = self._rows(x)
        paths = self._by_group(
            group,
            x.shape[:-1],
            times,
            lambda model, rows: move(model, model._completed(flat[rows], times[0], generator)),
        )
        return layout.shaped(paths.reshape(len(times), *x.shape[:-1], n).to(x))

    def forecast(
        self,
        ts: Times,
        n: int = 1000,
        *,
        x: Tensor | None = None,
        group: Any = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """`n` paths `(len(ts), n, d)` past the last snapshot, widened by the errors that such forecasts made in tests.

        The way to forecast is chosen on first use, by hiding the last snapshots, and `report["forecast"]` describes it.
        If nothing beats repeating the last snapshot, that is what it does, with a warning.

        Args:
            ts: Times at or after the last snapshot, in any order.
            n: The number of paths.
            x: Points at the last time to carry on, in place of `n` drawn from the last snapshot.
            group: As in `sample`.
            generator: The source of the noise.
        """
        knots, times = self._knots(), _checks.grid(self._parsed(ts), increasing=False).double()
        _derivatives.constant(times, "the times of a forecast")
        if self._schema.noise:
            raise ValueError("A generative model has no past to forecast from.")
        if times.min() < self.times[-1] - 1e-6 * (self.times[-1] - self.times[0]):
            raise ValueError(f"A forecast starts at the last snapshot, {self.times[-1]:.12g}; before that, use sample.")
        if x is None:
            group = self._some_groups(knots[-1:], n, generator) if group is None and self._groups else group
            x = self.sample(knots[-1:], n, group=group, generator=generator)[0]
        x, layout = self.state_layout().take(x, "x", self._dim)
        _limits.check_values(4 * len(times) * x.numel(), "The paths", "Ask for fewer samples.")
        flat, times = x.reshape(-1, self._dim), times.clamp_min(self.times[-1])
        paths = self._by_group(
            group, x.shape[:-1], knots[-1:], lambda model, rows: model._forecaster()(flat[rows], times, generator)
        )
        if self._groups:
            asked = self._codes(group, x.shape[:-1]).unique().tolist()
            found = {f"forecast of {self._groups[code]}": self._member(code)._forecaster().report for code in asked}
        self.report |= found if self._groups else {"forecast": self._forecaster().report}
        return layout.shaped(self._finished(paths).reshape(len(times), *x.shape))

    def _forecaster(self) -> Forecaster:
        key = "forecaster", self._group_code()
        if key not in self._derived:
            with torch.no_grad():
                clouds = [self._seen_at(j) for j in range(len(self.times))]
            found = self._derived[key] = forecasting.choose(Snapshots(self.times, *zip(*clouds)), self.system)
            if found.report["chosen"] == forecasting.REPEAT:
                warnings.warn(found.report["notes"][0], stacklevel=5)
        return self._derived[key]

    def _group_code(self) -> int | None:
        """The one group that this model stands for, if it shares its parts with the others."""
        return None

    def _seen_at(self, j: int) -> tuple[Tensor, Tensor]:
        """Snapshot `j` as this model holds it: distinct points and their counts."""
        points = self._start(j, _NEIGHBOURS, _random.seeded(j))[:, : self._dim]
        points, counts = points.unique(dim=0, return_counts=True)
        # Points of equal weight are drawn equally often, to within one.
        return points, counts if counts.max() > counts.min() + 1 else torch.ones_like(counts)

    def _finished(self, paths: Tensor) -> Tensor:
        """Restore the columns that never vary, and say so once if counts have come out negative."""
        if self._constants:
            paths[..., list(self._constants)] = paths.new_tensor(list(self._constants.values()))
        if (
            self._counts
            and "negative" not in self._derived
            and (share := (paths[..., self._counts] < 0).float().mean())
        ):
            self._derived["negative"] = True
            warnings.warn(
                f"The data are counts or other amounts that are never negative, but {share:.1%} of the values drawn for"
                " them are. Clip them at 0, or interpolate an embedding.",
                stacklevel=3,
            )
        return paths

    def control(self, t: Time, x: Tensor, *, group: Any = None) -> Tensor:
        """The control `(*batch, m)` at full states `x`, for one time or one time for each state."""
        knots, (x, layout) = self._knots(), self.state_layout().take(x, "x, a full state,", self.system.state_dim)
        times = _checks.within(t, knots, "the snapshots")
        batch = _checks.batch_shape(t=times.shape, x=x.shape[:-1])
        if not batch.numel():
            return layout.shaped(x.new_empty(*batch, self.system.noise_dim))
        states = self._rows(x.expand(*batch, -1))
        times = times.expand(batch).flatten() if times.ndim else times
        control = self._by_group(
            group,
            batch,
            times,
            lambda model, rows: model._control_at(times[rows] if times.ndim else times, states[rows]),
        )
        return layout.shaped(control.reshape(*batch, -1).to(x))

    def _control_at(self, times: Tensor, states: Tensor) -> Tensor:
        """The control in any interval, and at the very end."""
        knots = self._knots()
        inner = torch.where(times == knots[-1], knots[-1] - 1e-6 * (knots[-1] - knots[-2]), times)
        control = by_interval(knots, inner, 1, lambda j, t: self._control(j, t, states))
        return control * (times < knots[-1])[..., None] if self._lands_on_points else control

    def _steer(self, flow: Flow, t: Time, y: Tensor) -> Tensor | None:
        if self._groups:
            raise ValueError("This model has groups, so solve one of them: model.for_group(group).")
        j, time = locate(self.times, t, "the snapshots")
        if j + 1 == len(self.times):
            return None if self._lands_on_points else self.control(at_time(flow, t, time), y)
        return self._control(j, at_time(flow, t, time), self._rows(y)).reshape(*y.shape[:-1], -1).to(y)

    def _stops(self) -> Sequence[float]:
        return sorted({*self.times, *self.system.breakpoints})

    def _pins(self) -> Sequence[float]:
        return self.times if self._lands_on_points else ()

    def _approach(self, y: Tensor, start: float, end: float, generator: Generator | None) -> Tensor:
        return self.push(y, [start, end], generator=generator)[1]

    def density(self, ts: Times, grid: Any, n: int = 200_000, *, generator: Generator | None = None) -> Tensor:
        """Values `(len(ts), *grid)` of the density of the features, from `n` paths binned linearly.

        `grid` is one increasing axis, or a list with one for each feature. Mass outside it is not counted.
        """
        self._knots()
        axes = grids.axes(grid, self._dim)
        return torch.stack([grids.binned(cloud.flatten(1), axes) for cloud in self.sample(ts, n, generator=generator)])
