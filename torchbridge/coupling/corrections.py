"""Sinkhorn on a kernel too large to keep, in few sweeps of it.

A sweep of the whole kernel measures the true marginal. The iteration then runs on a sparse sample
of the kernel, towards a marginal that allows for the sample's own error, and the next whole sweep
judges the result. So the solution and the error that is reported are the whole kernel's, and the
sample decides only how soon they are reached.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge.coupling.iteration import Columns, iterate
from torchbridge.coupling.sampler import Sampler, sample_size
from torchbridge.coupling.tiled_kernel import TiledKernel

# A correction aims at this share of the error that it starts from, in at most this many sweeps of
# the sample.
_AIM = 0.01
_SWEEPS = 100
# This many sweeps of the sample count as one iteration.
_TO_ONE = 10
# The sample is drawn again after a correction that began at a greater error than this, or left more
# than this share.
_FAR = 0.3
_POOR = 0.3
# The plain iteration takes over when this many corrections have gained less than a tenth, and less
# than they promised.
_PATIENCE = 4
# A correction went too far if it ends uphill, at this share of its first slope. At least this share
# of it is kept.
_UPHILL = 0.25
_SHORTEST = 0.05


class _DualPoint(NamedTuple):
    """A potential, and how far the columns' sums exceed their marginal there.

    That excess is the gradient of the dual objective.
    """

    potential: Tensor
    excess: Tensor

    @property
    def error(self) -> float:
        return float(self.excess.abs().sum())


def iterate_by_samples(
    kernel: TiledKernel,
    mass_a: Tensor,
    target: Columns,
    potential: Tensor,
    goal: float,
    budget: int,
    hopeless: float = math.inf,
) -> tuple[Tensor, float, int]:
    """Return the best potential met, its error and the number of iterations.

    A start whose error is above `hopeless` may be given up at once.
    """
    if potential.device.type != "cpu" or not sample_size(len(kernel.a), len(kernel.b)):
        return iterate(kernel, mass_a, target, potential, 1.0, goal, budget)
    rows = mass_a.float()
    ones = torch.ones_like(potential).float()
    generator = np.random.default_rng(0)
    best = potential
    least = math.inf
    promised = math.inf
    used = 0
    misses = 0
    sample = None
    last: _DualPoint | None = None
    while used < budget and misses < _PATIENCE:
        sampler = None if sample else Sampler(kernel.a, kernel.b, mass_a, potential, generator)
        kernel.absorb(potential, 1.0, goal)
        columns = kernel.sweep(rows, ones, sampler)[1].double()
        wanted = target.wanted(potential, torch.zeros_like(potential), 1.0)[0]
        point = _DualPoint(potential, columns - wanted)
        error = point.error
        used += 1
        if error < 0.9 * least:
            misses = 0
        elif not error < min(1.1 * promised, _FAR):
            misses += 1
        if error < least:
            best = potential
            least = error
        if least <= goal or least > hopeless or used == budget:
            return best, least, used
        poor = last is not None and error > _POOR * last.error
        shorter = _shortened(last, point) if last and poor else None
        if shorter is not None:
            potential = shorter
            sample = None
            continue
        if sampler:
            sample = sampler.finish()
        assert sample is not None
        sample.absorb(potential, 1.0, goal)
        sampled_columns = sample.sweep(rows, ones)[1].double()
        aim = _allowing_for(sampled_columns, columns, wanted, potential, target.penalty)
        # One iteration is left over, to judge the result.
        limit = min(_SWEEPS, _TO_ONE * (budget - used) - 1)
        potential, promised, steps = iterate(
            sample, mass_a, aim, potential, 1.0, max(goal / 3, _AIM * error), limit
        )
        if poor or error > _FAR:
            sample = None
        used += steps // _TO_ONE
        last = point
    potential, error, steps = iterate(kernel, mass_a, target, best, 1.0, goal, budget - used)
    if error < least:
        return potential, error, used + steps
    return best, least, used + steps


def _shortened(start: _DualPoint, end: _DualPoint) -> Tensor | None:
    """Return the potential on the way with the least objective, or None if `end` is not too far.

    The minimum is judged by the objective's slopes at both ends.

    A sample lacks the entries that only a long step makes heavy, as between clusters, and so asks
    for too long a one.
    """
    step = end.potential - start.potential
    down = -float(start.excess @ step)
    up = float(end.excess @ step)
    if down <= 0 or up <= _UPHILL * down:
        return None
    return start.potential + max(_SHORTEST, down / (down + up)) * step


def _allowing_for(
    sampled: Tensor, true: Tensor, wanted: Tensor, potential: Tensor, penalty: float
) -> Columns:
    """Return the marginal to ask of a sample, so as to allow for the sample's own error.

    At `potential`, the sample's columns sum to `sampled` and the kernel's sum to `true`. The
    sample's error shrinks with a column that has more than is `wanted`, and stays as it is in one
    that has less.
    """
    mass = wanted * (1 + (sampled - true) / torch.maximum(true, wanted)).clamp(1e-3, 1e3)
    mass = mass / mass.sum()
    return Columns(mass, penalty, mass.log() - potential)
