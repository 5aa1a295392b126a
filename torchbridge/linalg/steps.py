"""One Gaussian transition, in covariance form and in whitened form, and how transitions compose."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.linalg.blocks import affine, eye, join
from torchbridge.linalg.factors import log_det, solve, tria


class Step(NamedTuple):
    """`y = matrix x + shift + factor e` with `e` standard normal. A shift of None is zero."""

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
        shift = (
            None
            if self.shift is None or second.shift is None
            else second.matrix @ self.shift + second.shift
        )
        factor = tria(join([second.matrix @ self.factor, second.factor]))
        return Step(second.matrix @ self.matrix, factor, shift)

    def where(self, mask: Tensor, other: "Step") -> "Step":
        """This step at the times in `mask`, and `other` elsewhere."""
        mask = mask[..., None, None, None]
        shift = (
            None
            if self.shift is None or other.shift is None
            else self.shift.where(mask, other.shift)
        )
        return Step(
            self.matrix.where(mask, other.matrix), self.factor.where(mask, other.factor), shift
        )

    def whitened(self) -> "Whitened":
        """Needs a lower triangular, invertible factor."""
        L = self.factor
        shift = None if self.shift is None else solve(L, self.shift)
        return Whitened(solve(L, self.matrix), solve(L, eye(L.shape[-1], L)), shift, -log_det(L))


class Whitened(NamedTuple):
    """`end y - start x - shift` is standard normal, and `log_det` is the log-determinant of `end`.

    Unlike a `Step`, this stays bounded when the system is unstable.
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
        """The transition made of `first` and then this one: a step of the backward Riccati recursion."""
        S = tria(join([eye(self.start.shape[-2], self.start), self.start @ first.factor]))
        shift = None
        if self.shift is not None and first.shift is not None:
            shift = solve(S, self.shift + self.start @ first.shift)
        return Whitened(
            solve(S, self.start @ first.matrix),
            solve(S, self.end),
            shift,
            self.log_det - log_det(S),
        )

    def where(self, mask: Tensor, other: "Whitened") -> "Whitened":
        wide = mask[..., None, None, None]
        shift = (
            None
            if self.shift is None or other.shift is None
            else self.shift.where(wide, other.shift)
        )
        determinant = torch.where(mask[..., None], self.log_det, other.log_det)
        return Whitened(
            self.start.where(wide, other.start), self.end.where(wide, other.end), shift, determinant
        )
