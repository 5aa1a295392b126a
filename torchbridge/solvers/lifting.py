"""Lifting snapshots to full states, and coupling those, for every solver that works with points."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _limits, _random
from torchbridge.bridges import free_ends
from torchbridge.coupling import recouple
from torchbridge.coupling.assignment import assign
from torchbridge.coupling.kernel import nearest
from torchbridge.coupling.positions import PositionLaw
from torchbridge.coupling.sinkhorn_plan import Plan
from torchbridge.data import thinning
from torchbridge.data.snapshots import Snapshots
from torchbridge.errors import ConvergenceWarning
from torchbridge.linalg.blocks import apply
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem


class Lifted(NamedTuple):
    """Full states `(K, paths, n)`, each path's row in each snapshot, and a report."""

    states: Tensor
    rows: list[Tensor]
    report: Record


def coupling_budget(data: Snapshots) -> int:
    """Return the most points in a snapshot at which coupling them all takes about a minute."""
    return max(500, min(10_000, int((5e8 / len(data)) ** 0.5)))


def check_couplable(data: Snapshots) -> None:
    largest = max(map(len, data.points))
    if largest > _limits.MOST_COUPLED:
        raise ValueError(
            f"A snapshot has {largest} points, and a Sinkhorn plan is limited to"
            f" {_limits.MOST_COUPLED}. Use data.subsample(size), or MixtureBridge, which takes"
            " every point."
        )


@torch.no_grad()
def lift(
    system: LinearSystem,
    data: Snapshots,
    paths: int | None,
    sweeps: int | None,
    max_iterations: int,
    generator: Generator | None,
    progress: bool,
) -> Lifted:
    """Couple snapshots of positions jointly, and return the full states along the paths."""
    sizes = [len(cloud) for cloud in data.points]
    points = [cloud.double() for cloud in data.points]
    paths = recouple.default_paths(sizes, system.state_dim) if paths is None else paths
    sweeps = recouple.default_sweeps(sizes, paths) if sweeps is None else sweeps
    _limits.check_values(
        6 * len(data) * paths * system.state_dim,
        "Coupling the paths",
        "Use an embedding, fewer points, or Brownian motion.",
    )
    if data.schema.noise:
        return _from_noise(system, data, paths, max_iterations, generator)
    law = PositionLaw(system, data.times, data.dim)
    states, rows, plans = recouple.recouple(
        law, points, data.weights, paths, sweeps, max_iterations, generator, progress
    )
    report = convergence(plans, recouple.TOLERANCE)
    return Lifted(
        states, rows, report | {"paths": paths, "sweeps": sweeps if law.constrained else 0}
    )


def _from_noise(
    system: LinearSystem,
    data: Snapshots,
    paths: int,
    max_iterations: int,
    generator: Generator | None,
) -> Lifted:
    """Couple fresh noise to the data.

    Whole first states are drawn before they are coupled, so their hidden components know nothing of
    the end.
    """
    kernel = system.current_flow()
    ends = data.points[1].double()
    t0, t1 = kernel.time(data.times)
    observed = observed_components(system, data.dim)
    noise = _random.normal((paths, data.dim), ends, generator)
    x0 = free_ends.first_states(system, noise, generator)
    drawn = _random.resample(data.weights[1], paths, generator)
    quotas = torch.bincount(drawn, minlength=len(ends))
    whitened = free_ends.whitened(kernel, observed, t0, t1)
    limits = (recouple.TOLERANCE, max_iterations)
    chosen, plan = assign(
        whitened.source(x0), apply(whitened.end, ends), quotas, *limits, generator
    )
    states = torch.stack([x0, free_ends.last_states(kernel, x0, ends[chosen], t0, t1, generator)])
    return Lifted(
        states, [], convergence([plan], recouple.TOLERANCE) | {"paths": paths, "sweeps": 0}
    )


def observed_components(system: LinearSystem, dim: int) -> int:
    if dim % system.copies:
        raise ValueError(
            f"The points have {dim} features, which do not fill the system's {system.copies}"
            " copies."
        )
    return dim // system.copies


def convergence(plans: Sequence[Plan], tolerance: float) -> Record:
    """Summarise Sinkhorn solves, with a warning if any stopped short."""
    worst = max(plans, key=lambda plan: plan.error)
    if worst.error > tolerance:
        warnings.warn(
            f"Sinkhorn did not converge: after {worst.iterations} iterations a marginal is off by"
            f" {worst.error:.2g}, against a tolerance of {tolerance:g}. Raise the noise level"
            " sigma, or max_iterations.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return {
        "converged": worst.error <= tolerance,
        "tolerance": tolerance,
        "marginal_errors": [plan.error for plan in plans],
        "iterations": [plan.iterations for plan in plans],
    }


def full_states(
    system: LinearSystem, data: Snapshots, generator: Generator | None, progress: bool
) -> tuple[Snapshots, bool, Record]:
    """Return float64 snapshots of the whole state, whether rows line up as paths, and a report.

    Past the size that can be coupled jointly, each point takes the hidden state of its nearest
    coupled one.
    """
    points = [cloud.double() for cloud in data.points]
    if data.dim == system.state_dim:
        return data.changed(points=points), False, {}
    budget = coupling_budget(data)
    states, _, report = lift(
        system, data.subsample(budget, generator=generator), None, None, 5000, generator, progress
    )
    if max(map(len, points)) <= budget:
        return Snapshots(data.times, states), True, report
    if data.schema.noise:
        points[0] = free_ends.first_states(system, points[0], generator)
    for j, (cloud, coupled) in list(enumerate(zip(points, states)))[data.schema.noise :]:
        centre = cloud.mean(0)
        unit = cloud.std(0, correction=0).clamp_min(1e-150)
        a, b = (((x[:, : data.dim] - centre) / unit).float() for x in (cloud, coupled))
        points[j] = torch.cat([cloud, coupled[nearest(a, b), data.dim :]], -1)
    return data.changed(points=points), False, report


def subsample_paths(data: Snapshots, size: int, generator: Generator) -> Snapshots:
    """Subsample, as `data.subsample` does, snapshots whose rows line up as paths.

    Each snapshot is thinned with the same random numbers.
    """
    state = generator.get_state()
    drawn = [
        thinning.thinned(mass, tags.groups, size, generator.set_state(state))
        for mass, tags in zip(data.weights, data.tags)
    ]
    return data.only_rows([rows for rows, _ in drawn], [weights for _, weights in drawn])


def given_paths(system: LinearSystem, data: Snapshots, generator: Generator | None) -> Snapshots:
    """Return full states for snapshots whose rows already line up as paths."""
    if any(
        mass.shape != data.weights[0].shape or not torch.allclose(mass, data.weights[0])
        for mass in data.weights
    ):
        raise ValueError(
            'coupling="paired" needs the same number of points, with the same weights, in every'
            " snapshot."
        )
    states = torch.stack(data.points).double()
    if data.dim < system.state_dim:
        law = PositionLaw(system, data.times, data.dim)
        states = law.complete(states.movedim(0, 1).flatten(1), generator)
    return data.changed(points=list(states))
