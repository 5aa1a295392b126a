"""Growth for `SinkhornBridge`: plans, marginals of joint paths, and paths that branch and die."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _derivatives, _random
from torchbridge.coupling import unbalanced_plan
from torchbridge.coupling.links import Link
from torchbridge.coupling.sinkhorn_plan import Plan
from torchbridge.data.snapshots import Snapshots


class Grown(NamedTuple):
    """One gap's plan under growth.

    A row sums to its source's share of the descendants, which is its mass times `exp(gains)`.
    """

    link: Link
    gains: Tensor
    plan: Plan
    penalty: float


def couple(
    data: Snapshots, j: int, a: Tensor, b: Tensor, growth: bool | float, limits: tuple[float, int]
) -> Grown:
    """Couple the whitened rows `a` and `b` of snapshots `j` and `j + 1`, allowing for growth."""
    mass = data.weights[j].to(a)
    rates = data.tags[j].rates
    expected = mass
    if rates is not None:
        gap = float(data.times[j + 1] - data.times[j])
        expected = (mass.log() + rates.to(a) * gap).softmax(0)
    expected = expected.clamp_min(1e-30)
    arriving = data.weights[j + 1].to(a)
    if growth is True:
        penalty, shift = unbalanced_plan.strength(a, b, expected, arriving)
    else:
        penalty = growth
        shift = 0 * a[0]
    link, plan = unbalanced_plan.solve(a, b, expected, arriving, penalty, shift, *limits)
    return Grown(link, link.log_mass() - mass.log(), plan, penalty)


def balanced_marginals(grown: Sequence[Grown], masses: Sequence[Tensor]) -> list[Tensor]:
    """Return weights for each snapshot that paths can join with no growth.

    The weights leave out no part of any snapshot.

    They are the mean, over the snapshots, of the marginals of the lineages through each.
    """
    onward = [masses[0]]
    back = [masses[-1]]
    for gap, mass, after in zip(grown, masses, masses[1:]):
        relative = onward[-1] / mass / gap.gains.exp().clamp_min(1e-30)
        arrived = gap.link.turned().average(relative[:, None])[:, 0]
        onward.append(after * (1 + arrived))
    for gap, mass, after in zip(grown[::-1], masses[-2::-1], masses[:0:-1]):
        descendants = gap.link.average((back[0] / after)[:, None])[:, 0]
        back.insert(0, mass * (1 + gap.gains.exp() * descendants))
    sums = [first + last - mass for first, last, mass in zip(onward, back, masses)]
    return [total / total.sum() for total in sums]


def branch(gains: Tensor, generator: Generator | None) -> Tensor:
    """Draw each particle's parent after growth by `exp(gains)`. Survivors keep their places."""
    drawn = _random.resample(gains.softmax(0), len(gains), generator)
    counts = torch.bincount(drawn, minlength=len(gains))
    parents = torch.arange(len(gains), device=gains.device)
    parents[counts == 0] = parents.repeat_interleave((counts - 1).clamp_min(0))
    return parents


def population(
    knots: Tensor,
    times: Tensor,
    start: Callable[[int, float], tuple[Tensor, Tensor]],
    onward: Callable[[int, Tensor], tuple[Tensor, Tensor, Tensor]],
    bridge: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor],
    generator: Generator | None,
) -> Tensor:
    """Draw the states at `times`, in any order, of particles that are replaced as they die.

    The replacement gives each time the right law.

    A particle is an index. `start(j, u)` draws them in gap `j`, weighted as at the fraction `u` of
    it, with their states at its beginning. `onward(j, particles)` gives their gains, and their
    indices and states at its end.
    """
    wanted = sorted(set(_derivatives.constant(times, "the times of paths that grow").tolist()))
    found: dict[float, Tensor] = {}
    j = int(torch.bucketize(times.min(), knots[1:-1], right=True))
    now = knots[j]
    reached = float((wanted[0] - knots[j]) / (knots[j + 1] - knots[j]))
    particles, x = start(j, reached)
    while len(found) < len(wanted):
        t0, t1 = knots[j : j + 2].tolist()
        gains, particles, ends = onward(j, particles)
        stops = {t for t in wanted if t not in found and t <= t1}
        if wanted[-1] > t1:
            stops.add(t1)
        for time in sorted(stops):
            fraction = (time - t0) / (t1 - t0)
            if fraction > reached:
                parents = branch(gains * (fraction - reached), generator)
                gains = gains[parents]
                particles = particles[parents]
                ends = ends[parents]
                x = x[parents]
            x = bridge(x, now, knots.new_tensor(time), ends, knots[j + 1])
            now = knots.new_tensor(time)
            reached = fraction
            if time in wanted:
                found[time] = x
        j = j + 1
        reached = 0.0
    return torch.stack([found[time] for time in times.tolist()])
