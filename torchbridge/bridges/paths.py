"""Exact joint paths between given states."""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.linalg.blocks import apply, eye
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
    means, onward = flow.in_user(own.at(0)), own.at(1)
    kicks = onward.factor @ flow.align(onward.factor)
    spread = flow.spread(eye(flow.size, flow.like)[None])
    knot = torch.where(t <= left, index, torch.where(t >= right, index + 1, -1))

    path, wander = [], states[0]
    for i, (j, at_knot, restart) in enumerate(zip(index.tolist(), knot.tolist(), fresh.tolist())):
        if at_knot >= 0:
            path.append(states[at_knot])
            continue
        noise = apply(kicks[i], _random.normal(states[0].shape, states[0], generator))
        wander = noise if restart else noise + apply(onward.start[i], wander)
        path.append(means.at(i).mean(states[j], states[j + 1]) + apply(spread, wander))
    return torch.stack([path[i] for i in order.argsort().tolist()])
