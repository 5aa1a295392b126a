"""The orthogonal controllability-staircase basis of a pair `(A, B)`.

In it the noise reaches the coordinates in order, so over a short time `h` each has its own power of
`h` and nothing cancels. The change of basis is made in 50-digit arithmetic: over a long interval a
rotated integrator chain is sensitive to entries of the size of one rounding error.
"""

import decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbridge import _derivatives

# Extended arithmetic is used while it costs no more than it does for one pair of this size.
_EXTENDED_UP_TO = 32
_NEGLIGIBLE = 1e-13


class Staircase(NamedTuple):
    """Pairs in staircase form: `basis' A basis` and `basis' B`, with exact zeros.

    Each part has a first axis for the pairs. The first `rank` columns of a `basis` are reachable.
    """

    basis: np.ndarray
    A: np.ndarray
    B: np.ndarray
    rank: np.ndarray


def staircase(A: Tensor, B: Tensor) -> Staircase:
    """Reduce the float64 pairs `(c, k, k)` and `(c, k, m)`, each in a basis of its own."""
    # The cache needs hashable arguments.
    return _reduce(_derivatives.values(A).tobytes(), _derivatives.values(B).tobytes(), *B.shape)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@lru_cache(maxsize=16)
def _reduce(A_bytes: bytes, B_bytes: bytes, count: int, size: int, inputs: int) -> Staircase:
    extended = count * size**3 <= _EXTENDED_UP_TO**3
    lift = np.vectorize(decimal.Decimal, otypes=[object]) if extended else np.array
    A = lift(np.frombuffer(A_bytes).reshape(count, size, size))
    B = lift(np.frombuffer(B_bytes).reshape(count, size, inputs))
    axes = lift(np.eye(size))
    basis = lift(np.zeros((count, size, size)))
    reduced = lift(np.zeros((count, size, inputs + size)))
    found = np.zeros(count, dtype=int)
    rank = np.full(count, size)

    def extend(vector: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """Add what is new in each pair's `vector` to its basis, and return its coordinates."""
        # The columns that a pair has yet to find are zero, and change nothing.
        width = found.max()
        known = basis[..., :width]
        coordinates = np.tile(axes[0] * 0, (count, 1))
        for _ in range(2 if width else 0):
            overlap = _times(known.swapaxes(1, 2), vector)
            vector = vector - _times(known, overlap)
            bound = bound + _times(abs(known), abs(overlap))
            coordinates[:, :width] += overlap
        remains = (abs(vector).astype(float) > _NEGLIGIBLE * bound.astype(float)).any(1)
        pairs = np.flatnonzero(remains & (found < size))
        new = vector[pairs]
        length = np.sqrt((new * new).sum(1))
        coordinates[pairs, found[pairs]] = length
        basis[pairs, :, found[pairs]] = new / length[:, None]
        found[pairs] += 1
        return coordinates

    with decimal.localcontext(decimal.Context(prec=50)):
        for j in range(inputs):
            reduced[..., j] = extend(B[..., j], abs(B[..., j]))
        for j in range(size):
            stuck = found == j
            if stuck.any():
                rank[stuck] = np.minimum(rank[stuck], j)
                freest = axes[np.argmin((basis * basis).sum(2), 1)]
                freest[~stuck] *= 0
                extend(freest, freest)
            column = basis[..., j]
            reduced[..., inputs + j] = extend(_times(A, column), _times(abs(A), abs(column)))
    return Staircase(
        basis.astype(float),
        reduced[..., inputs:].astype(float),
        reduced[..., :inputs].astype(float),
        rank,
    )
