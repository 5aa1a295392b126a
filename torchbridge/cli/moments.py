"""Gather the mean and the spread of many draws, of which only one is held at a time."""

from collections.abc import Callable

import torch
from torch import Tensor


def mean_and_spread(
    draw: Callable[[], Tensor], count: int, wrapped: Callable[[Tensor, Tensor | None], Tensor]
) -> tuple[Tensor, Tensor | None]:
    """Return the mean of so many draws, and their sample standard deviation if there are several.

    This is Welford's update, which does not cancel. It overwrites the draws. `wrapped` brings
    periodic features near a mean, or else into their ranges.
    """
    mean = draw()
    if count == 1:
        return mean, None
    squares = torch.zeros_like(mean)
    for seen in range(2, count + 1):
        gap = wrapped(draw(), mean).sub_(mean)
        mean.add_(gap, alpha=1 / seen)
        squares.addcmul_(gap, gap, value=(seen - 1) / seen)
        del gap
    return wrapped(mean, None), squares.div_(count - 1).sqrt_()
