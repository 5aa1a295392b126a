"""The kernel that Sinkhorn's iteration sweeps over."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchbridge.coupling.kernel import _BLOCK, _FLOOR, _weights, exponents

_TILE = 2**18
# Entries of a kernel that is kept, in float32. A larger one is recomputed on every sweep.
KEPT_UP_TO = 2**27
# A kernel on the CPU is thinned if no more than this fraction of it, and this many entries, count.
_SPARSE, _MOST_SPARSE = 0.06, 2**26
# Thinning may drop this share of the tolerance, as judged on this many rows. Scalings may then stray this far.
_DROPPED, _PROBED, _SPARSE_LEEWAY = 0.02, 64, 4.0


class Kernel:
    """Absorbing the potential keeps the entries that matter near 1, so float32 holds them at any temperature.

    At a low temperature nearly all the entries are negligible, and the kernel keeps only the others.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self.a, self.b, self.storable = a, b, len(a) * len(b) <= KEPT_UP_TO
        self.reach = float(a.norm(dim=1).max() * b.norm(dim=1).max())
        self.kept: Tensor | None = None
        self.sparse: csr_array | None = None

    @property
    def leeway(self) -> float:
        """How far the log-scalings may stray before the entries that were rounded off could matter."""
        return 20.0 if self.sparse is None else 2 * _SPARSE_LEEWAY

    def is_exact_for(self, log_scalings: Tensor, mass: Tensor, tolerance: float) -> bool:
        """Whether a sweep with these log-scalings of columns with this mass is as good as the whole kernel's."""
        if self.sparse is None:
            return True
        return bool(mass @ ((log_scalings - mass @ log_scalings).abs() > _SPARSE_LEEWAY / 2).to(mass) < tolerance / 10)

    def absorb(self, potential: Tensor, temperature: float, tolerance: float) -> None:
        size = (self.reach + float(potential.abs().max())) / temperature
        dtype = torch.float32 if 1e-7 * size < 2 * tolerance else torch.float64
        self.terms = (self.a / temperature).to(dtype), self.b.to(dtype), (potential / temperature).to(dtype)
        self.sparse = None
        if self.a.device.type == "cpu" and len(self.a) * len(self.b) > _BLOCK // 8:
            self.sparse = self._few_entries(tolerance)
        if self.sparse is None and self.storable:
            if self.kept is None:
                self.kept = self.a.new_empty(len(self.a), len(self.b), dtype=torch.float32)
            for rows, block in exponents(*self.terms):
                torch.exp(block.clamp_min_(_FLOOR).float(), out=self.kept[rows])

    def _few_entries(self, tolerance: float) -> csr_array | None:
        """The entries that count, or None if they are too many."""
        a, b, potential = self.terms
        probe = torch.addmm(potential, a[:: max(1, len(a) // _PROBED)], b.mT)
        probe = probe.sub_(probe.amax(1, keepdim=True)).clamp_min_(_FLOOR).float()
        shares, depths = probe.softmax(1).flatten() / len(probe), probe.neg_().long().flatten()
        beyond = depths.bincount(shares, 1 - int(_FLOOR)).flip(0).cumsum(0).flip(0)
        # Where a storable kernel's points lie far apart, any row may turn to entries that have no weight yet.
        depth = max(int((beyond > _DROPPED * tolerance).sum()), int(5 * _SPARSE_LEEWAY) * self.storable)
        room = min(_SPARSE * len(a) * len(b), _MOST_SPARSE)
        if float((depths < depth).float().mean()) * len(a) * len(b) > room / 1.2:
            return None
        columns, values, starts = (
            np.empty(int(room), np.int32),
            np.empty(int(room), np.float32),
            np.zeros(len(a) + 1, np.int32),
        )
        rows = max(1, _TILE // len(b))
        tile, found = a.new_empty(rows, len(b)), 0
        a, b = torch.nn.functional.pad(a, (0, 1), value=1.0), torch.cat([b.mT, potential[None]])
        for first in range(0, len(a), rows):
            block = torch.mm(a[first : first + rows], b, out=tile[: len(a) - first]).numpy()
            top = block.max(1)
            places = np.flatnonzero(block > (top - depth)[:, None])
            if found + len(places) > room:
                return None
            row = places // block.shape[1]
            columns[found : found + len(places)] = places - row * block.shape[1]
            values[found : found + len(places)] = np.exp(block.ravel()[places] - top[row])
            starts[first + 1 : first + 1 + len(block)] = found + np.searchsorted(row, np.arange(len(block)), "right")
            found += len(places)
        return csr_array((values[:found], columns[:found], starts), (len(a), len(self.b)))

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        """Scale the columns, then give each row its `mass`. Returns the rows' sums before, and the columns' after."""
        if self.sparse is not None:
            sums = torch.from_numpy(self.sparse @ scaling.numpy())
            return sums, torch.from_numpy(self.sparse.T @ (mass / sums).numpy()) * scaling
        if self.kept is not None:
            sums = self.kept @ scaling
            return sums, (mass / sums) @ self.kept * scaling
        sums, columns = torch.empty_like(mass), torch.zeros_like(scaling)
        for rows, block in exponents(*self.terms):
            weights = _weights(block)
            sums[rows] = weights @ scaling
            columns.addmv_(weights.mT, mass[rows] / sums[rows])
        return sums, columns * scaling
