"""A kernel too large to keep, worked out again in every sweep.

Rows that lie near each other reach nearly the same columns. So the rows are taken in such groups,
and each group skips the columns that count for none of its rows. A group knows them by an upper
bound on each column's exponents, which follows the potential as it changes, so no pass is spent on
finding them. Exponents are to base 2.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchbridge.coupling.kernel import FLOOR
from torchbridge.coupling.near_groups import near_groups
from torchbridge.coupling.sampler import Sampler, Tile
from torchbridge.coupling.sweeps import BITS, GibbsKernel, depth_that_counts

# A tile has this many rows, or enough for this many entries.
_GROUP = 64
_TILE = 2**18
# The most bounds that are kept, over all the groups. Beyond that, a group has several tiles.
_MOST_BOUNDS = 2**25
# Picking columns out pays up to these shares of them: before their exponents are worked out, and
# after.
_PICKED_BEFORE = 0.8
_PICKED_AFTER = 0.6
# A group is measured again when its bounds let this many times as many columns through,
_SLACK = 1.15
# or when its rows' maxima may have moved this far.
_DRIFT = 24.0
# Rounding would spoil the bounds after a larger change of the potential, and the reuse of larger
# maxima.
_FOLLOWED = 1e5
_REUSED = 1e12


def _above(values: Tensor, level: float) -> Tensor:
    """Return the indices of the `values` that are at least `level`.

    On the CPU, NumPy finds them several times as quickly.
    """
    if values.device.type == "cpu":
        return torch.from_numpy(np.flatnonzero(values.numpy() >= level))
    return (values >= level).nonzero()[:, 0]


class _Reach:
    """For each column, a bound on how near its exponent comes to any row's maximum in a group."""

    def __init__(self, right: Tensor) -> None:
        self._bounds = right.new_zeros(len(right), dtype=torch.float32)
        # The columns where the rows had their maxima, and how many columns counted, when they were
        # measured.
        self._anchors: Tensor | None = None
        self._counted = 0
        self._drift = math.inf

    def follow(self, change: Tensor, greatest: float) -> None:
        """Update the bounds for adding `change` to the potential.

        A row's maximum gains no less than its anchor does, and at most `greatest`.
        """
        if self._anchors is not None:
            least = float(change.index_select(0, self._anchors).min())
            self._bounds.add_(change - least)
            self._drift += max(greatest, -least)

    def within(self, depth: float) -> tuple[Tensor | None, bool]:
        """Return the columns that may count (None for all), and whether to measure the group."""
        near = _above(self._bounds, -depth)
        reached = near if len(near) <= _PICKED_BEFORE * len(self._bounds) else None
        return reached, len(near) > _SLACK * self._counted or self._drift > _DRIFT

    def measured(self, reached: Tensor | None, peaks: Tensor, depth: float) -> None:
        """Replace the bounds of the columns `reached` by their true values."""
        self._anchors = _above(peaks, 0)
        self._counted = len(_above(peaks, -depth))
        self._drift = 0.0
        if reached is None:
            self._bounds.copy_(peaks)
        else:
            self._bounds.index_copy_(0, reached, peaks.float())
            self._anchors = reached[self._anchors]


class TiledKernel(GibbsKernel):
    """A Gibbs kernel that is recomputed in each sweep, one tile of nearby rows at a time."""

    def __init__(self, a: Tensor, b: Tensor) -> None:
        super().__init__(a, b)
        self._height = max(_GROUP, _TILE // len(b))
        self._groups = near_groups(
            a, max(self._height, math.ceil(2 * len(a) * len(b) / _MOST_BOUNDS))
        )
        self._reaches: list[_Reach] = []
        self._potential = b.new_zeros(len(b))
        # Each row's greatest exponent, when its group was last measured.
        self._tops = a.new_zeros(len(a))
        self.spare = 0

    def _build(self, left: Tensor, right: Tensor, tolerance: float) -> None:
        potential = right[:, -1].double()
        change = (BITS * (potential - self._potential)).float()
        if self._reaches and change.abs().max() <= _FOLLOWED and left.dtype == self._left.dtype:
            greatest = float(change.max())
            for reach in self._reaches:
                reach.follow(change, greatest)
        else:
            self._reaches = [_Reach(right) for _ in self._groups]
        self._potential = potential
        self._depth = BITS * depth_that_counts(left, right, tolerance)[0]
        # One more term of the product takes the rows' maxima off.
        self._left: Tensor = torch.nn.functional.pad(BITS * left, (0, 1))
        self._right = torch.nn.functional.pad(right, (0, 1), value=-1.0)
        self._columns = self._right.mT.contiguous()
        self._tile = left.new_empty(self._height * len(right))

    def _tiles(self, group: Tensor, reach: _Reach, depth: float) -> Iterator[Tile]:
        reached, measure = reach.within(depth)
        right = self._columns if reached is None else self._right.index_select(0, reached).mT
        measure = measure or self._reach > _REUSED
        peaks = None
        for rows in group.split(self._height):
            left = self._left.index_select(0, rows)
            columns = reached
            if not measure:
                left[:, -1] = self._tops.index_select(0, rows)
            room = self._tile[: len(rows) * right.shape[1]].view(len(rows), -1)
            block = torch.mm(left, right, out=room)
            if measure:
                tops = block.amax(1)
                self._tops.index_copy_(0, rows, tops.double())
                highest = block.sub_(tops[:, None]).amax(0)
                peaks = highest if peaks is None else peaks.maximum(highest)
                kept = _above(highest, -depth)
                if len(kept) <= _PICKED_AFTER * len(highest):
                    block = block.index_select(1, kept)
                    columns = kept if reached is None else reached.index_select(0, kept)
            yield Tile(rows, columns, block.float())
        if peaks is not None:
            reach.measured(reached, peaks, depth)

    def sweep(
        self, mass: Tensor, scaling: Tensor, sampler: Sampler | None = None
    ) -> tuple[Tensor, Tensor]:
        """Sweep the kernel, and show every tile to the `sampler` if there is one."""
        sums = torch.empty_like(mass)
        columns = torch.zeros_like(scaling)
        depth = max(self._depth, sampler.depth) if sampler else self._depth
        for group, reach in zip(self._groups, self._reaches):
            for tile in self._tiles(group, reach, depth):
                rows, reached, exponents = tile
                room = sampler.room_for(exponents) if sampler else exponents
                weights = torch.clamp_min(exponents, BITS * FLOOR, out=room).exp2_()
                found = weights @ (scaling if reached is None else scaling.index_select(0, reached))
                sums.index_copy_(0, rows, found)
                if reached is None:
                    columns.addmv_(weights.mT, mass.index_select(0, rows) / found)
                else:
                    columns.index_add_(0, reached, mass.index_select(0, rows) / found @ weights)
                if sampler:
                    sampler.take(tile, self._tops.index_select(0, rows), found)
        return sums, columns * scaling
