"""From snapshots to a fit: what is the same for every solver."""

import copy
import math
from collections.abc import Callable

import torch

from torchbridge._autocast import without_autocast
from torchbridge._devices import precise
from torchbridge._progress import track
from torchbridge.data import circles, groups
from torchbridge.data.contents import Provenance
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.data.unwrapping import unwrapped
from torchbridge.solvers.fit import Fit, Outline
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.single import SingleLaw
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.rows import KeptRows
from torchbridge.systems.frames import Frame
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem


class Draft:
    """Holds snapshots that were checked against a system, and lack only their laws to be a fit.

    `data` is flat, beside the system, and without weightless points. Under a basis, `data` and the
    timelines are of the modes, so no law knows of it. The rows are kept, as given, if they have
    labels or if `keeps_rows`. With `partial`, the data is only the beginning of a stream, so a
    group that it lacks is still to come.
    """

    def __init__(
        self, system: LinearSystem, data: Snapshots, keeps_rows: bool = False, partial: bool = False
    ) -> None:
        _check_shapes(system, check_snapshots(data))
        self._system = system
        system, frame = in_modes(system)
        _check_fields(frame, data)
        data = unwrapped(data)
        times = tuple(data.times.tolist())
        schema = data.schema
        device = system.current_flow().like.device
        with torch.no_grad():
            system.current_flow().check_controllable(times[0], times[-1])
        before = data.provenance or Provenance({}, {})
        whole = before.whole
        if whole is None and not before.part:
            data = whole = data.numbered()
        kept = whole is not None and not schema.noise and (keeps_rows or schema.labels)
        self.rows = KeptRows.of(whole, device) if kept else None
        shares = groups.shares(data)
        self.outline = Outline(
            times, schema, data.points[0].dtype, dict(before.constants), list(before.counts), shares
        )
        self.report: Report = copy.deepcopy(before.report)
        self.timeline = Timeline(system, times, data.dim, schema.noise)
        if device.type != "cpu":
            data = data.changed(
                points=[x.to(device) for x in data.points],
                weights=[w.to(device) for w in data.weights],
            )
        self.data = data.flattened().subsample(max(map(len, data.points)))
        if not frame.is_plain:
            frame = frame.detached()
            modes = [frame.to_modes(precise(x), t) for x, t in zip(self.data.points, times)]
            self.data = self.data.changed(points=modes)
        self.timelines = [] if schema.groups else [self.timeline]
        for code in range(len(schema.groups)):
            seen = tuple(t for t, own in zip(times, shares) if partial or own[code])
            self.timelines.append(self.timeline._replace(times=seen))
        self._note_missing_groups()
        if schema.periods:
            middles = [self._middles(code) for code in range(len(self.timelines))]
            self.outline = self.outline._replace(middles=middles)

    def _middles(self, code: int) -> list[list[float]]:
        data = self.data
        if data.schema.groups:
            rows = groups.members(data, code)
        else:
            rows = [torch.arange(len(x)) for x in data.points]
        clouds = [(time, x[mine]) for time, x, mine in zip(self.outline.times, data.points, rows)]
        return [[time, *circles.middles(x, data.schema.periods)] for time, x in clouds if len(x)]

    def _note_missing_groups(self) -> None:
        schema = self.outline.schema
        show = schema.clock.show
        notes = []
        for name, timeline in zip(schema.groups, self.timelines):
            own = timeline.times
            missing = [show(time) for time in self.outline.times if time not in own]
            if not missing or (not own and name == schema.common):
                continue
            fate = "It has no paths"
            if len(own) > 1:
                fate = f"It is followed from {show(own[0])} to {show(own[-1])}"
            notes.append(f"The group {name!r} is missing at {', '.join(missing)}. {fate}.")
        if notes:
            self.report["notes"] = [*self.report.get("notes", []), *notes]
        if all(len(timeline.times) < 2 for timeline in self.timelines):
            raise ValueError(
                "No group is in two snapshots, so there is nothing to couple. If the rows of one"
                " group are the start of the others, name it with common= (--common)."
            )

    @property
    def followed(self) -> list[int]:
        """The codes of the groups that are in two snapshots or more."""
        return [code for code, timeline in enumerate(self.timelines) if len(timeline.times) > 1]

    def part(self, code: int) -> Snapshots:
        """Return the snapshots of a group that is in two or more."""
        part = self.data.of_group(code) if self.outline.schema.groups else self.data
        assert part is not None
        return part

    def _single(self, code: int) -> Law | None:
        timeline = self.timelines[code]
        data = self.data
        if not timeline.times:
            return None
        k = self.outline.times.index(timeline.times[0])
        rows = groups.members(data, code)[k]
        return SingleLaw(timeline, [data.points[k][rows]], [data.weights[k][rows]])

    @without_autocast()
    def finished(self, solve: Callable[[int, Timeline], Law], progress: bool = False) -> Fit:
        """Return the fit, with `solve(code, timeline)` as the law of each group."""
        names = self.outline.schema.groups
        timelines = track(
            list(enumerate(self.timelines)), "Coupling groups", progress and bool(names)
        )
        laws = [
            solve(code, timeline) if len(timeline.times) > 1 else self._single(code)
            for code, timeline in timelines
        ]
        reports = [{} if law is None else law.report for law in laws]
        report = self.report if names else self.report | reports[0]
        if names and any(reports):
            converged = all(own.get("converged", True) for own in reports)
            by_name = dict(zip(map(str, names), reports))
            report = report | {"groups": by_name, "converged": converged}
        fit = Fit(self.outline, laws, self.rows, report)
        fit.check_system(self._system)
        return fit


def _check_fields(frame: Frame, data: Snapshots) -> None:
    if frame.basis is None:
        return
    shape = frame.basis.shape
    if data.dim % math.prod(shape):
        raise ValueError(
            f"The snapshots have {data.dim} features, which are not whole fields of the system's"
            f" basis, whose shape is {shape}."
        )
    if data.schema.periods:
        raise ValueError("A basis mixes the columns, so none of them can have a period.")


def _check_shapes(system: LinearSystem, data: Snapshots) -> None:
    own = system.state_layout()
    shape = data.schema.shape
    if data.dim > system.state_dim:
        raise ValueError(
            f"The snapshots have {data.dim} features, but the system has only {system.state_dim}"
            f" states. Build it with dim={shape or data.dim}."
        )
    if shape and not own.is_flat and shape != own.shape_of(data.dim):
        raise ValueError(
            f"The points have the shape {shape}, but the system was built for {own.shape}."
        )
