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

_EXTENDED_UP_TO = 32
_NEGLIGIBLE = 1e-13


class Staircase(NamedTuple):
    """A pair in staircase form: `basis' A basis` and `basis' B`, with exact zeros.

    The first `rank` columns of `basis` are reachable.
    """

    basis: np.ndarray
    A: np.ndarray
    B: np.ndarray
    rank: int


def staircase(A: Tensor, B: Tensor) -> Staircase:
    # The cache needs hashable arguments.
    A_rows = tuple(map(tuple, _derivatives.listed(A)))
    B_rows = tuple(map(tuple, _derivatives.listed(B)))
    return _reduce(A_rows, B_rows)


@lru_cache(maxsize=16)
def _reduce(A_rows: tuple, B_rows: tuple) -> Staircase:
    size = len(A_rows)
    inputs = len(B_rows[0])
    lift = np.vectorize(decimal.Decimal, otypes=[object]) if size <= _EXTENDED_UP_TO else np.array
    A = lift(A_rows)
    B = lift(B_rows)
    axes = lift(np.eye(size))
    basis = lift(np.zeros((size, size)))
    reduced = lift(np.zeros((size, inputs + size)))
    found = 0
    rank = size

    def extend(vector: np.ndarray, bound: np.ndarray) -> np.ndarray:
        """Add what is new in `vector` to the basis, and return its coordinates."""
        nonlocal found
        known = basis[:, :found]
        coordinates = axes[0] * 0
        for _ in range(2 if found else 0):
            overlap = vector @ known
            vector = vector - known @ overlap
            bound = bound + abs(known) @ abs(overlap)
            coordinates[:found] += overlap
        if found < size and (abs(vector).astype(float) > _NEGLIGIBLE * bound.astype(float)).any():
            coordinates[found] = np.sqrt(vector @ vector)
            basis[:, found] = vector / coordinates[found]
            found += 1
        return coordinates

    with decimal.localcontext(decimal.Context(prec=50)):
        for j in range(inputs):
            reduced[:, j] = extend(B[:, j], abs(B[:, j]))
        for j in range(size):
            if j == found:
                rank = min(rank, found)
                freest = axes[np.argmin((basis * basis).sum(1))]
                extend(freest, freest)
            reduced[:, inputs + j] = extend(A @ basis[:, j], abs(A) @ abs(basis[:, j]))
    return Staircase(
        basis.astype(float),
        reduced[:, inputs:].astype(float),
        reduced[:, :inputs].astype(float),
        rank,
    )
