"""A kernel that is kept in memory: whole, or as a sparse matrix when it is cold."""

import math
from bisect import bisect

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbridge.coupling.kernel import BLOCK, weights_
from torchbridge.coupling.sweeps import GibbsKernel, depth_that_counts

# A kernel on the CPU is thinned if it has this many entries, and no more than this share of them
# count.
_LEAST_THINNED = 2**17
_SPARSE = 0.06
# Where points lie far apart, any row may turn to entries that have no weight yet.
_LEAST_DEPTH = 20
# Up to this share, further entries cost less than the rebuilding that they put off.
_CHEAP = 0.008
# Entries that stay in a core's own cache.
_CACHED = 2**18


class StoredKernel(GibbsKernel):
    """A Gibbs kernel that is built once for each absorbed potential and kept between sweeps."""

    def __init__(self, a: Tensor, b: Tensor) -> None:
        super().__init__(a, b)
        self._rows = min(len(a), max(1, BLOCK // len(b))) if a.device.type == "cpu" else len(a)
        self._sparse: csr_array | None = None
        self._whole: Tensor | None = None

    def _build(self, left: Tensor, right: Tensor, tolerance: float) -> None:
        self._sparse = None
        self.spare = math.inf
        if left.device.type == "cpu" and len(left) * len(right) > _LEAST_THINNED:
            self._thin(left, right, tolerance)
        if self._sparse is None:
            self._fill(left, right)

    def _thin(self, left: Tensor, right: Tensor, tolerance: float) -> None:
        needed, shares = depth_that_counts(left, right, tolerance)
        needed = max(needed, _LEAST_DEPTH)
        if shares[needed] <= _SPARSE / 1.2:
            depth = max(needed, bisect(shares, _CHEAP) - 1)
            self._sparse = self._few_entries(left, right, depth)
            self.spare = math.inf if self._sparse is None else depth - needed

    def _fill(self, left: Tensor, right: Tensor) -> None:
        if self._whole is None:
            shape = (len(left), len(right))
            if left.device.type == "cpu":
                # NumPy asks for large pages, which spares a fault for every few kilobytes.
                self._whole = torch.from_numpy(np.empty(shape, np.float32))
            else:
                self._whole = left.float().new_empty(shape)
        columns = right.mT.contiguous()
        for part, kept in zip(left.split(self._rows), self._whole.split(self._rows)):
            block = torch.mm(part, columns, out=kept if part.dtype == kept.dtype else None)
            kept.copy_(weights_(block.sub_(block.amax(1, keepdim=True)).float()))

    def _few_entries(self, left: Tensor, right: Tensor, depth: int) -> csr_array | None:
        """Return the entries within `depth` of their row's greatest, or None if too many are."""
        room = int(_SPARSE * len(left) * len(right))
        width = len(right)
        found = 0
        columns = np.empty(room, np.int32)
        values = np.empty(room, np.float32)
        starts = np.zeros(len(left) + 1, np.int32)
        tile = left.new_empty(self._rows, width)
        right = right.mT.contiguous()
        marks = np.empty(tile.shape, bool)
        for first in range(0, len(left), self._rows):
            part = left[first : first + self._rows]
            block = torch.mm(part, right, out=tile[: len(left) - first]).numpy()
            top = block.max(1)
            places = np.flatnonzero(
                np.greater_equal(block, (top - depth)[:, None], out=marks[: len(block)])
            )
            if found + len(places) > room:
                return None
            row = places // width
            columns[found : found + len(places)] = places - row * width
            values[found : found + len(places)] = np.exp(block.ravel()[places] - top[row])
            row_ends = np.searchsorted(row, np.arange(len(block)), "right")
            starts[first + 1 : first + 1 + len(block)] = found + row_ends
            found += len(places)
        return csr_array((values[:found], columns[:found], starts), (len(left), width))

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        if self._sparse is not None:
            sums = torch.from_numpy(self._sparse @ scaling.numpy())
            return sums, torch.from_numpy(self._sparse.T @ (mass / sums).numpy()) * scaling
        assert self._whole is not None
        sums = torch.empty_like(mass)
        columns = torch.zeros_like(scaling)
        # Both products are taken while a block is cached, so the memory is read once.
        rows = max(1, _CACHED // len(scaling)) if mass.device.type == "cpu" else len(mass)
        for block, given, found in zip(self._whole.split(rows), mass.split(rows), sums.split(rows)):
            columns.addmv_(block.mT, given / torch.mv(block, scaling, out=found))
        return sums, columns * scaling
