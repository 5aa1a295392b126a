"""Preconditioned conjugate gradients, for operators on tensors of any shape."""

from collections.abc import Callable

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]


def solve(
    apply: Operator, right: Tensor, precondition: Operator, enough: float, most: int
) -> Tensor:
    """Solve `apply(x) = right` in at most `most` steps.

    It stops once the residual `r` has `r . precondition(r) <= enough`.
    """
    x = torch.zeros_like(right)
    residual = right.clone()
    direction = precondition(residual).clone()
    size = _dot(residual, direction)
    for _ in range(most):
        if size <= enough:
            break
        image = apply(direction)
        length = size / _dot(direction, image)
        x.add_(direction, alpha=length)
        residual.sub_(image, alpha=length)
        preconditioned = precondition(residual)
        previous = size
        size = _dot(residual, preconditioned)
        direction.mul_(size / previous).add_(preconditioned)
    return x


def _dot(a: Tensor, b: Tensor) -> float:
    return float(a.flatten() @ b.flatten())
