"""Exact joint paths between given states."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge import _derivatives, _random
from torchbridge.linalg.blocks import apply, eye, flat, join, ready
from torchbridge.systems.flow import Flow


def interval_of(knots: Tensor, t: Tensor) -> Tensor:
    """The `j` with `knots[j] <= t < knots[j + 1]`; the last knot belongs to the last interval."""
    return torch.bucketize(t.detach().contiguous(), knots[1:-1], right=True)


def fill(flow: Flow, knots: Tensor, states: Sequence[Tensor], ts: Tensor, generator: Generator | None) -> Tensor:
    """Paths `(len(ts), *batch, n)` through `states[j]` `(*batch, n)` at `knots[j]`, for times in any order.

    The path is its mean plus a bridge from zero to zero, drawn one time after another in the flow's own
    coordinates. That part shrinks towards each pin, so it keeps its relative precision in any dtype.
    """
    t, order = ts.sort(stable=True)
    index = interval_of(knots, t)
    left, right = knots[index], knots[index + 1]
    before = torch.cat([left[:1], t[:-1]])
    fresh = (before <= left) | (before >= right)
    own = flow.own_pin(torch.stack([left, torch.where(fresh, left, before)]), t, right)
    means, onward, like = flow.in_user(own.at(0)), own.at(1), states[0]
    kicks, carries, spread = onward.factor @ flow.align(onward.factor), onward.start, None
    if flow.basis is None:
        kicks = flow.spread(kicks)
    else:
        spread = ready(flow.spread(eye(flow.size, flow.like)[None]), like)
    knot = torch.where(t <= left, index, torch.where(t >= right, index + 1, -1)).tolist()
    ends = {j: torch.cat([states[j], states[j + 1]], -1) for j in index.unique().tolist()}
    mixes = ready(join([means.start, means.end]), next(iter(ends.values())))
    plan = zip(order.tolist(), index.tolist(), knot, fresh.tolist(), ready(kicks, like), ready(carries, like), mixes)
    learning = any(map(_derivatives.tracked, (*states, *means, kicks)))

    # Unless gradients need it kept, each time's noise makes way for its state.
    noise, path, wander = _random.normal((len(t), *like.shape), like, generator), dict[int, Tensor](), like
    for i, (place, j, at_knot, restart, kick, carry, mix) in enumerate(plan):
        row = noise[place]
        if at_knot >= 0:
            x = states[at_knot]
        else:
            kicked = apply(kick, row)
            wander = kicked if restart else apply(carry, wander, kicked, None if learning else kicked)
            x = apply(mix, ends[j], wander if spread is None else apply(spread, wander), None if learning else row)
            x = x if means.shift is None else x + flat(means.shift[i], flow.copies).to(x)
        if learning:
            path[place] = x
        elif x is not row:
            row.copy_(x)
    return torch.stack([path[place] for place in range(len(t))]) if learning else noise
