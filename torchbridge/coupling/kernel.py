"""Draws, sums and averages under the Gibbs kernel `exp(log_weights_j - |a_i - b_j|^2 / 2)`.

The kernel is worked out in blocks of rows.
"""

import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge._rows import distinct, joined

# Entries in a block: it should stay in the processor's cache between passes.
BLOCK = 2**20
_RUN = 64
# Smaller exponents would turn into denormals, which are slow, once they are scaled.
FLOOR = -60.0


def _exponents(a: Tensor, b: Tensor, potential: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Yield blocks of `a b' + potential`, less each row's maximum."""
    rows = max(1, BLOCK // len(b))
    for start in range(0, len(a), rows):
        block = torch.addmm(potential, a[start : start + rows], b.mT)
        yield slice(start, start + rows), block.sub_(block.detach().amax(1, keepdim=True))


def weights_(exponents: Tensor) -> Tensor:
    """Exponentiate in place, as a power of 2: some processors do that several times as quickly."""
    return exponents.clamp_min_(FLOOR).mul_(math.log2(math.e)).exp2_()


def _centred(a: Tensor, b: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    centre = b.mean(0)
    b = b - centre
    return a - centre, b, log_weights - b.square().sum(-1) / 2


def _pick(weights: Tensor, generator: Generator | None) -> Tensor:
    """Draw a column for each row, in proportion to its weight.

    A cumulative sum is slow, so this draws a run of columns first and then a column within it.
    """
    width = weights.shape[1]
    whole = width // _RUN * _RUN
    if not whole:
        return _random.categorical(weights, generator)
    full_runs = weights[:, :whole].unflatten(1, (-1, _RUN)).sum(2)
    last_run = weights[:, whole:].sum(1, keepdim=True)
    run = _random.categorical(torch.cat([full_runs, last_run], 1), generator)
    columns = _RUN * run[:, None] + torch.arange(_RUN, device=weights.device)
    within = weights.gather(1, columns.clamp_max(width - 1)) * (columns < width)
    return columns[:, 0] + _random.categorical(within, generator)


@without_autocast()
def draw(a: Tensor, b: Tensor, log_weights: Tensor, generator: Generator | None) -> Tensor:
    """Draw a `j` for each `a_i`, in proportion to `exp(log_weights_j - |a_i - b_j|^2 / 2)`."""
    a, b, potential = _centred(a.detach(), b.detach(), log_weights)
    if len(a) < 4 * len(b):
        # Errors of a hundredth in the exponents change no draw that matters.
        small = float(a.norm(dim=1).max() * b.norm(dim=1).max() + potential.abs().max()) < 1e5
        terms = (part.float() if small else part for part in (a, b, potential))
        return joined(
            (_pick(weights_(block.float()), generator) for _, block in _exponents(*terms)), len(a)
        )
    # Many draws share a source: work each distinct row out once.
    a, source, _ = distinct(a)
    source, order = source.sort()
    levels = source + 1 - _random.uniform(source.shape, a.device, generator)
    picks = torch.empty_like(source)
    for rows, block in _exponents(a, b, potential):
        edges = weights_(block.float()).cumsum(1, dtype=torch.float64)
        row_numbers = torch.arange(rows.start, rows.start + len(block), device=a.device)
        edges = edges / edges[:, -1:] + row_numbers[:, None]
        bounds = torch.searchsorted(source, source.new_tensor([rows.start, rows.stop]))
        mine = slice(*bounds.tolist())
        picks[order[mine]] = torch.searchsorted(edges.flatten(), levels[mine]) % len(b)
    return picks


def log_sums(a: Tensor, b: Tensor, log_weights: Tensor) -> Tensor:
    """Return `log sum_j exp(log_weights_j - |a_i - b_j|^2 / 2)` for each `a_i`."""
    a, b, potential = _centred(a, b, log_weights)

    def block(part: Tensor) -> Tensor:
        values = torch.addmm(potential, part, b.mT)
        top = values.amax(1)
        return top + weights_(values.sub_(top[:, None])).sum(1).log()

    return joined(map(block, a.split(max(1, BLOCK // len(b)))), len(a)) - a.square().sum(-1) / 2


def nearest(a: Tensor, b: Tensor) -> Tensor:
    """Return the index of the nearest `b_j` for each `a_i`."""
    blocks = _exponents(*_centred(a, b, b.new_zeros(len(b))))
    return joined((block.argmax(1) for _, block in blocks), len(a))


def average(a: Tensor, b: Tensor, log_weights: Tensor, values: Tensor) -> Tensor:
    """For each `a_i`, average `values` `(len(b), k)` under the law that `draw` samples.

    The result is differentiable.
    """
    blocks = _exponents(*_centred(a, b, log_weights))
    return joined((block.clamp_min(-200).softmax(1) @ values for _, block in blocks), len(a))
