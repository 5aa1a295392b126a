"""Two-time covariances of pinned bridges between knots whose own states form a Gaussian Markov chain."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.bridges.paths import interval_of
from torchbridge.systems.flow import Flow


class KnotChain(NamedTuple):
    """Each knot's state is `matrices[j]` times the one before plus `factors[j] e`, and has the factor `marginals[j]`.

    `widen` turns a flow's blocks into the form that these have.
    """

    matrices: Tensor
    factors: Tensor
    marginals: Tensor
    widen: Callable[[Tensor], Tensor] = torch.atleast_1d

    def responses(self, j: Tensor | int, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """How `start x_j + end x_(j+1)` responds to `x_j`, and to the noise between the two."""
        return self.widen(start) + self.widen(end) @ self.matrices[j + 1], self.widen(
            end
        ) @ self.factors[j + 1]


def two_time_covariance(
    flow: Flow, knots: Tensor, chain: KnotChain | None, first: Tensor, second: Tensor
) -> Tensor:
    """`Cov(x(first), x(second))` as blocks. A `chain` of None means that the knots are fixed."""
    early, late = torch.minimum(first, second), torch.maximum(first, second)
    i, j = interval_of(knots, early), interval_of(knots, late)
    shared = (i == j)[..., None, None, None]
    if first is second:
        # The general form has no derivative where the two times meet.
        factor = flow.pin(knots[i], first, knots[i + 1]).factor
        blocks = factor @ factor.mT
    else:
        blocks = shared * flow.pinned_covariance(
            knots[i], early, torch.minimum(late, knots[i + 1]), knots[i + 1]
        )
    if chain is not None:
        (D, E), (D_late, E_late) = (
            chain.responses(k, *flow.pin(knots[k], t, knots[k + 1])[:2])
            for k, t in ((i, early), (j, late))
        )
        with_knot = D @ chain.marginals[i] @ chain.marginals[i].mT
        onward = with_knot @ chain.matrices[i + 1].mT + E @ chain.factors[i + 1].mT
        for lag in range(2, int((j - i).max()) + 1):
            carried = onward @ chain.matrices[(i + lag).clamp_max(len(knots) - 1)].mT
            onward = torch.where((i + lag <= j)[..., None, None, None], carried, onward)
        blocks = chain.widen(blocks) + torch.where(
            shared, with_knot @ D_late.mT + E @ E_late.mT, onward @ D_late.mT
        )
    return torch.where((first > second)[..., None, None, None], blocks.mT, blocks)
