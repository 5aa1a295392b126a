"""Two-time covariances of pinned bridges between knots that form a Gaussian Markov chain."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.bridges.paths import interval_of
from torchbridge.systems.transition_kernel import TransitionKernel


class KnotChain(NamedTuple):
    """The Gaussian Markov chain of the states at the knots.

    The state at knot `j` is `matrices[j]` times the one before plus `factors[j] e`, and its
    marginal has the covariance factor `marginals[j]`. `widen` turns a transition kernel's blocks
    into the form that these have.
    """

    matrices: Tensor
    factors: Tensor
    marginals: Tensor
    widen: Callable[[Tensor], Tensor] = torch.atleast_1d

    def responses(self, j: Tensor | int, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Return how `start x_j + end x_(j+1)` responds to `x_j`, and to the noise in between."""
        to_state = self.widen(start) + self.widen(end) @ self.matrices[j + 1]
        to_noise = self.widen(end) @ self.factors[j + 1]
        return to_state, to_noise


def two_time_covariance(
    kernel: TransitionKernel, knots: Tensor, chain: KnotChain | None, first: Tensor, second: Tensor
) -> Tensor:
    """Return `Cov(x(first), x(second))` as blocks.

    A `chain` of None means that the knots are fixed.
    """
    early = torch.minimum(first, second)
    late = torch.maximum(first, second)
    i = interval_of(knots, early)
    j = interval_of(knots, late)
    shared = (i == j)[..., None, None, None]
    if first is second:
        # The general form has no derivative where the two times meet.
        factor = kernel.pin(knots[i], first, knots[i + 1]).factor
        blocks = factor @ factor.mT
    else:
        inside = torch.minimum(late, knots[i + 1])
        blocks = shared * kernel.pinned_covariance(knots[i], early, inside, knots[i + 1])
    if chain is not None:
        at_early = kernel.pin(knots[i], early, knots[i + 1])
        D, E = chain.responses(i, at_early.start, at_early.end)
        at_late = kernel.pin(knots[j], late, knots[j + 1])
        D_late, E_late = chain.responses(j, at_late.start, at_late.end)
        with_knot = D @ chain.marginals[i] @ chain.marginals[i].mT
        onward = with_knot @ chain.matrices[i + 1].mT + E @ chain.factors[i + 1].mT
        for lag in range(2, int((j - i).max()) + 1):
            carried = onward @ chain.matrices[(i + lag).clamp_max(len(knots) - 1)].mT
            onward = torch.where((i + lag <= j)[..., None, None, None], carried, onward)
        blocks = chain.widen(blocks)
        same_interval = with_knot @ D_late.mT + E @ E_late.mT
        blocks = blocks + torch.where(shared, same_interval, onward @ D_late.mT)
    return torch.where((first > second)[..., None, None, None], blocks.mT, blocks)
