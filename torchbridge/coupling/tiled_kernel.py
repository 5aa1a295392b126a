"""A kernel too large to keep, worked out again in every sweep.

Rows that lie near each other reach nearly the same columns. So the rows are taken in such groups, and each group
skips the columns that count for none of its rows.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchbridge.coupling.kernel import weights_
from torchbridge.coupling.sweeps import Kernel, depth_that_counts

# A group has this many rows, or enough for this many entries.
_GROUP, _TILE = 64, 2**18
# The most columns that are listed, over all the groups.
_MOST_LISTED = 2**26


def _near_groups(points: Tensor, rows: Tensor, size: int) -> Iterator[Tensor]:
    """Halve the rows across their widest direction, until at most `size` are left."""
    if len(rows) <= size:
        yield rows
        return
    mine = points[rows]
    for half in rows[mine[:, mine.var(0).argmax()].argsort(stable=True)].chunk(2):
        yield from _near_groups(points, half, size)


class TiledKernel(Kernel):
    def __init__(self, a: Tensor, b: Tensor) -> None:
        super().__init__(a, b)
        groups = list(_near_groups(a, torch.arange(len(a), device=a.device), max(_GROUP, _TILE // len(b))))
        self._order, self._sizes = torch.cat(groups), [len(rows) for rows in groups]

    def _build(self, left: Tensor, right: Tensor, tolerance: float) -> None:
        depth = depth_that_counts(left, right, tolerance)[0]
        self._left, self._right = left[self._order].split(self._sizes), right
        self._columns = right.mT.contiguous()
        self._tile = left.new_empty(max(self._sizes) * len(right))
        self._reached: list[Tensor | None] = []
        most = min(len(right) // 2, _MOST_LISTED // len(self._sizes))
        for part in self._left:
            reached = (self._exponents(part, self._columns).amax(0) > -depth).nonzero()[:, 0]
            self._reached.append(reached.int() if len(reached) <= most else None)
        self.spare = math.inf if all(reached is None for reached in self._reached) else 0

    def _exponents(self, part: Tensor, columns: Tensor) -> Tensor:
        block = torch.mm(part, columns, out=self._tile[: len(part) * columns.shape[1]].view(len(part), -1))
        return block.sub_(block.amax(1, keepdim=True))

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        sums, columns, masses = [], torch.zeros_like(scaling), mass[self._order].split(self._sizes)
        for part, reached, given in zip(self._left, self._reached, masses):
            right = self._columns if reached is None else self._right.index_select(0, reached).mT
            block = weights_(self._exponents(part, right).float())
            sums.append(block @ (scaling if reached is None else scaling.index_select(0, reached)))
            if reached is None:
                columns.addmv_(block.mT, given / sums[-1])
            else:
                columns.index_add_(0, reached, given / sums[-1] @ block)
        return torch.empty_like(mass).index_copy_(0, self._order, torch.cat(sums)), columns * scaling
