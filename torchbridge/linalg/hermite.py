"""Exact constants for a chain of `k` integrators with unit noise, on the unit interval.

The pinned mean is Hermite interpolation. The pinned noise is the free process `Y` seen through a
change of time, `(1 - s)^(2k - 1) Y(s / (1 - s))`, which makes its Cholesky factor
`sqrt(s / (1 - s))` times a polynomial. Polynomials are stored by their coefficients on
`s^a (1 - s)^(2k - 1 - a)`, which stay accurate at both ends.
"""

from fractions import Fraction
from functools import cache
from math import comb, factorial, perm
from typing import NamedTuple

import numpy as np


class ChainConstants(NamedTuple):
    """The constants of a chain's transition, whitened transition, feedback and pinned law.

    The rows of `table` belong to the `2k` monomials, then to the same times `sqrt(s / (1 - s))`.
    Each row is a `(k + 1, 3k)` matrix from `(x0, x1, e)` to the state and the control.
    """

    matrix: np.ndarray
    factor: np.ndarray
    start: np.ndarray
    end: np.ndarray
    gain: np.ndarray
    target: np.ndarray
    table: np.ndarray


def _monomial(a: int, b: int, degree: int) -> np.ndarray:
    """Return `s^a (1 - s)^b`, raised to `degree` by factors of `s + (1 - s)`."""
    rest = degree - a - b
    return np.array([0] * a + [comb(rest, i) for i in range(rest + 1)] + [0] * b, dtype=object)


def _derivative(p: np.ndarray) -> np.ndarray:
    degree = len(p) - 1
    lower = [(a + 1) * p[a + 1] - (degree - a) * p[a] for a in range(degree)]
    return np.array([0, *lower], dtype=object) + np.array([*lower, 0], dtype=object)


def _ldl(W: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Factor `W = lower diag(pivots) lower'` exactly; return `lower`, `pivots`, `inv(lower)`."""
    W = W.copy()
    lower = np.eye(len(W), dtype=object)
    inverse = np.eye(len(W), dtype=object)
    for j in range(len(W)):
        for i in range(j + 1, len(W)):
            lower[i, j] = W[i, j] / W[j, j]
            W[i] -= lower[i, j] * W[j]
            inverse[i] -= lower[i, j] * inverse[j]
    return lower, W.diagonal(), inverse


@cache
def chain_constants(k: int) -> ChainConstants:
    degree = 2 * k - 1
    Phi = np.array([[Fraction(j >= i, factorial(abs(j - i))) for j in range(k)] for i in range(k)])
    W = np.array([[Phi[i, -1] * Phi[j, -1] / (degree - i - j) for j in range(k)] for i in range(k)])
    lower, pivots, inverse = _ldl(W)
    target = (inverse @ Phi[:, -1] / pivots) @ inverse
    roots = np.sqrt(pivots.astype(float))

    exact = np.zeros((2, 2 * k, k + 1, 3 * k), dtype=object)
    for j in range(k):
        p = np.zeros(2 * k, dtype=object)
        for a in range(j, k):
            p[a] = Fraction(comb(degree - j, a - j), factorial(j))
        for i in range(k + 1):
            exact[0, :, i, j] = p
            exact[0, :, i, k + j] = (-1) ** (i + j) * p[::-1]
            p = _derivative(p)
            if i >= j:
                weight = (-1) ** (i - j) * comb(i, j) * perm(degree - j, i - j)
                monomial = _monomial(k - j - 1, k - i, degree)
                exact[1, :, i, 2 * k :] += weight * np.outer(monomial, lower[j])
    table = exact.astype(float).reshape(4 * k, k + 1, 3 * k)
    table[..., 2 * k :] *= roots
    return ChainConstants(
        matrix=Phi.astype(float),
        factor=lower.astype(float) * roots,
        start=(inverse @ Phi).astype(float) / roots[:, None],
        end=inverse.astype(float) / roots[:, None],
        gain=(target @ Phi).astype(float)[None],
        target=target.astype(float)[None],
        table=table,
    )
