"""Growth for `SinkhornBridge`: its plans, the marginals of joint paths, and paths that branch and die."""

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
    """One gap's plan. A row sums to its source's share of the descendants, which is its mass times `exp(gains)`."""

    link: Link
    gains: Tensor
    plan: Plan
    penalty: float


def couple(
    data: Snapshots, j: int, a: Tensor, b: Tensor, growth: bool | float, limits: tuple[float, int]
) -> Grown:
    """For the whitened rows `a` and `b` of snapshots `j` and `j + 1`."""
    mass, rates = data.weights[j].to(a), data.tags[j].rates
    expected = (
        mass
        if rates is None
        else (mass.log() + rates.to(a) * float(data.times[j + 1] - data.times[j])).softmax(0)
    )
    expected, arriving = expected.clamp_min(1e-30), data.weights[j + 1].to(a)
    penalty, shift = (
        unbalanced_plan.strength(a, b, expected, arriving) if growth is True else (growth, 0 * a[0])
    )
    link, plan = unbalanced_plan.solve(a, b, expected, arriving, penalty, shift, *limits)
    return Grown(link, link.log_mass() - mass.log(), plan, penalty)


def balanced_marginals(grown: Sequence[Grown], masses: Sequence[Tensor]) -> list[Tensor]:
    """Weights for each snapshot that paths can join with no growth, and that leave out no part of any snapshot.

    They are the mean, over the snapshots, of the marginals of the lineages through each.
    """
    onward, back = [masses[0]], [masses[-1]]
    for gap, mass, after in zip(grown, masses, masses[1:]):
        arrived = gap.link.turned().average(
            (onward[-1] / mass / gap.gains.exp().clamp_min(1e-30))[:, None]
        )[:, 0]
        onward.append(after * (1 + arrived))
    for gap, mass, after in zip(grown[::-1], masses[-2::-1], masses[:0:-1]):
        back.insert(
            0, mass * (1 + gap.gains.exp() * gap.link.average((back[0] / after)[:, None])[:, 0])
        )
    sums = [first + last - mass for first, last, mass in zip(onward, back, masses)]
    return [total / total.sum() for total in sums]


def branch(gains: Tensor, generator: Generator | None) -> Tensor:
    """Whom each particle descends from after growing by `exp(gains)`. Survivors keep their places."""
    counts = torch.bincount(
        _random.resample(gains.softmax(0), len(gains), generator), minlength=len(gains)
    )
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
    """States at `times`, in any order, of particles that are replaced as they die, so each time has the right law.

    A particle is an index. `start(j, u)` draws them in gap `j`, weighted as at the fraction `u` of it, with
    their states at its beginning. `onward(j, particles)` gives their gains, and their indices and states at its end.
    """
    wanted, found = (
        sorted(set(_derivatives.constant(times, "the times of paths that grow").tolist())),
        dict[float, Tensor](),
    )
    j = int(torch.bucketize(times.min(), knots[1:-1], right=True))
    now, reached = knots[j], float((wanted[0] - knots[j]) / (knots[j + 1] - knots[j]))
    particles, x = start(j, reached)
    while len(found) < len(wanted):
        (t0, t1), (gains, particles, ends) = knots[j : j + 2].tolist(), onward(j, particles)
        for time in sorted(
            {t for t in wanted if t not in found and t <= t1} | ({t1} if wanted[-1] > t1 else set())
        ):
            fraction = (time - t0) / (t1 - t0)
            if fraction > reached:
                parents = branch(gains * (fraction - reached), generator)
                gains, particles, ends, x = (
                    gains[parents],
                    particles[parents],
                    ends[parents],
                    x[parents],
                )
            x, now, reached = (
                bridge(x, now, knots.new_tensor(time), ends, knots[j + 1]),
                knots.new_tensor(time),
                fraction,
            )
            if time in wanted:
                found[time] = x
        j, reached = j + 1, 0.0
    return torch.stack([found[time] for time in times.tolist()])
