"""The control that steers a system towards all that a smoother has still to come."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge._devices import precise
from torchbridge.bridges.messages import pull
from torchbridge.bridges.paths import interval_of
from torchbridge.bridges.smoother import Smoother
from torchbridge.linalg.blocks import apply


def by_interval(
    knots: Tensor, t: Tensor, axes: int, function: Callable[[int, Tensor], Tensor]
) -> Tensor:
    """Evaluate `function(j, t)` with each time's own interval `j`.

    Its results have `axes` axes after the batch.
    """
    index = interval_of(knots, t)
    result = None
    for j in _derivatives.listed(index.unique()) or [0]:
        mine = index == j
        value = function(j, torch.where(mine, t, knots[j]))
        if result is None:
            result = value
        else:
            result = torch.where(mine[(..., *[None] * axes)], value, result)
    assert result is not None
    return result


def feedback(smoother: Smoother, j: int, t: Tensor, x: Tensor | None) -> Tensor:
    """Return the control at `x` in interval `j`, or the blocks of the gain if `x` is None."""
    kernel = smoother.kernel
    seen = smoother.ahead[j + 1]
    end = smoother.times[j + 1]
    if seen.matrix is None:
        rule = kernel.feedback(t, end)
        return rule.gain if x is None else rule.control(x, seen.values.to(x))
    message, _ = pull(seen, kernel.step(t, end), t, end)
    lever = (message.R @ kernel.coefficients(t).B).mT
    if x is None:
        return lever @ message.R
    return apply(lever, message.z - apply(message.R, precise(x))).to(x)


def feedbacks(smoother: Smoother, t: Tensor, x: Tensor | None) -> Tensor:
    """Return `feedback` at times in any intervals. It is zero after the last knot."""
    axes = 3 if x is None else 1
    past = t > smoother.knots[-1]
    inside = t.masked_fill(past, smoother.knots[0])
    result = by_interval(
        smoother.times, inside, axes, lambda j, time: feedback(smoother, j, time, x)
    )
    return result.masked_fill(past[(..., *[None] * axes)], 0.0)
