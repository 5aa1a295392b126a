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

    If the members of a batch have chains of their own, the second axis lists them, and `members`
    holds their indices in the shape of the batch.
    """

    matrices: Tensor
    factors: Tensor
    marginals: Tensor
    widen: Callable[[Tensor], Tensor] = torch.atleast_1d
    members: Tensor | None = None

    def at(self, j: Tensor | int) -> "KnotChain":
        """Return the entries of the knots `j`, which broadcast with the members."""
        index = j if self.members is None else (j, self.members)
        return KnotChain(self.matrices[index], self.factors[index], self.marginals[index])

    def responses(self, j: Tensor | int, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """Return how `start x_j + end x_(j+1)` responds to `x_j`, and to the noise in between."""
        following = self.at(j + 1)
        to_state = self.widen(start) + self.widen(end) @ following.matrices
        to_noise = self.widen(end) @ following.factors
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
        marginal = chain.at(i).marginals
        following = chain.at(i + 1)
        with_knot = D @ marginal @ marginal.mT
        onward = with_knot @ following.matrices.mT + E @ following.factors.mT
        for lag in range(2, int((j - i).max()) + 1):
            carried = onward @ chain.at((i + lag).clamp_max(len(knots) - 1)).matrices.mT
            onward = torch.where((i + lag <= j)[..., None, None, None], carried, onward)
        blocks = chain.widen(blocks)
        same_interval = with_knot @ D_late.mT + E @ E_late.mT
        blocks = blocks + torch.where(shared, same_interval, onward @ D_late.mT)
    return torch.where((first > second)[..., None, None, None], blocks.mT, blocks)
