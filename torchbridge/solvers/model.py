"""The interface that every solver shares: it checks arguments, picks laws and shapes results."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives, _devices, _limits
from torchbridge._checks import Time, Times
from torchbridge._devices import precise
from torchbridge._layout import Layout
from torchbridge.bridges.paths import interval_of
from torchbridge.data import circles, grids
from torchbridge.data.clock import SPELLED
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import closed_forms, forecasts, saving
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.fit import Fit, layout_of
from torchbridge.solvers.groups import Members
from torchbridge.solvers.laws.densities import Density
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.lineage import Lineage
from torchbridge.solvers.rows import from_rows
from torchbridge.storage.descriptions import Record
from torchbridge.storage.settings import Settings
from torchbridge.storage.stored import Stored
from torchbridge.systems.frames import Frame, frame_of
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.sde import LinearSDE, at_time, locate
from torchbridge.systems.transition_kernel import TransitionKernel

if TYPE_CHECKING:
    import pandas as pd


@saving.with_hooks
class Model(LinearSDE, Stored):
    """A Schrödinger bridge through snapshots; a module and a torchsde SDE.

    Snapshots with fewer features than the system has states are positions, and the rest of the
    state is hidden. States have the shape of the system, or else of the data; the torchsde methods
    take them flat.

    Attributes:
        system: The reference process.
        times: The times of the snapshots.
        report: Plain data about the fit: convergence and, after `tb.interpolate`, what was chosen
            and why.
    """

    # The class of the solver's laws.
    _law_type: ClassVar[type[Law] | None] = None

    def __init__(
        self, system: LinearSystem | None = None, settings: Settings | None = None
    ) -> None:
        super().__init__()
        if system is not None:
            self.system = check_system(system)
            self._set_sde_type(system.sde_type)
        self.settings = settings or Settings()
        self.fitted: Fit | None
        self.add_module("fitted", None)
        self.register_load_state_dict_post_hook(saving.sign)

    def fit(
        self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False
    ) -> Self:
        """Fit the snapshots and return the model. A refused or interrupted fit changes nothing."""
        draft = self._draft(data)
        own_bar = progress and not data.schema.groups
        self.fitted = draft.finished(
            lambda code, timeline: self._solve(timeline, draft.part(code), generator, own_bar),
            progress,
        )
        return self

    def _draft(self, data: Snapshots) -> Draft:
        return Draft(self.system, data)

    def _solve(
        self, timeline: Timeline, data: Snapshots, generator: Generator | None, progress: bool
    ) -> Law:
        """Return one population's law. Its snapshots are flat, without groups or zero weights."""
        raise NotImplementedError

    def _fit(self) -> Fit:
        if self.fitted is None:
            raise ValueError(
                f"This {type(self).__name__} has not been fitted; call fit(data) first."
            )
        return self.fitted

    def _checked_fit(self) -> Fit:
        fit = self._fit()
        fit.check_system(self.system)
        return fit

    def _knots(self) -> Tensor:
        return self._kernel().time(list(self._checked_fit().outline.times))

    @property
    def times(self) -> tuple[float, ...]:
        return () if self.fitted is None else self.fitted.outline.times

    @property
    def report(self) -> Report:
        return {} if self.fitted is None else self.fitted.report

    @report.setter
    def report(self, report: Report) -> None:
        self._fit().report = report

    @property
    def data_schema(self) -> Schema:
        """The names and the spelling of times of the data that was fitted."""
        return self._fit().outline.schema

    @property
    def has_growth(self) -> bool:
        return False

    def state_layout(self) -> Layout:
        """Return the system's layout, or else that of the data."""
        if self.fitted is None:
            return self.system.state_layout()
        return layout_of(self.system, self.fitted.outline.schema)

    def checked_times(self, ts: Times, increasing: bool) -> Tensor:
        """Return times, spelled or not, as float64 inside the range of the snapshots."""
        knots = self._knots()
        times = _checks.grid(_parsed(ts, self.data_schema), increasing=increasing)
        return _checks.within(times, knots, "the snapshots")

    # Paths.

    def sample(
        self,
        ts: Times,
        n: int = 1000,
        *,
        state: bool = False,
        group: object = None,
        rows: object = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """Draw `n` joint paths `(len(ts), n, d)` in the data's units.

        A model of `Snapshots.from_noise` generates them from fresh noise. Any other starts them
        from the snapshot at or before the earliest time, so at that snapshot's own time it returns
        the data.

        Args:
            ts: Times, in any order.
            n: The number of paths.
            state: Add the hidden components.
            group: One group, or one for each path. By default every time has all groups in their
                proportions then, so where those change, some paths are replaced by those of another
                group.
            rows: Names of rows of that snapshot, or a mask over it. Paths start from them in turn.
            generator: The source of the noise.
        """
        fit = self._fit()
        times = self.checked_times(ts, increasing=False)
        n = _checks.count(n, "n")
        first, last = interval_of(self._knots(), torch.stack(times.aminmax())).tolist()
        size = 2 * (len(times) + last - first + 2) * n * self.system.state_dim
        _limits.check_values(size, "The paths", "Ask for fewer samples.")
        groups = fit.groups
        frame = self._frame()
        if rows is not None:
            paths = from_rows(groups, fit.kept_rows(), frame, rows, group, times, n, generator)
        elif group is None:
            paths = groups.sample(groups.drawn(times, n, generator), times, n, generator)
        else:
            paths = groups.sample(groups.codes(group, (n,)), times, n, generator)
        if not state:
            paths = paths[..., : fit.dim]
        paths = frame.from_modes(paths, times[:, None]).to(fit.outline.dtype).contiguous()
        return self.state_layout().shaped(fit.finished(paths))

    def push(
        self, x: Tensor, ts: Times, *, group: object = None, generator: Generator | None = None
    ) -> Tensor:
        """Draw paths of full states `(len(ts), *batch, n)` from new points `x`, given at `ts[0]`.

        `x` may be positions alone. At the start of a generative model the hidden components then
        come from the prior; elsewhere, from the model's own states near each position. `group` is
        one group, or one for each point.
        """
        times = self.checked_times(ts, increasing=True)
        return self._carry(
            x, times, group, generator, lambda law, x: law.onward(x, times[0], times, generator)
        )

    def pull(
        self, x: Tensor, ts: Times, *, group: object = None, generator: Generator | None = None
    ) -> Tensor:
        """Draw paths back in time from `x` at `ts[0]`, for decreasing `ts`; otherwise as `push`."""
        times = self.checked_times(ts, increasing=False)
        if not (times.diff() < 0).all():
            raise ValueError("ts must be strictly decreasing, since pull runs back in time.")
        return self._carry(
            x, times, group, generator, lambda law, x: law.backward(x, times, generator)
        )

    def _carry(
        self,
        x: Tensor,
        times: Tensor,
        group: object,
        generator: Generator | None,
        move: Callable[[Law, Tensor], Tensor],
    ) -> Tensor:
        """Return `move(law, states)` for a user's points at `times[0]`, in their form."""
        fit = self._fit()
        n = self.system.state_dim
        x, layout = self.state_layout().take(x, "x", n, fit.dim)
        if not x.numel():
            return layout.shaped(x.new_empty(len(times), *x.shape[:-1], n))
        codes = fit.groups.codes(group, x.shape[:-1])
        flat = self._inward(_rows(x), times[0], codes)
        paths = fit.groups.each(
            codes,
            times,
            lambda law, rows: move(law, law.completed(flat[rows], times[0], generator)),
        )
        paths = self._frame().from_modes(paths, times[:, None])
        return layout.shaped(fit.wrapped(paths.reshape(len(times), *x.shape[:-1], n).to(x)))

    def _inward(self, rows: Tensor, times: Tensor, codes: Tensor | None) -> Tensor:
        """Return a user's rows as the laws have them: unwrapped, or in the modes of a basis."""
        return self._frame().to_modes(self._fit().unwrapped(rows, times, codes), times)

    def forecast(
        self,
        ts: Times,
        n: int = 1000,
        *,
        x: Tensor | None = None,
        group: object = None,
        generator: Generator | None = None,
    ) -> Tensor:
        """Draw `n` paths `(len(ts), n, d)` past the last snapshot.

        They are widened by the errors that such forecasts made in tests. The way to forecast is
        chosen on first use, by hiding the last snapshots, and `report["forecast"]` describes it. If
        nothing beats repeating the last snapshot, that is what it does, with a warning. It also
        warns if it leaves the data. With growth, paths are replaced as they die, as in `sample`;
        those from `x` follow single lineages.

        Args:
            ts: Times at or after the last snapshot, in any order.
            n: The number of paths.
            x: Points at the last time to carry on, in place of `n` drawn from the last snapshot.
            group: As in `sample`.
            generator: The source of the noise.
        """
        fit = self._fit()
        last = self._knots()[-1:]
        groups = fit.groups
        times = _checks.grid(_parsed(ts, self.data_schema), increasing=False).double()
        _derivatives.constant(times, "the times of a forecast")
        if self.data_schema.noise:
            raise ValueError("A generative model has no past to forecast from.")
        if times.min() < self.times[-1] - 1e-6 * (self.times[-1] - self.times[0]):
            raise ValueError(
                f"A forecast starts at the last snapshot, {self.times[-1]:.12g}; before that, use"
                " sample."
            )
        whole = x is None
        if x is None:
            drawn = groups.drawn(last, _checks.count(n, "n"), generator) if group is None else None
            if drawn is not None:
                group = [groups.names[code] for code in drawn[0].tolist()]
            x = self.sample(last, n, group=group, generator=generator)[0]
        x, layout = self.state_layout().take(x, "x", fit.dim)
        _limits.check_values(4 * len(times) * x.numel(), "The paths", "Ask for fewer samples.")
        codes = groups.codes(group, x.shape[:-1])
        times = times.clamp_min(self.times[-1])
        starts = self._inward(x.reshape(-1, fit.dim), last[0], codes)
        paths = forecasts.forecast(fit, self._frame(), starts, codes, times, whole, generator)
        paths = self._frame().from_modes(paths, times[:, None])
        return layout.shaped(fit.finished(paths).reshape(len(times), *x.shape))

    # Densities.

    def log_density(self, t: Time, x: Tensor, *, group: object = None) -> Tensor:
        """Return the exact, differentiable log-density `(*batch,)` at features or full states.

        `t` is one time, or one for each point. The density is that of `group`, or else of the whole
        population. `NeuralBridge` has none. Nor is there one where a model is made of points: on
        any snapshot of `SinkhornBridge`, and on the first of `MixtureBridge`.
        """
        return self._closed_form(closed_forms.log_density, t, x, group)[0][..., 0]

    def score(self, t: Time, x: Tensor, *, group: object = None) -> Tensor:
        """Return the gradient of `log_density` in `x`."""
        with torch.inference_mode(False), torch.set_grad_enabled(torch.is_grad_enabled()):
            found, layout = self._closed_form(closed_forms.score, t, x, group)
        return layout.shaped(found)

    def _closed_form(
        self, what: Callable[[Density, Tensor], Tensor], t: Time, x: Tensor, group: object
    ) -> tuple[Tensor, Layout]:
        fit = self._fit()
        if isinstance(t, SPELLED):
            t = _parsed([t], self.data_schema)[0]
        times = _checks.within(t, self._knots(), "the snapshots")
        x, layout = self.state_layout().take(x, "x", self.system.state_dim, fit.dim)
        batch = _checks.batch_shape(t=times.shape, x=x.shape[:-1])
        if not batch.numel():
            return x.new_empty(*batch, x.shape[-1]), layout
        rows = _rows(x.expand(*batch, -1)).clone()
        times = _for_each_row(times, batch)
        codes = None if group is None else fit.groups.codes(group, batch)
        frame = self._frame()
        found = closed_forms.evaluated(fit, what, times, frame.to_modes(rows, times), codes)
        if what is closed_forms.score:
            found = frame.from_modes(found, times)
        return found.reshape(*batch, -1).to(x), layout

    def density(
        self, ts: Times, grid: Any, n: int = 200_000, *, generator: Generator | None = None
    ) -> Tensor:
        """Return values `(len(ts), *grid)` of the density of the features.

        They are exact where there is a closed form that the grid resolves and that costs no more
        than `n` paths. Otherwise those paths are binned linearly. `grid` is one increasing axis, or
        a list with one for each feature. Mass outside it is not counted.
        """
        fit = self._fit()
        times = self.checked_times(ts, increasing=False)
        n = _checks.count(n, "n")
        axes = grids.axes(grid, fit.dim)
        found = [
            closed_forms.on_grid(fit, t, axes, n) if self._frame().is_plain else None for t in times
        ]
        left = [k for k, values in enumerate(found) if values is None]
        values = {k: x.to(fit.outline.dtype) for k, x in enumerate(found) if x is not None}
        if left:
            for k, cloud in zip(left, self.sample(times[left], n, generator=generator)):
                values[k] = grids.binned(cloud.flatten(1), axes)
        return torch.stack([values[k] for k in range(len(times))])

    # The control, and the torchsde methods.

    def control(self, t: Time, x: Tensor, *, group: object = None) -> Tensor:
        """Return the control `(*batch, m)` at full states `x`, for one time or one for each."""
        groups = self._fit().groups
        knots = self._knots()
        x, layout = self.state_layout().take(x, "x, a full state,", self.system.state_dim)
        times = _checks.within(t, knots, "the snapshots")
        batch = _checks.batch_shape(t=times.shape, x=x.shape[:-1])
        if not batch.numel():
            return layout.shaped(x.new_empty(*batch, self.system.noise_dim))
        states = _rows(x.expand(*batch, -1))
        times = _for_each_row(times, batch)
        codes = groups.codes(group, batch)
        states = self._inward(states, times, codes)

        def of_group(law: Law, rows: Members) -> Tensor:
            return law.control_at(times[rows] if times.ndim else times, states[rows])

        controls = self._frame().from_modes(groups.each(codes, times, of_group), times)
        return layout.shaped(controls.reshape(*batch, -1).to(x))

    def current_flow(self) -> TransitionKernel:
        return self.system.current_flow()

    def _kernel(self) -> TransitionKernel:
        return in_modes(self.system)[0].current_flow()

    def _frame(self) -> Frame:
        """Fitted modes do not follow the velocity, so a gradient in it would move the data."""
        frame = frame_of(self.system)
        if frame.velocity is None or self.fitted is None or self.fitted.follows_system:
            return frame
        return frame.detached()

    def _steer(self, kernel: TransitionKernel, t: Time, y: Tensor) -> Tensor | None:
        law = self._checked_fit().only_law()
        j, time = locate(self.times, t, "the snapshots")
        is_last = j + 1 == len(self.times)
        if is_last and law.has_hard_pins:
            return None
        now = at_time(kernel, t, time)
        rows = self._fit().unwrapped(_rows(y), now, None)
        control = law.control_at(now, rows) if is_last else law.control(j, now, rows)
        return control.reshape(*y.shape[:-1], -1).to(y)

    def _stops(self) -> Sequence[float]:
        return sorted({*self.times, *self.system.breakpoints})

    def _pins(self) -> Sequence[float]:
        return self.times if self._fit().only_law().has_hard_pins else ()

    def _approach(self, y: Tensor, start: float, end: float, generator: Generator | None) -> Tensor:
        landed = self.push(y, [start, end], generator=generator)[1]
        periods = self.data_schema.periods
        return circles.wrapped(landed, periods, y[..., [circle.column for circle in periods]])

    # Groups and rows.

    def for_group(self, group: object) -> Self:
        """Return the model of one group alone, for torchsde and whatever else takes no `group`."""
        fit = self._fit()
        alone = copy.copy(self)
        codes = fit.groups.codes(group, ())
        if codes is None:
            raise ValueError("This model has no groups to choose among.")
        vars(alone).update(
            {name: x.copy() for name, x in vars(self).items() if isinstance(x, dict)}
        )
        alone.fitted = fit.of_group(int(codes))
        return alone

    def group_shares(self, first: float, last: float) -> dict[Hashable, float]:
        """Return the groups followed from `first` to `last`, with their shares at `first`."""
        groups = self._fit().groups
        return {groups.names[code]: share for code, share in groups.followed(first, last).items()}

    def kept_rows(self) -> Snapshots:
        """Return every row of the data, with its name, label and group."""
        return self._fit().kept_rows()

    def plan(self, s: object, t: object) -> Tensor:
        """Return the coupling `(N_s, N_t)` of the rows at the times `s` and `t`, in float64.

        It sums to 1, and its marginals are the snapshots' weights. With growth, the earlier one's
        is each row's share of the descendants. With groups, each has its share of the earlier
        snapshot, or with growth of the later one.
        """
        lineage = Lineage(self.system, self._checked_fit())
        return lineage.plan(*map(self.kept_rows().place_of, (s, t)))

    def fates(self, s: object, t: object) -> "pd.DataFrame":
        """Return a DataFrame of the rows at the time `s`, by name, against the labels at `t`.

        An entry is the share of that row's descendants that have the label, or of its ancestors if
        `t` is earlier. The time taken is linear in the rows. A row whose group is missing at `t`
        gets NaN, with a warning.
        """
        if not self.data_schema.labels:
            raise ValueError("Fates need labels: give Snapshots labels=, or the command --label.")
        lineage = Lineage(self.system, self._checked_fit())
        return lineage.fates(*map(self.kept_rows().place_of, (s, t)))

    def growth(self, t: object) -> Tensor:
        """Return each row's log growth per unit of time `(N,)`, from `t` to the next snapshot.

        Rows of the last snapshot get their ancestors' rate. Without `sizes`, rates are relative:
        the population, or each group, as a whole keeps its size.
        """
        if not self.has_growth:
            raise ValueError(
                "This model was fitted without growth; use SinkhornBridge or interpolate with"
                " growth=True."
            )
        return Lineage(self.system, self._checked_fit()).growth(self.kept_rows().place_of(t))

    # Devices and storage.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The system and the fit keep their precision. A dtype is for networks and results."""
        here = self.system.get_buffer("_place").device
        fit = self.fitted
        dtype = _devices.target_of(fn, here)[1]
        if fit is not None and dtype is not None:
            fit.outline = fit.outline._replace(dtype=dtype)
        return super()._apply(_devices.sparing(fn, here, self._exact_tensors()), recurse)

    def _exact_tensors(self) -> Iterable[Tensor]:
        return [*self.buffers(), *self.parameters()]

    def _check_whole(self) -> None:
        self._checked_fit()

    def _description(self) -> Record:
        return super()._description() | {"sde_type": self.sde_type} | saving.describe(self.fitted)

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        super()._restore(description, state)
        self._set_sde_type(description["sde_type"])
        law_of = self._restored_law
        self.fitted = saving.restore(self.system, description, state, law_of, self.fitted)

    def _restored_law(
        self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]
    ) -> Law:
        arguments = saving.law_arguments(timeline, facts, state)
        return saving.law_of_type(self._law_type, self, timeline, arguments)


def _rows(x: Tensor) -> Tensor:
    """Return a user's states as float64 rows."""
    return precise(x).reshape(-1, x.shape[-1])


def _for_each_row(times: Tensor, batch: torch.Size) -> Tensor:
    """One time stays one."""
    return times.expand(batch).flatten() if times.ndim else times


def _parsed(ts: Any, schema: Schema) -> Any:
    """Read any times that are spelled as numbers."""
    if isinstance(ts, Tensor | str) or not isinstance(ts, Iterable) or getattr(ts, "ndim", 1) != 1:
        return ts
    if not isinstance(ts, list | tuple) and not any(isinstance(t, SPELLED) for t in ts):
        return ts
    return [t if isinstance(t, Tensor) else schema.clock.parse(t) for t in ts]
