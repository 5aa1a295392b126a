"""One Gaussian transition, in covariance and in whitened form, and how transitions compose."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.linalg.blocks import affine, eye, join, product
from torchbridge.linalg.factors import log_det, solve, tria


class Step(NamedTuple):
    """The transition `y = matrix x + shift + factor e`, with `e` standard normal.

    The covariance is `factor factor'`. A shift of None is zero.
    """

    matrix: Tensor
    factor: Tensor
    shift: Tensor | None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Step":
        shift = None if self.shift is None else function(self.shift)
        return Step(function(self.matrix), function(self.factor), shift)

    def at(self, index: int | slice | Tensor) -> "Step":
        return self.map(lambda part: part[index])

    def mean(self, x: Tensor) -> Tensor:
        return affine(self.shift, (self.matrix, x))

    def then(self, second: "Step") -> "Step":
        """Return the transition made of this one and then `second`."""
        shift = None
        if self.shift is not None and second.shift is not None:
            shift = product(second.matrix, self.shift) + second.shift
        factor = tria(join([product(second.matrix, self.factor), second.factor]))
        return Step(product(second.matrix, self.matrix), factor, shift)

    def where(self, mask: Tensor, other: "Step") -> "Step":
        """Take this step at the times in `mask`, and `other` elsewhere."""
        mask = mask[..., None, None, None]
        shift = None
        if self.shift is not None and other.shift is not None:
            shift = self.shift.where(mask, other.shift)
        matrix = self.matrix.where(mask, other.matrix)
        factor = self.factor.where(mask, other.factor)
        return Step(matrix, factor, shift)

    def whitened(self) -> "Whitened":
        """Return the whitened form. The factor must be lower triangular and invertible."""
        L = self.factor
        shift = None if self.shift is None else solve(L, self.shift)
        return Whitened(solve(L, self.matrix), solve(L, eye(L.shape[-1], L)), shift, -log_det(L))


class Whitened(NamedTuple):
    """A transition from `x` to `y` in which `end y - start x - shift` is standard normal.

    `end` is a square root of the precision, and `log_det` is its log-determinant. Unlike a `Step`,
    this form stays bounded when the system is unstable.
    """

    start: Tensor
    end: Tensor
    shift: Tensor | None
    log_det: Tensor

    def source(self, x: Tensor) -> Tensor:
        return affine(self.shift, (self.start, x))

    def residual(self, x: Tensor, y: Tensor) -> Tensor:
        return affine(None, (self.end, y)) - self.source(x)

    def at(self, index: int | Tensor) -> "Whitened":
        shift = None if self.shift is None else self.shift[index]
        return Whitened(self.start[index], self.end[index], shift, self.log_det[index])

    def after(self, first: Step) -> "Whitened":
        """Compose `first` and then this transition: a step of the backward Riccati recursion."""
        S = tria(join([eye(self.start.shape[-2], self.start), product(self.start, first.factor)]))
        shift = None
        if self.shift is not None and first.shift is not None:
            shift = solve(S, self.shift + product(self.start, first.shift))
        return Whitened(
            solve(S, product(self.start, first.matrix)),
            solve(S, self.end),
            shift,
            self.log_det - log_det(S),
        )

    def where(self, mask: Tensor, other: "Whitened") -> "Whitened":
        wide = mask[..., None, None, None]
        shift = None
        if self.shift is not None and other.shift is not None:
            shift = self.shift.where(wide, other.shift)
        determinant = torch.where(mask[..., None], self.log_det, other.log_det)
        start = self.start.where(wide, other.start)
        end = self.end.where(wide, other.end)
        return Whitened(start, end, shift, determinant)
