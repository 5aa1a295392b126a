"""The Gibbs kernel `exp((a_i . b_j + potential_j) / temperature)`, in blocks of rows scaled to a maximum of 1."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._rows import joined

# Entries in a block: it should stay in the processor's cache between passes.
_BLOCK, _TILE = 2**20, 2**18
_RUN = 64
# Entries of a kernel that is kept, in float32. A larger one is recomputed on every sweep.
KEPT_UP_TO = 2**27
# Smaller exponents would turn into denormals, which are slow, once they are scaled.
_FLOOR = -60.0
# A kernel on the CPU is thinned if no more than this fraction of it, and this many entries, count.
_SPARSE, _MOST_SPARSE = 0.06, 2**26
# Thinning may drop this share of the tolerance, as judged on this many rows. Scalings may then stray this far.
_DROPPED, _PROBED, _SPARSE_LEEWAY = 0.02, 64, 4.0


def exponents(a: Tensor, b: Tensor, potential: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """Blocks of `a b' + potential`, less each row's maximum."""
    rows = max(1, _BLOCK // len(b))
    for start in range(0, len(a), rows):
        block = torch.addmm(potential, a[start : start + rows], b.mT)
        yield slice(start, start + rows), block.sub_(block.detach().amax(1, keepdim=True))


def _weights(block: Tensor) -> Tensor:
    return block.float().clamp_min_(_FLOOR).exp_()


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


def _centred(a: Tensor, b: Tensor, log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    centre = b.mean(0)
    b = b - centre
    return a - centre, b, log_weights - b.square().sum(-1) / 2


def _pick(weights: Tensor, generator: Generator | None) -> Tensor:
    """A column for each row: first one of some runs of columns, then one within it, since a cumulative sum is slow."""
    whole = weights.shape[1] // _RUN * _RUN
    if not whole:
        return _random.categorical(weights, generator)
    runs = torch.cat([weights[:, :whole].unflatten(1, (-1, _RUN)).sum(2), weights[:, whole:].sum(1, keepdim=True)], 1)
    columns = _RUN * _random.categorical(runs, generator)[:, None] + torch.arange(_RUN, device=weights.device)
    within = weights.gather(1, columns.clamp_max(weights.shape[1] - 1)) * (columns < weights.shape[1])
    return columns[:, 0] + _random.categorical(within, generator)


def draw(a: Tensor, b: Tensor, log_weights: Tensor, generator: Generator | None) -> Tensor:
    """For each `a_i`, an index `j` with probability proportional to `exp(log_weights_j - |a_i - b_j|^2 / 2)`."""
    a, b, potential = _centred(a.detach(), b.detach(), log_weights)
    if len(a) < 4 * len(b):
        # Errors of a hundredth in the exponents change no draw that matters.
        small = float(a.norm(dim=1).max() * b.norm(dim=1).max() + potential.abs().max()) < 1e5
        terms = (part.float() if small else part for part in (a, b, potential))
        return joined((_pick(_weights(block), generator) for _, block in exponents(*terms)), len(a))
    # Many draws share a source: work each distinct row out once.
    a, source = a.unique(dim=0, return_inverse=True)
    source, order = source.sort()
    levels, picks = source + 1 - _random.uniform(source.shape, a.device, generator), torch.empty_like(source)
    for rows, block in exponents(a, b, potential):
        edges = _weights(block).cumsum(1, dtype=torch.float64)
        edges = edges / edges[:, -1:] + torch.arange(rows.start, rows.start + len(block), device=a.device)[:, None]
        mine = slice(*torch.searchsorted(source, source.new_tensor([rows.start, rows.stop])).tolist())
        picks[order[mine]] = torch.searchsorted(edges.flatten(), levels[mine]) % len(b)
    return picks


def log_sums(a: Tensor, b: Tensor, log_weights: Tensor) -> Tensor:
    """`log sum_j exp(log_weights_j - |a_i - b_j|^2 / 2)` for each `a_i`."""
    a, b, potential = _centred(a, b, log_weights)

    def block(part: Tensor) -> Tensor:
        values = torch.addmm(potential, part, b.mT)
        top = values.amax(1)
        return top + values.sub_(top[:, None]).clamp_min_(_FLOOR).exp_().sum(1).log()

    return joined(map(block, a.split(max(1, _BLOCK // len(b)))), len(a)) - a.square().sum(-1) / 2


def nearest(a: Tensor, b: Tensor) -> Tensor:
    """For each `a_i`, the index of the nearest `b_j`."""
    blocks = exponents(*_centred(a, b, b.new_zeros(len(b))))
    return joined((block.argmax(1) for _, block in blocks), len(a))


def average(a: Tensor, b: Tensor, log_weights: Tensor, values: Tensor) -> Tensor:
    """The mean of `values` `(len(b), k)` under the law that `draw` samples, for each `a_i`. Differentiable."""
    blocks = exponents(*_centred(a, b, log_weights))
    return joined((block.clamp_min(-200).softmax(1) @ values for _, block in blocks), len(a))
