"""Exact joint paths between given states."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives, _random
from torchbridge._checks import Time, Times
from torchbridge.linalg.blocks import apply, dense, eye, flat, join, ready
from torchbridge.systems.transition_kernel import TransitionKernel

# From this many paths on, narrow states share rows of up to this width.
_MANY = 1024
_WIDTH = 16
# The blocks of several times are worked out together, up to this many at once.
_MOST_BLOCKS = 2**18


def interval_of(knots: Tensor, t: Tensor) -> Tensor:
    """Return the `j` with `knots[j] <= t < knots[j + 1]`.

    The last knot belongs to the last interval.
    """
    return torch.bucketize(t.detach().contiguous(), knots[1:-1], right=True)


def onwards(t: Time | Times, knots: Tensor) -> Tensor:
    """Do what `_checks.within` does, but let the times after the last knot pass."""
    given = _checks.finite(t, "The time").to(knots.device)
    first = float(knots[0])
    last = float(knots[-1])
    rounding = torch.finfo(given.dtype).eps * abs(last)
    slack = min(2e-7 * max(abs(first), abs(last)), 1e-6 * (last - first))
    past = given.double() > last + max(rounding, slack)
    inside = given.masked_fill(past, float(knots[:2].mean()))
    return torch.where(past, given.double(), _checks.within(inside, knots, "the bridge"))


class _Rows:
    """A packing of states like `like` into the rows of a matrix.

    Several `paths` share a row if one is too narrow to multiply quickly.
    """

    def __init__(self, like: Tensor, copies: int) -> None:
        count = like.shape[:-1].numel()
        width = like.shape[-1]
        # Copies of one component are multiplied by scalars, which is quick at any width.
        worth_it = count >= _MANY and width > copies and like.device.type == "cpu"
        self.paths = math.gcd(count, max(1, _WIDTH // width)) if worth_it else 1
        self._like = like
        self._copies = copies
        self._count = count // self.paths

    def packed(self, x: Tensor, *lead: int) -> Tensor:
        return x.reshape(*lead, self._count, self.paths * x.shape[-1])

    def repeated(self, vectors: Tensor) -> Tensor:
        """Return the `vectors` in the form that adds to packed states."""
        return vectors.to(self._like).repeat(1, self.paths)

    def ready(self, blocks: Tensor) -> Tensor:
        """Return the blocks in the form that `apply` takes for packed states."""
        if self.paths == 1:
            return ready(blocks, self._like.new_empty(0, blocks.shape[-1] * self._copies))
        matrices = dense(blocks, self._copies)[..., None, :, :].to(self._like)
        return torch.kron(eye(self.paths, matrices), matrices.contiguous())


class _Move(NamedTuple):
    """The matrices that take packed paths on to one time.

    The bridge from zero becomes `carry` times itself, plus `kick` times new noise. The mean is
    `mix` times the two ends, plus `shift`. `tracked` says whether any of them has a derivative.
    """

    kick: Tensor
    carry: Tensor
    mix: Tensor
    shift: Tensor | None
    tracked: bool


def _moves(
    kernel: TransitionKernel, rows: _Rows, starts: Tensor, ts: Tensor, ends: Tensor
) -> Iterator[_Move]:
    """Yield the move to each time. `starts` holds the knots before them, and the times before."""
    together = len(ts)
    if together * kernel.copies > _MOST_BLOCKS:
        distinct = max(blocks.shape[-3] for blocks in kernel.coefficients(ts[0])[:2])
        together = max(1, _MOST_BLOCKS // distinct)
    for start, t, end in zip(starts.split(together, 1), ts.split(together), ends.split(together)):
        own = kernel.own_pin(start, t, end)
        means = kernel.in_user(own.at(0))
        onward = own.at(1)
        kicks = onward.factor
        if kernel.basis is None:
            kicks = kernel.spread(kicks)
        else:
            kicks = kicks @ kernel.align(kicks)
        shifts = None if means.shift is None else rows.repeated(flat(means.shift, kernel.copies))
        tracked = any(map(_derivatives.tracked, (*means, kicks)))
        matrices = map(rows.ready, (kicks, onward.start, join([means.start, means.end])))
        for i, (kick, carry, mix) in enumerate(zip(*matrices)):
            yield _Move(kick, carry, mix, None if shifts is None else shifts[i], tracked)


def fill(
    kernel: TransitionKernel,
    knots: Tensor,
    states: Sequence[Tensor],
    ts: Tensor,
    generator: Generator | None,
) -> Tensor:
    """Draw paths `(len(ts), *batch, n)` through `states[j]` `(*batch, n)` at `knots[j]`.

    The times may come in any order. The path is its mean plus a bridge from zero to zero, drawn one
    time after another in the transition kernel's own coordinates. That part shrinks towards each
    pin, so it keeps its relative precision in any dtype.
    """
    t, order = ts.sort(stable=True)
    index = interval_of(knots, t)
    left = knots[index]
    right = knots[index + 1]
    before = torch.cat([left[:1], t[:-1]])
    # The bridge from zero starts afresh at the first time of each interval.
    fresh = (before <= left) | (before >= right)
    like = states[0]
    rows = _Rows(like, kernel.copies)
    spread = None
    if kernel.basis is not None:
        spread = rows.ready(kernel.spread(eye(kernel.size, kernel.like)[None]))
    # This is the knot that each time falls on, or -1 for a time between knots.
    knot = torch.where(t <= left, index, torch.where(t >= right, index + 1, -1))
    ends = {
        j: rows.packed(torch.cat([states[j], states[j + 1]], -1))
        for j in _derivatives.listed(index.unique())
    }
    moves = _moves(kernel, rows, torch.stack([left, torch.where(fresh, left, before)]), t, right)
    first = next(moves)
    plan = zip(*map(_derivatives.listed, (order, index, knot, fresh)), chain([first], moves))
    learning = first.tracked or any(map(_derivatives.tracked, states))

    # Unless gradients need it kept, each time's noise makes way for its state.
    noise = _random.normal((len(t), *like.shape), like, generator)
    path: dict[int, Tensor] = {}
    wander = like
    packed = rows.packed(noise, len(t))
    for place, j, at_knot, restart, (kick, carry, mix, shift, _) in plan:
        row = packed[place]
        if at_knot >= 0:
            x = rows.packed(states[at_knot])
        else:
            kicked = apply(kick, row)
            if restart:
                wander = kicked
            else:
                wander = apply(carry, wander, kicked, spare=None if learning else kicked)
            deviation = wander if spread is None else apply(spread, wander)
            x = apply(mix, ends[j], deviation, spare=None if learning else row)
            if shift is not None:
                x = x + shift
        if learning:
            path[place] = x
        elif x is not row:
            row.copy_(x)
    if not learning:
        return noise
    return torch.stack([path[place] for place in range(len(t))]).view(noise.shape)
