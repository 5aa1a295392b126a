"""The interface that every solver shares.

A solver says how to start at a snapshot, where a state lands at the next one, and what the control is. Paths in
between, the torchsde methods, densities and storage follow from that, for any system.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits, _random
from torchbridge._checks import Time, Times
from torchbridge._files import PathLike
from torchbridge.bridges.conditioned import by_interval
from torchbridge.bridges.paths import fill, interval_of
from torchbridge.data import grids
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.storage import archive
from torchbridge.storage.classes import describe_system
from torchbridge.systems.flow import Flow
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.sde import LinearSDE, locate

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


def each_time(function: Callable[[Tensor, Tensor], Tensor], t: Tensor, x: Tensor) -> Tensor:
    """Apply a function of one time and states `(N, n)` when each state may have its own time."""
    if t.ndim == 0:
        return function(t, x)
    order = t.argsort(stable=True)
    times, counts = t[order].unique_consecutive(return_counts=True)
    return torch.cat(list(map(function, times, x[order].split(counts.tolist()))))[order.argsort()]


class Model(LinearSDE):
    """A Schrödinger bridge through snapshots; a module and a torchsde SDE.

    Snapshots with fewer features than the system has states are positions, and the rest of the state is hidden.

    Attributes:
        system: The reference process.
        times: The times of the snapshots.
        report: Plain data about the fit: convergence and, after `tb.interpolate`, what was chosen and why.
    """

    _method: ClassVar[str]

    @property
    def _lands_on_points(self) -> bool:
        """Whether paths end on a set of no volume, so that the feedback is unbounded there."""
        return False

    def _setup(self, system: LinearSystem, **settings: Any) -> None:
        self.system = check_system(system)
        self._set_sde_type(system.sde_type)
        self._settings = settings
        self.times: tuple[float, ...] = ()
        self._constants: dict[int, float] = {}
        self.report: dict[str, Any] = {}

    def _adopt(self, data: Snapshots) -> Snapshots:
        """Check the data against the system and take on its description. Returns it without weightless points."""
        if check_snapshots(data).dim > self.system.state_dim:
            raise ValueError(
                f"The snapshots have {data.dim} features, but the system has only {self.system.state_dim} states."
                f" Build it with dim={data.dim}."
            )
        self._describe(data.times.tolist(), data.schema, data.points[0].dtype)
        if data.provenance is not None:
            self._constants, self.report = dict(data.provenance.constants), dict(data.provenance.report)
        return data.subsample(max(map(len, data.points)))

    def _describe(self, times: Sequence[float], schema: Schema, dtype: torch.dtype) -> None:
        with torch.no_grad():
            self._flow().check_controllable(times[0], times[-1])
        self.times, self._schema, self._data_dtype = tuple(times), schema, dtype
        self._dim = len(schema.columns)
        self._constants = {}
        self.report = {}

    def _keep(self, name: str, tensors: Sequence[Tensor]) -> None:
        """Hold one fitted tensor for each snapshot or interval, as buffers."""
        for stale in [key for key in self._buffers if key.rpartition("_")[0] == name]:
            del self._buffers[stale]
        for j, tensor in enumerate(tensors):
            self.register_buffer(f"{name}_{j}", tensor.contiguous())

    def _kept(self, name: str, j: int) -> Tensor:
        return self.get_buffer(f"{name}_{j}").double()

    @property
    def data_schema(self) -> Schema:
        """The names and the spelling of times of the data that was fitted."""
        self._knots()
        return self._schema

    def restore_fit(self, record: dict[str, Any], state: dict[str, Tensor]) -> None:
        """Become the saved model with this record and these tensors, which leave out the system's."""
        self._set_sde_type(record["sde_type"])
        self._describe(record["times"], Schema.from_record(record["schema"]), _DTYPES[record["dtype"]])
        self._constants, self.report = dict(record["constants"]), dict(record["report"])
        self._restore(state)

    def _restore(self, state: dict[str, Tensor]) -> None:
        """Take back the tensors of a saved model, which has been described already."""
        for name, tensor in state.items():
            self.register_buffer(name, tensor)

    def _start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        """`n` full states at snapshot `j`, in float64: by default, from the points that were kept."""
        return self._kept("points", j)[_random.resample(self._kept("masses", j), n, generator)]

    def _land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        """Draw the states at snapshot `j + 1`, given the states `x` `(N, n)` at the one time `t` before it."""
        raise NotImplementedError

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        """The control in interval `j`, at float64 states `(N, n)` and at one time or `(N,)` times before its end."""
        raise NotImplementedError

    def _flow(self) -> Flow:
        return self.system.current_flow()

    def _knots(self) -> Tensor:
        if not self.times:
            raise ValueError(f"This {type(self).__name__} has not been fitted; call fit(data) first.")
        return self._flow().time(list(self.times))

    def checked_times(self, ts: Any, increasing: bool) -> Tensor:
        """Times, spelled or not, as float64 inside the range of the snapshots."""
        knots = self._knots()
        if isinstance(ts, list | tuple):
            ts = [t if isinstance(t, Tensor) else self._schema.clock.parse(t) for t in ts]
        return _checks.within(_checks.grid(ts, increasing=increasing), knots, "the snapshots")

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

    def sample(self, ts: Times, n: int = 1000, *, state: bool = False, generator: Generator | None = None) -> Tensor:
        """`n` joint paths `(len(ts), n, d)` in the data's units. `state=True` adds the hidden components."""
        times, n = self.checked_times(ts, increasing=False), _checks.count(n, "n")
        stops = int(interval_of(self._knots(), times).aminmax().max - interval_of(self._knots(), times.min())) + 2
        _limits.check_values(
            2 * (len(times) + stops) * n * self.system.state_dim, "The paths", "Ask for fewer samples."
        )
        paths = self._paths(times, n, generator)
        paths = (paths if state else paths[..., : self._dim]).to(self._data_dtype).contiguous()
        for index, value in self._constants.items():
            paths[..., index] = value
        return paths

    def push(self, x: Tensor, ts: Times, *, generator: Generator | None = None) -> Tensor:
        """Paths `(len(ts), *batch, n)` from new full states `x` `(*batch, n)`, given at `ts[0]`."""
        times, x = self.checked_times(ts, increasing=True), _checks.states(x, "x, a full state,", self.system.state_dim)
        if not x.numel():
            return x.expand(len(times), *x.shape)
        paths = self._onward(x.double().reshape(-1, x.shape[-1]), times[0], times, generator)
        return paths.reshape(len(times), *x.shape).to(x.dtype)

    def control(self, t: Time, x: Tensor) -> Tensor:
        """The control `(*batch, m)` at full states `x`, for one time or one time for each state."""
        knots, x = self._knots(), _checks.states(x, "x, a full state,", self.system.state_dim)
        times = _checks.within(t, knots, "the snapshots")
        batch = _checks.batch_shape(t=times.shape, x=x.shape[:-1])
        if not batch.numel():
            return x.new_empty(*batch, self.system.noise_dim)
        states = x.double().expand(*batch, -1).reshape(-1, x.shape[-1])
        times = times.expand(batch).flatten() if times.ndim else times
        inner = times.clamp_max(knots[-1] - 1e-6 * (knots[-1] - knots[-2]))
        control = by_interval(
            knots, inner.where(times == knots[-1], times), 1, lambda j, t: self._control(j, t, states)
        )
        if self._lands_on_points:
            control = control * (times < knots[-1])[..., None]
        return control.reshape(*batch, -1).to(x.dtype)

    def _steer(self, flow: Flow, t: Time, y: Tensor) -> Tensor | None:
        self._knots()
        j, time = locate(self.times, t, "the snapshots")
        if j + 1 == len(self.times):
            return None if self._lands_on_points else self.control(time, y)
        return self._control(j, flow.time(time), y.double().reshape(-1, y.shape[-1])).reshape(*y.shape[:-1], -1).to(y)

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
        return torch.stack([grids.binned(cloud, axes) for cloud in self.sample(ts, n, generator=generator)])

    def _record(self) -> dict[str, Any]:
        """All but the tensors, as plain data."""
        return {
            "method": self._method,
            "settings": self._settings,
            "system": describe_system(self.system),
            "sde_type": self.sde_type,
            "times": self._knots().tolist(),
            "schema": self._schema.record(),
            "dtype": str(self._data_dtype).removeprefix("torch."),
            "constants": self._constants,
            "report": self.report,
        }

    def save(self, path: PathLike) -> None:
        """Write the fitted model, atomically, for `tb.load`. An existing file is replaced."""
        archive.write(path, self._record(), self.state_dict())
