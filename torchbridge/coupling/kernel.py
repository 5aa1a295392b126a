"""The Gibbs kernel `exp((a_i . b_j + potential_j) / temperature)`, in blocks of rows scaled to a maximum of 1."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._rows import joined

# Entries in a block: it should stay in the processor's cache between passes.
_BLOCK = 2**20
# Entries of a kernel that is kept, in float32. A larger one is recomputed on every sweep.
KEPT_UP_TO = 2**27
# Smaller exponents would turn into denormals, which are slow, once they are scaled.
_FLOOR = -60.0
# After this many sweeps, entries below this exponent are dropped if at most this fraction is left.
_PATIENCE, _NEGLIGIBLE, _SPARSE = 40, -30.0, 0.04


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

    At a low temperature nearly all the entries are negligible, and the iteration is slow. So once it has gone on
    for a while, the kernel keeps only the others if they are few.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self.a, self.b, self.sweeps = a, b, 0
        self.kept = a.new_empty(len(a), len(b), dtype=torch.float32) if len(a) * len(b) <= KEPT_UP_TO else None
        self.reach = float(a.norm(dim=1).max() * b.norm(dim=1).max())
        self.sparse: list[Tensor] | None = None

    @property
    def leeway(self) -> float:
        """How far the log-scalings may stray before the entries that were rounded off could matter."""
        return 20.0 if self.sparse is None else 8.0

    def absorb(self, potential: Tensor, temperature: float, tolerance: float) -> None:
        size = (self.reach + float(potential.abs().max())) / temperature
        dtype = torch.float32 if 1e-7 * size < 2 * tolerance else torch.float64
        self.terms = (self.a / temperature).to(dtype), self.b.to(dtype), (potential / temperature).to(dtype)
        self.sparse = self._few_entries() if self.sweeps >= _PATIENCE or self.kept is None else None
        if self.sparse is None and self.kept is not None:
            for rows, block in exponents(*self.terms):
                self.kept[rows].copy_(block).clamp_min_(_FLOOR).exp_()

    def worth_thinning(self) -> bool:
        return self.sweeps == _PATIENCE and len(self.a) * len(self.b) > _BLOCK // 8

    def _few_entries(self) -> list[Tensor] | None:
        """The rows, columns and values of the entries that count, or None if they are too many."""
        room, found = int(min(_SPARSE * len(self.a) * len(self.b), KEPT_UP_TO / 8)), 0
        entries = [self.a.new_empty(room, dtype=dtype) for dtype in (torch.int32, torch.int32, torch.float32)]
        for rows, block in exponents(*self.terms):
            i, j = (block > _NEGLIGIBLE).nonzero(as_tuple=True)
            if found + len(i) > min(_SPARSE * (rows.start + len(block)) * len(self.b), room):
                return None
            for column, part in zip(entries, (i + rows.start, j, block[i, j].float().exp())):
                column[found : found + len(i)] = part
            found += len(i)
        return [column[:found] for column in entries]

    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        """Scale the columns, then give each row its `mass`. Returns the rows' sums before, and the columns' after."""
        self.sweeps += 1
        if self.sparse is not None:
            i, j, values = self.sparse
            scaled = values * scaling.index_select(0, j)
            sums = torch.bincount(i, scaled, len(mass))
            return sums, torch.bincount(j, scaled.mul_((mass / sums).index_select(0, i)), len(scaling))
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


def draw(a: Tensor, b: Tensor, log_weights: Tensor, generator: Generator | None) -> Tensor:
    """For each `a_i`, an index `j` with probability proportional to `exp(log_weights_j - |a_i - b_j|^2 / 2)`."""
    a, b, potential = _centred(a.detach(), b.detach(), log_weights)
    if len(a) < 4 * len(b):
        return joined((_random.categorical(_weights(x), generator) for _, x in exponents(a, b, potential)), len(a))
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
