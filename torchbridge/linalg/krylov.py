"""Krylov methods for linear maps that are known only by their action.

Vectors are rows `(N, D)`. Each row is a problem of its own, with its own step lengths.
"""

from collections.abc import Callable

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Return the rows' inner products as a column."""
    return (a * b).sum(1, keepdim=True)


def norm(x: Tensor) -> Tensor:
    """Return the rows' lengths as a column."""
    return torch.linalg.vector_norm(x, dim=1, keepdim=True)


def ratio(a: Tensor, b: Tensor) -> Tensor:
    """Return `a / b`, or 0 where `b` is not positive."""
    return (a / b).where(b > 0, 0)


def least_squares(
    forward: LinearMap,
    adjoint: LinearMap,
    right: Tensor,
    ridge: Tensor,
    most: int,
    *,
    tolerance: float,
    enough: Tensor | float = 0.0,
    start: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Minimise `|forward(x) - right|^2 + ridge |x|^2` by conjugate gradients (CGLS).

    A row is done when its relative error is surely below the `tolerance`, when its residual is no
    longer than `enough`, or when only rounding is left. Returns `x`, and which rows were done
    within `most` steps.
    """
    rounding = 10 * torch.finfo(right.dtype).eps
    residual = right if start is None else right - forward(start)
    gradient = adjoint(residual)
    x = torch.zeros_like(gradient) if start is None else start
    gradient = gradient - ridge * x
    direction = gradient
    size = dot(gradient, gradient)
    done = (size == 0) | (norm(residual) <= enough)
    largest = torch.zeros_like(size)
    for _ in range(most):
        if done.all():
            break
        image = forward(direction)
        stretched = dot(image, image)
        plain = dot(direction, direction)
        largest = largest.maximum(ratio(stretched, plain))
        length = ratio(size, stretched + ridge * plain).where(~done, 0)
        x = x.addcmul(length, direction)
        residual = residual.addcmul(-length, image)
        gradient = adjoint(residual).addcmul(-ridge, x)
        previous = size
        size = dot(gradient, gradient)
        direction = gradient.addcmul(ratio(size, previous).where(~done, 0), direction)
        miss = norm(residual)
        negligible = tolerance * ridge * norm(x) + rounding * largest.sqrt() * miss
        done = done | (size.sqrt() <= negligible) | (miss <= enough + rounding * norm(right))
    return x, done


def minimal_residual(
    apply: Callable[[Tensor], tuple[Tensor, Tensor]], right: Tensor, most: int, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve `A x = right` by conjugate residuals (GCR), for an `A` that need not be symmetric.

    `apply(x)` returns `A x` and `B x`, for any other linear map `B`. This returns the solution `x`,
    `B x`, and the residual's share of `right`.
    """
    # Each of these stacks holds some `A x`, `B x` and `x`.
    solution = right.new_zeros(3, *right.shape)
    earlier: list[Tensor] = []
    residual = right
    for _ in range(most):
        active = norm(residual) > tolerance * norm(right)
        if not active.any():
            break
        step = torch.stack([*apply(residual), residual])
        whole = norm(step[0])
        for other in earlier:
            step = step.addcmul(-dot(step[0], other[0]), other)
        is_new = active & (norm(step[0]) > 1e-3 * whole)
        step = step * norm(step[0]).reciprocal().where(is_new, 0)
        earlier.append(step)
        solution = solution.addcmul(dot(residual, step[0]), step)
        residual = right - solution[0]
    return solution[2], solution[1], ratio(norm(residual), norm(right))


def root_times(apply: LinearMap, x: Tensor, steps: int) -> Tensor:
    """Multiply by the square root of a symmetric map, by Lanczos's method.

    Negative eigenvalues count as 0.
    """
    basis = [ratio(x, norm(x))]
    projected = x.new_zeros(len(x), steps, steps)
    for k in range(steps):
        image = apply(basis[k])
        whole = norm(image)
        projected[:, k, k] = dot(image, basis[k])[:, 0]
        if k + 1 == steps:
            break
        for vector in basis:
            image = image - dot(image, vector) * vector
        length = norm(image).where(norm(image) > 1e-4 * whole, 0)
        projected[:, k + 1, k] = length[:, 0]
        basis.append(ratio(image, length))
    values, vectors = torch.linalg.eigh(projected.cpu())
    weights = (vectors * values.clamp_min(0).sqrt()[:, None] * vectors[:, :1]).sum(2).to(x)
    return norm(x) * sum(weights[:, k, None] * vector for k, vector in enumerate(basis))
