"""The Gibbs kernel `exp(-|a - b|^2 / 2)` between two product grids, applied axis by axis.

Values stay logarithms from one axis to the next, so no tail underflows. Along an axis, the targets
`a` are cut into tiles. With `c` the centre of a tile,

    -(a - b)^2 / 2 = -(a - c)^2 / 2 + (a - c) (b - c) - (b - c)^2 / 2.

The last term joins the logarithms before they are shifted by their greatest. A tile is so narrow
that the middle term can be exponentiated, which makes the sum one product of matrices.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._rows import joined
from torchbridge.coupling.kernel import BLOCK, weights_

# The middle term is at most this large, so a value that lies `_DEPTH` below the greatest adds less
# than a rounding error to any sum.
_REACH = 320.0
_DEPTH = 2 * _REACH + 45
# Values are raised by this much, which keeps every product a normal float64.
_LIFT = 350.0
# This stands for the logarithm of a line of zeros.
_NOTHING = -1e300
# An axis keeps its tiles if they have no more entries than this.
_KEPT_UP_TO = 2**24


def _exp_(x: Tensor) -> Tensor:
    """Exponentiate in place, as a power of 2: some processors do that several times as quickly."""
    return x.mul_(math.log2(math.e)).exp2_()


class _Tile(NamedTuple):
    """Holds the three terms for a run of targets. The middle one is exponentiated."""

    targets: Tensor
    matrix: Tensor
    sources: Tensor

    def log_sums(self, lines: Tensor) -> Tensor:
        tilted = lines + self.sources
        shift = tilted.detach().amax(0).clamp_min(_NOTHING)
        values = _exp_(tilted.sub_(shift).clamp_min_(-_DEPTH).add_(_LIFT))
        return (self.matrix @ values).log().add_(shift - _LIFT).add_(self.targets)


def _tiles(a: Tensor, b: Tensor) -> Iterator[_Tile]:
    """Halve the monotonic targets `a` until each part is narrow and small enough for a tile."""
    centre = (a[0] + a[-1]).detach() / 2
    near = a - centre
    far = b - centre
    is_narrow = near[0].abs() * far.abs().max() <= _REACH
    if len(a) == 1 or (is_narrow and len(a) * len(b) <= BLOCK):
        matrix = _exp_(near.outer(far))
        yield _Tile(-near[:, None].square() / 2, matrix, -far[:, None].square() / 2)
        return
    for half in a.chunk(2):
        yield from _tiles(half, b)


class SeparableKernel:
    """The kernel from the grid with the float64 axes `b` to the grid with the axes `a`."""

    def __init__(self, a: Sequence[Tensor], b: Sequence[Tensor]) -> None:
        self._a = a
        self._b = b
        self._kept: dict[int, list[_Tile]] = {}

    def _tiles_of(self, k: int) -> Iterable[_Tile]:
        if len(self._a[k]) * len(self._b[k]) > _KEPT_UP_TO:
            return _tiles(self._a[k], self._b[k])
        if k not in self._kept:
            self._kept[k] = list(_tiles(self._a[k], self._b[k]))
        return self._kept[k]

    def _along(self, k: int, log_weights: Tensor) -> Tensor:
        moved = log_weights.movedim(k, 0)
        lines = moved.reshape(len(moved), -1).contiguous()
        parts = [tile.log_sums(lines) for tile in self._tiles_of(k)]
        sums = parts[0] if len(parts) == 1 else torch.cat(parts)
        return sums.reshape(-1, *moved.shape[1:]).movedim(0, k)

    def log_sums(self, log_weights: Tensor) -> Tensor:
        """Return `log sum_j exp(log_weights_j - |a_i - b_j|^2 / 2)` at every node `a_i`."""
        # Axes that shrink go first, so that no table in between is larger than both grids.
        for k in sorted(range(len(self._a)), key=lambda k: len(self._a[k]) / len(self._b[k])):
            log_weights = self._along(k, log_weights)
        return log_weights

    def draw(
        self, nodes: Sequence[Tensor], log_weights: Tensor, generator: Generator | None
    ) -> tuple[Tensor, ...]:
        """Draw a node of `b` for each of these `nodes` of `a`, in proportion to its term.

        Nodes are given by their index on each axis. One index is drawn after another, with the
        later axes summed out.
        """
        tables = [log_weights]
        for k in range(len(self._a) - 1, 0, -1):
            tables.insert(0, self._along(k, tables[0]))
        index = list(nodes)
        for k, table in enumerate(tables):
            index[k] = self._pick(k, table, torch.stack(index), generator)
        return tuple(index)

    def _pick(self, k: int, table: Tensor, index: Tensor, generator: Generator | None) -> Tensor:
        lines = table.movedim(k, -1).contiguous()

        def block(part: Tensor) -> Tensor:
            others = (*part[:k], *part[k + 1 :])
            logits = lines[others] - (self._a[k][part[k], None] - self._b[k]).square_().div_(2)
            return _random.categorical(weights_(logits - logits.amax(1, keepdim=True)), generator)

        rows = max(1, BLOCK // 8 // len(self._b[k]))
        return joined(map(block, index.split(rows, dim=1)), index.shape[1])
