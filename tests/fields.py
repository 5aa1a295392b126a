"""Systems in a basis, each beside the same operator as one dense LinearSystem.

The dense matrices are built from differences and sums of sines, and not from the bases.
"""

import math

import torch
from helpers import F64, tensor

import torchbridge as tb

WEIGHTS = tensor(
    [[0, 1, 0, 2, 0], [1, 0, 0.5, 0, 0], [0, 0.5, 0, 3, 0], [2, 0, 3, 0, 0], [0, 0, 0, 0, 0]]
)


def along(shape, axis, matrix):
    whole = torch.ones(1, 1, dtype=F64)
    for k, side in enumerate(shape):
        whole = torch.kron(whole, matrix.contiguous() if k == axis else torch.eye(side, dtype=F64))
    return whole


def laplacian(shape, periodic):
    """Return minus the second differences."""

    def line(side):
        identity = torch.eye(side, dtype=F64)
        differences = identity.roll(1, 0) - identity if periodic else identity.diff(dim=0)
        return differences.T @ differences

    return sum(along(shape, axis, line(side)) for axis, side in enumerate(shape))


def derivative(shape, axis):
    """Return the derivative of the trigonometric interpolant along a periodic axis."""
    side = shape[axis]
    gaps = torch.arange(side, dtype=F64)[:, None] - torch.arange(side)
    waves = [2 * math.pi * k / side for k in range(1, (side + 1) // 2)]
    return along(shape, axis, sum((-2 / side * k * (k * gaps).sin() for k in waves), 0 * gaps))


def heat(kind, shape, diffusivity=0.7, damping=0.2, velocity=None, sigma=0.8, colour=0.0):
    """Return both systems. The noise of a mode is `sigma * (1 + colour * eigenvalue)`."""
    if kind == "graph":
        basis, L = tb.bases.Graph(WEIGHTS), WEIGHTS.sum(1).diag() - WEIGHTS
    else:
        basis = (tb.bases.Fourier if kind == "fourier" else tb.bases.Cosine)(shape)
        L = laplacian(shape, kind == "fourier")
    identity = torch.eye(len(L), dtype=F64)
    A = -diffusivity * L - damping * identity
    for axis, speed in enumerate(() if velocity is None else velocity):
        A = A - speed * derivative(shape, axis)
    noise = sigma * (1 + colour * basis.eigenvalues) if colour else sigma
    dense = tb.LinearSystem(A, sigma * (identity + colour * L))
    return tb.Heat(basis, diffusivity, damping, velocity, noise), dense


def wave(shape=(2, 3), friction=0.3):
    basis, L = tb.bases.Cosine(shape), laplacian(shape, False)
    identity = torch.eye(len(L), dtype=F64)
    A = torch.cat([torch.cat([0 * L, identity], 1), torch.cat([-L, -friction * identity], 1)])
    system = tb.Langevin(shape, friction, basis.eigenvalues).in_basis(basis)
    return system, tb.LinearSystem(A, torch.cat([0 * L, identity]))


FIELDS = {
    "line": lambda: heat("cosine", (5,), damping=0.0),
    "plate": lambda: heat("cosine", (3, 4), colour=0.3),
    "torus": lambda: heat("fourier", (2, 3, 2)),
    "wind": lambda: heat("fourier", (4, 3), velocity=[1.3, -0.6], colour=0.2),
    "graph": lambda: heat("graph", None, damping=0.0),
    "wave": wave,
}
