"""Copies of which many share a drift, as the modes of a grid with equal eigenvalues do."""

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.linalg.pinning import Pinned
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.constant import ConstantKernel
from torchbridge.systems.transition_kernel import Coefficients

# With fewer blocks, or a larger share of distinct ones, finding the equal ones saves too little.
_FEWEST_BLOCKS = 256
_MOST_DISTINCT = 2 / 3


def graded_kernel(A: Tensor, B: Tensor, copies: int, scale: Tensor) -> ConstantKernel:
    """Return the transition kernel of drifts `A` `(c, k, k)` under one shared `B`."""
    own = Coefficients(A, B, None)
    # Equal blocks still have gradients of their own.
    if len(A) >= _FEWEST_BLOCKS and not _derivatives.tracked(A):
        distinct, index = torch.unique(A, dim=0, return_inverse=True)
        if len(distinct) <= _MOST_DISTINCT * len(A):
            shared = ConstantKernel(own._replace(A=distinct), len(distinct))
            return _RepeatedKernel(own, scale, shared, index)
    return ConstantKernel(own, copies, scale)


class _RepeatedKernel(ConstantKernel):
    """Gives copy `j` the results of copy `index[j]` of the `distinct` kernel."""

    def __init__(
        self, own: Coefficients, scale: Tensor, distinct: ConstantKernel, index: Tensor
    ) -> None:
        super().__init__(own, len(index), scale)
        self.distinct = distinct
        self.index = index

    def _each(self, blocks: Tensor) -> Tensor:
        return blocks.index_select(-3, self.index)

    def _each_law(self, law: Pinned) -> Pinned:
        return Pinned(self._each(law.start), self._each(law.end), None, self._each(law.factor))

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        return self.distinct.own_step(s, t).map(self._each)

    def own_whitened(self, s: Tensor, t: Tensor) -> Whitened:
        start, end, _, log_det = self.distinct.own_whitened(s, t)
        return Whitened(self._each(start), self._each(end), None, log_det[..., self.index])

    def own_interior(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        return self._each_law(self.distinct.own_interior(t0, t, t1))

    def own_targets(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
        state, control = self.distinct.own_targets(t0, t, t1)
        return self._each_law(state), self._each_law(control)
