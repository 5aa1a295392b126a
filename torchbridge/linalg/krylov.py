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
) -> tuple[Tensor, Tensor]:
    """Solve `A x = right` by conjugate residuals (GCR), for an `A` that need not be symmetric.

    `apply(x)` returns `A x` and `B x`, for any other linear map `B`. This returns `B x` at the
    solution, and the residual's share of `right`.
    """
    result = torch.zeros_like(right)
    residual = right
    earlier: list[tuple[Tensor, Tensor]] = []
    for _ in range(most):
        active = norm(residual) > tolerance * norm(right)
        if not active.any():
            break
        image, other = apply(residual)
        whole = norm(image)
        for earlier_image, earlier_other in earlier:
            overlap = dot(image, earlier_image)
            image = image - overlap * earlier_image
            other = other - overlap * earlier_other
        is_new = active & (norm(image) > 1e-3 * whole)
        scale = norm(image).reciprocal().where(is_new, 0)
        image = scale * image
        other = scale * other
        earlier.append((image, other))
        length = dot(residual, image)
        result = result + length * other
        residual = residual - length * image
    return result, ratio(norm(residual), norm(right))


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
