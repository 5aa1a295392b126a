"""Pairs for when there are too few points to hold the coupling.

A plan between `N` points can tie a start to its end by at most `log N` nats. In many dimensions the
bridge ties them far more tightly, so the plan's pairs are nearly independent and teach the wrong
coupling. A mixture potential has no such limit. Its ends are not the data's own points, so they are
used only if they cannot be told from those.
"""

import math

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.clouds import moments
from torchbridge.linalg.blocks import dense
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture import potential_start
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.neural.baseline_drift import is_well_known
from torchbridge.solvers.neural.pairing import Cloud, block_size

# In fewer dimensions, a starved plan still pairs each start with a point close to its true end.
_LEAST_STATES = 8
_ROWS = 50_000
_HELD = 2000
_PAIRS = 200_000
_STEPS = 600
_RATE = 0.02
# The most of the points whose nearest neighbour may be of their own kind, real or drawn. Chance
# gives a half.
_TOLD_APART = 0.54


def is_starved(interval: Timeline, source: Cloud, target: Cloud) -> bool:
    """Whether the clouds' Gaussian bridge holds more information than a plan between them can."""
    if source[0].shape[1] < _LEAST_STATES or not is_well_known([source, target]):
        return False
    kernel = interval.kernel
    first, last = (
        dense(part, kernel.copies) @ torch.linalg.cholesky(moments(*cloud)[1]).to(part)
        for part, cloud in zip(kernel.whitened(*interval.knots)[:2], (source, target))
    )
    strengths = torch.linalg.svdvals(first.mT @ last)
    information = ((1 + (1 + 4 * strengths**2).sqrt()) / 2).log().sum() / 2
    return bool(information > math.log(block_size(source, target)))


def smooth_pairs(
    interval: Timeline, source: Cloud, target: Cloud, generator: Generator
) -> tuple[Tensor, Tensor, MixtureLaw] | None:
    """Return real starts, ends from a mixture, and its law; or None if the ends look unreal."""
    kernel = interval.kernel
    t0, t1 = interval.knots
    x0, x1 = (
        x[_random.resample(mass, min(len(x), _ROWS), generator)].to(t0)
        for x, mass in (source, target)
    )
    unit = x1.std(0)
    law = MixtureLaw(interval, [x0.mean(0), x1.mean(0)], [x0.std(0), unit])
    z, y = law.scaled(0, x0, x1)
    held = min(_HELD, len(x0) // 5, len(x1) // 5)
    noise = dense(kernel.step(t0, t1).factor, kernel.copies) / unit[:, None]
    problem = potential_start.Problem(z[held:], y[held:], noise, False)
    sizes = sorted({1, kernel.size, len(unit)})
    count, size = potential_start.choose(problem, potential_start.LADDER, sizes, _RATE, generator)
    potential = potential_start.start(problem, count, size, generator)
    potential_start.refine(potential, problem, _STEPS, _RATE, generator)

    both = torch.cat([potential().draw(z[:held], generator), y[:held]]) * unit
    nearest = torch.cdist(both, both).fill_diagonal_(math.inf).argmin(1)
    drawn = torch.arange(2 * held, device=z.device) < held
    if (drawn[nearest] == drawn).double().mean() > _TOLD_APART:
        return None
    law.potentials.append(potential)
    rows = _random.resample(source[1], min(_PAIRS, 2 * 10**7 // len(unit)), generator)
    starts = source[0][rows].to(t0)
    return starts, law.land(0, t0, starts, generator), law
