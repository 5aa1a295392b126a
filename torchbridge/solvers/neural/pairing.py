"""Pairs of endpoints for bridge matching."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.coupling.kernel import draw
from torchbridge.coupling.sinkhorn_plan import Plan, sinkhorn
from torchbridge.linalg.blocks import apply
from torchbridge.linalg.steps import Whitened
from torchbridge.solvers.trainable import wide_states

TOLERANCE = 5e-3
_BLOCK = 10_000
_BUFFER = 100_000
# What a plan between a few wide states needs, where a full buffer would take long to draw.
_PAIRS_PER_POINT = 32

Cloud = tuple[Tensor, Tensor]


class Picks(NamedTuple):
    """Pair `i` joins row `first[i]` of the starts to row `last[i]` of the ends."""

    first: Tensor
    last: Tensor


def block_size(source: Cloud, target: Cloud) -> int:
    """Return the most points among which a plan chooses."""
    return min(_BLOCK, len(source[0]), len(target[0]))


def _blocks(
    cloud: Cloud, count: int, generator: Generator | None
) -> Iterator[tuple[Tensor, Cloud]]:
    """Deal a large cloud into `count` smaller ones, or repeat a small one. Yield its rows too."""
    x, mass = cloud
    if len(x) <= _BLOCK:
        yield from [(torch.arange(len(x), device=x.device), cloud)] * count
        return
    for rows in _random.resample(mass, len(x), generator).tensor_split(count):
        yield rows, (x[rows], mass.new_full(rows.shape, 1 / len(rows)))


def plan_pairs(
    whitened: Whitened, source: Cloud, target: Cloud, generator: Generator | None
) -> tuple[Tensor, Tensor, list[Plan]]:
    """Return the rows of many pairs from the system's own plan.

    Large snapshots are coupled in blocks, so all are used.
    """
    most = max(len(source[0]), len(target[0]))
    width = source[0].shape[1]
    count = math.ceil(most / _BLOCK)
    wanted = max(min(_BUFFER, 10**7 // width) // count, _BLOCK)
    size = wide_states.sample_rows(wanted, width, _PAIRS_PER_POINT * most)
    starts = []
    ends = []
    plans = []
    blocks = zip(_blocks(source, count, generator), _blocks(target, count, generator))
    for (first, (x, p)), (last, (y, q)) in blocks:
        a = whitened.source(x)
        b = apply(whitened.end, y)
        plans.append(sinkhorn(a, b, p, q, TOLERANCE, 5000))
        at_once = max(len(b), wide_states.block_rows(size, width))
        for rows in _random.resample(p, size, generator).split(at_once):
            starts.append(first[rows])
            ends.append(last[draw(a[rows], b, plans[-1].log_weights, generator)])
    return torch.cat(starts), torch.cat(ends), plans


def minibatch_partners(
    whitened: Whitened, x: Tensor, y: Tensor, generator: Generator | None
) -> Tensor:
    """For each of `x`, draw one of `y` from the Sinkhorn plan between the two batches."""
    a = whitened.source(x)
    b = apply(whitened.end, y)
    even = x.new_full((len(x),), 1 / len(x))
    return y[draw(a, b, sinkhorn(a, b, even, even, 0.05, 200).log_weights, generator)]


def resampled_pairs(
    source: Cloud, target: Cloud, shuffled: bool, generator: Generator | None
) -> Picks:
    """Draw rows by weight: the same ones from both clouds, unless `shuffled`."""
    size = max(len(source[0]), len(target[0]), _BLOCK)
    rows = [_random.resample(mass, size, generator) for _, mass in (source, target)]
    return Picks(rows[0], rows[shuffled])
