"""Checks the shapes of a user's coefficients, and turns them into blocks.

A coefficient is shared by the copies, or has leading axes that give each copy its own.
"""

import math

import torch
from torch import Tensor

from torchbridge.linalg.blocks import column
from torchbridge.systems.transition_kernel import Coefficients

_SHARED = ((), (1,))


def implied_copies(A: Tensor, B: Tensor) -> tuple[int, ...]:
    """Return the shape of the copies that the leading axes of `A` and `B` stand for."""
    shapes = {tuple(matrix.shape[:-2]) for matrix in (A, B) if matrix.numel()} - set(_SHARED)
    if len(shapes) > 1:
        raise ValueError(
            f"A has the shape {tuple(A.shape)} and B {tuple(B.shape)}, which leaves the shape of"
            " the copies unclear. Give both the same leading axes, or give copies."
        )
    return shapes.pop() if shapes else (1,)


def as_blocks(A: Tensor, B: Tensor, offset: Tensor | None, shape: tuple[int, ...]) -> Coefficients:
    """Return the blocks for copies of this `shape`. `A` and `B` get the same number of them."""
    A, B = (matrix[None, None] if matrix.ndim == 0 else matrix for matrix in (A, B))
    if A.ndim < 2 or A.shape[-2] != A.shape[-1] or not A.numel():
        raise ValueError(
            f"A must be a square matrix, or one for each copy, (copies, k, k), but its shape is"
            f" {tuple(A.shape)}."
        )
    size = A.shape[-1]
    if B.ndim < 2 or B.shape[-2] != size or not B.numel():
        raise ValueError(
            f"B must have shape ({size}, m) or (copies, {size}, m) to match A, but its shape is"
            f" {tuple(B.shape)}."
        )
    A = _by_copy(A, "A", shape)
    B = _by_copy(B, "B", shape)
    if len(A) != len(B):
        A, B = (blocks.expand(math.prod(shape), -1, -1) for blocks in (A, B))
    return Coefficients(A, B, None if offset is None else _offset_columns(offset, size, shape))


def _by_copy(matrices: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    if matrices.shape[:-2] not in (*_SHARED, (math.prod(shape),), shape):
        raise ValueError(
            f"{name} must be one matrix, or one for each copy, but its shape is"
            f" {tuple(matrices.shape)} and the copies have the shape {shape}."
        )
    return matrices.reshape(-1, *matrices.shape[-2:])


def _offset_columns(offset: Tensor, size: int, shape: tuple[int, ...]) -> Tensor:
    offset = torch.atleast_1d(offset)
    copies = math.prod(shape)
    allowed = dict.fromkeys([(size,), (size * copies,), (copies, size), (*shape, size)])
    if tuple(offset.shape) not in allowed:
        raise ValueError(
            f"offset must have shape {' or '.join(map(str, allowed))}, but its shape is"
            f" {tuple(offset.shape)}."
        )
    if offset.ndim == 1:
        return column(offset, len(offset) // size)
    return offset.reshape(copies, size, 1)
