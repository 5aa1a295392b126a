"""From one population's snapshots to the law that couples their points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Generator

from torchbridge import _limits
from torchbridge._progress import track
from torchbridge.coupling import recouple
from torchbridge.coupling.positions import PositionLaw
from torchbridge.coupling.product_grid import MOST_AXES, ProductGrid
from torchbridge.coupling.separable_plan import separable_sinkhorn
from torchbridge.coupling.sinkhorn_plan import Plan, sinkhorn
from torchbridge.data.clouds import is_even
from torchbridge.data.snapshots import Snapshots
from torchbridge.linalg.blocks import apply
from torchbridge.solvers import lifting
from torchbridge.solvers.laws import growing, separable
from torchbridge.solvers.laws.coupled import CoupledLaw, Limits, PathLaw, PointLaw, whiten
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.storage.settings import Settings
from torchbridge.systems.frames import frame_of
from torchbridge.systems.linear import LinearSystem


@dataclass(frozen=True)
class SinkhornSettings(Settings):
    """The settings of a Sinkhorn solve, as `SinkhornBridge` takes them."""

    tolerance: float = 1e-3
    max_iterations: int = 5000
    paths: int | None = None
    sweeps: int | None = None
    growth: bool | float = False

    @property
    def limits(self) -> Limits:
        return Limits(self.tolerance, self.max_iterations)

    def structural(self) -> Sequence[str]:
        return ("growth",)


@torch.no_grad()
def couple(
    timeline: Timeline,
    data: Snapshots,
    settings: SinkhornSettings,
    generator: Generator | None,
    progress: bool,
) -> CoupledLaw:
    is_huge = max(map(len, data.points)) > _limits.MOST_COUPLED
    if is_huge and (settings.growth or not is_separable(timeline.system, data)):
        lifting.check_couplable(data)
    data = data.changed(points=[x.double() for x in data.points])
    grown: list[growing.Grown] = []
    trends: list[float] = []
    report: Report = {}
    if settings.growth:
        grown, trends, report = _grow(timeline, data, settings, progress)
    if timeline.hides_states:
        law, solved = _joint_paths(timeline, data, settings, grown, trends, generator, progress)
        converged = solved["converged"] and report.get("converged", True)
        law.report = report | solved | {"converged": converged}
        return law
    potentials = [gap.link.g for gap in grown]
    if not grown:
        gaps = track(range(len(data) - 1), "Coupling snapshots", progress)
        plans = [_plan(timeline, data, j, settings.limits) for j in gaps]
        potentials = [plan.log_weights for plan in plans]
        report = lifting.convergence(plans, settings.tolerance)
    places = [tags.places for tags in data.tags]
    gains = [gap.gains for gap in grown]
    chain = PointLaw(timeline, data.points, data.weights, potentials, places, gains, trends)
    chain.report = report
    return chain


def _plan(timeline: Timeline, data: Snapshots, j: int, limits: Limits) -> Plan:
    x, y = data.points[j : j + 2]
    mass_x, mass_y = data.weights[j : j + 2]
    grids = None if data.schema.periods else separable.whitened_grids(timeline, j, x, y)
    if grids is not None:
        return separable_sinkhorn(*grids, mass_x, mass_y, *limits)
    a, b = whiten(timeline, j, timeline.knots[j], x, y)
    return sinkhorn(a, b, mass_x, mass_y, *limits)


@torch.no_grad()
def is_separable(system: LinearSystem, data: Snapshots) -> bool:
    """Return whether these flat snapshots lie on grids that the system couples axis by axis."""
    if data.schema.periods or not 1 < data.dim == system.state_dim <= MOST_AXES:
        return False
    if not frame_of(system).is_plain:
        return False
    parts = [data.of_group(code) for code in range(len(data.schema.groups))] or [data]
    for part in filter(None, parts):
        timeline = Timeline(system, tuple(part.times.tolist()), part.dim, part.schema.noise)
        if any(separable.by_axis(timeline, *gap) is None for gap in pairwise(timeline.knots)):
            return False
        clouds = (x[mass > 0] for x, mass in zip(part.points, part.weights))
        if not all(ProductGrid.of(x).is_compact() for x in clouds):
            return False
    return True


def _grow(
    timeline: Timeline, data: Snapshots, settings: SinkhornSettings, progress: bool
) -> tuple[list[growing.Grown], list[float], Report]:
    """Find the growth between neighbouring snapshots.

    With hidden state, it is found from the transition of the positions.
    """
    if timeline.noise:
        raise ValueError("Noise does not grow; fit a generative model without growth.")
    law = PositionLaw(timeline.system, data.times, data.dim) if timeline.hides_states else None
    knots = timeline.knots
    grown = []
    for j in track(range(len(data) - 1), "Finding growth", progress):
        if law is None:
            whitened = timeline.kernel.whitened(knots[j], knots[j + 1])
        else:
            whitened = law.pairwise(j)
        a = whitened.source(data.points[j])
        b = apply(whitened.end, data.points[j + 1])
        grown.append(growing.couple(data, j, a, b, settings.growth, settings.limits))
    trends = [
        math.log(after / before)
        for before, after in pairwise(tags.size or 1.0 for tags in data.tags)
    ]
    growth = {"penalties": [gap.penalty for gap in grown], "log_size_ratios": trends}
    report = lifting.convergence([gap.plan for gap in grown], settings.tolerance)
    return grown, trends, report | {"growth": growth}


def _effort(
    timeline: Timeline, data: Snapshots, settings: SinkhornSettings
) -> tuple[int | None, int | None]:
    """Return the paths and sweeps of a joint coupling. None leaves one at its default."""
    if data.provenance is None or not data.provenance.blended:
        return settings.paths, settings.sweeps
    sizes = [len(cloud) for cloud in data.points]
    # Weights, growth and fates are told by how many paths pass through a row, so those need them
    # all.
    plain = not settings.growth and not data.schema.labels and all(map(is_even, data.weights))
    count_paths = recouple.paths_for_a_blend if plain else recouple.default_paths
    paths = count_paths(sizes, timeline.system.state_dim)
    return paths, recouple.sweeps_for_a_blend(sizes, paths)


def _joint_paths(
    timeline: Timeline,
    data: Snapshots,
    settings: SinkhornSettings,
    grown: list[growing.Grown],
    trends: list[float],
    generator: Generator | None,
    progress: bool,
) -> tuple[PathLaw, Report]:
    joined = growing.balanced_marginals(grown, data.weights) if grown else data.weights
    limits = *_effort(timeline, data, settings), settings.max_iterations
    states, rows, report = lifting.lift(
        timeline.system, data.changed(weights=joined), *limits, generator, progress
    )
    masses = list(torch.full_like(states[..., 0], 1 / states.shape[1]))
    if grown:
        # With growth each path carries a weight at each snapshot, which makes up for the weights
        # that it was drawn with.
        for j, through in enumerate(rows):
            chance = (joined[j] * len(through)).clamp_max(1)
            mass = (data.weights[j] / chance)[through] / through.bincount()[through]
            masses[j] = mass / mass.sum()
    law = PathLaw(
        timeline,
        settings.limits,
        points=list(states),
        masses=masses,
        places=[tags.places for tags in data.tags],
        positions=data.points if rows else (),
        weights=data.weights if rows else (),
        through=rows,
        gains=[gap.gains for gap in grown],
        trends=trends,
    )
    return law, report
