"""Decompositions of blocks, which skip LAPACK where each block is a single number.

A system may have a hundred thousand such blocks, and LAPACK takes them one at a time.
"""

import torch
from torch import Tensor

from torchbridge.linalg.blocks import product


def eigh(M: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues and the eigenvectors of symmetric blocks."""
    if M.shape[-1] == 1:
        return M[..., 0], torch.ones_like(M)
    return torch.linalg.eigh(M)


def svd(M: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `U`, the singular values and `V`, of square blocks."""
    if M.shape[-1] == 1:
        ones = torch.ones_like(M)
        return ones.copysign(M), M[..., 0].abs(), ones
    U, values, Vh = torch.linalg.svd(M)
    return U, values, Vh.mT


def inverse(M: Tensor) -> Tensor:
    return 1 / M if M.shape[-1] == 1 else torch.linalg.inv(M)


def composed(U: Tensor, values: Tensor, V: Tensor | None = None) -> Tensor:
    """Return `U diag(values) V'`. Without `V`, `U` serves on both sides."""
    return product(U * values[..., None, :], (U if V is None else V).mT)


def polar(M: Tensor) -> Tensor:
    """Return the nearest orthogonal blocks."""
    U, _, V = svd(M)
    return product(U, V.mT)


def root(M: Tensor) -> Tensor:
    """Return the symmetric square roots of positive semidefinite blocks."""
    values, vectors = eigh(M)
    return composed(vectors, values.clamp_min(0).sqrt())
