"""The law at a time `t` of a linear system pinned at an earlier and a later time.

With `a` the whitened transition into `t` and `b` the one out of it, the precision at `t` is
`a.end' a.end + b.start' b.start`. It is factored by one QR, so the covariance involves no
subtraction.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.linalg.blocks import affine, eye, join, product
from torchbridge.linalg.factors import solve, tria
from torchbridge.linalg.steps import Step, Whitened


class Pinned(NamedTuple):
    """The Gaussian law of `start x0 + end x1 + shift + factor e`, with `e` standard normal."""

    start: Tensor
    end: Tensor
    shift: Tensor | None
    factor: Tensor

    def mean(self, x0: Tensor, x1: Tensor) -> Tensor:
        return affine(self.shift, (self.start, x0), (self.end, x1))

    def at(self, index: int | Tensor) -> "Pinned":
        shift = None if self.shift is None else self.shift[index]
        return Pinned(self.start[index], self.end[index], shift, self.factor[index])


class Feedback(NamedTuple):
    """The control `target x1 - gain x - shift` that steers `x` to the pin `x1`."""

    gain: Tensor
    target: Tensor
    shift: Tensor | None

    def control(self, x: Tensor, x1: Tensor) -> Tensor:
        return affine(None, (self.target, x1)) - affine(self.shift, (self.gain, x))


class _Side(NamedTuple):
    """One transition's part in the precision.

    It holds the transition's rows `R`, their `share` of the QR's orthogonal factor, and a `bound`
    on the errors made with that share.
    """

    R: Tensor
    share: Tensor
    bound: Tensor


def feedback(ahead: Whitened, B: Tensor) -> Feedback:
    """Return the least-energy control, given the whitened transition `ahead` to the pin."""
    lever = product(ahead.start, B).mT
    shift = None if ahead.shift is None else product(lever, ahead.shift)
    return Feedback(product(lever, ahead.start), product(lever, ahead.end), shift)


def _pin_scalars(a: Whitened, b: Whitened) -> Pinned:
    """Do what `pin` does for blocks of one number, whose responses are plain products."""
    factor = 1 / tria(join([a.end, b.start]))
    from_a = a.end * factor
    from_b = b.start * factor
    shift = None
    if a.shift is not None and b.shift is not None:
        shift = factor * (from_a * a.shift - from_b * b.shift)
    return Pinned(factor * (from_a * a.start), factor * (from_b * b.end), shift, factor)


def pin(first: Step, a: Whitened, second: Step, b: Whitened) -> Pinned:
    """Condition on both ends, given the transitions into and out of `t` in both forms."""
    if a.end.shape[-1] == 1:
        return _pin_scalars(a, b)
    identity = eye(a.end.shape[-1], a.end)
    # Reversing the order of the coordinates makes the covariance factor come out lower triangular.
    root = tria(join([a.end.mT, b.start.mT]).flip(-2)).flip(-2, -1).mT
    factor = solve(root, identity)

    def side(R: Tensor) -> _Side:
        share = torch.linalg.solve_triangular(root, R, upper=False, left=False).mT
        size = factor.detach().abs()
        return _Side(R, share, size @ (R.detach().abs() @ size).mT)

    def response(
        whitened: Tensor, free: Tensor, usable: Tensor | bool, near: _Side, far: _Side
    ) -> Tensor:
        # Two equal expressions: the direct one cancels beside its own pin, and the free response
        # plus a correction cancels where that response has grown. Each entry takes the smaller
        # error bound.
        with torch.no_grad():
            corrected_error = free.abs() + far.bound @ (far.R.abs() @ free.abs())
            direct_error = near.bound @ whitened.abs()
            better = corrected_error < direct_error
        corrected = free - factor @ (far.share @ (far.R @ free))
        return torch.where(better & usable, corrected, factor @ (near.share @ whitened))

    with torch.no_grad():
        inverse, failed = torch.linalg.inv_ex(second.matrix)
        sensitivity = (inverse * second.matrix.mT).abs().amax((-2, -1))
        bounded = inverse.abs().amax((-2, -1)) < 1e100
        usable = ((failed == 0) & (sensitivity < 1e3) & bounded)[..., None, None]
    back = torch.linalg.inv(torch.where(usable, second.matrix, identity))

    from_a = side(a.end)
    from_b = side(b.start)
    start = response(a.start, first.matrix, True, from_a, from_b)
    end = response(b.end, back, usable, from_b, from_a)
    if a.shift is None or b.shift is None or first.shift is None or second.shift is None:
        return Pinned(start, end, None, factor)
    gained = response(a.shift, first.shift, True, from_a, from_b)
    owed = response(b.shift, back @ second.shift, usable, from_b, from_a)
    return Pinned(start, end, gained - owed, factor)


def pinned_control(state: Pinned, a: Whitened, b: Whitened, B: Tensor, late: Tensor) -> Pinned:
    """Return the control at `state`, as a function of the same `x0`, `x1` and `e`.

    The mean control is a residual of either transition. Where `late`, that of `b` cancels, so `a`
    is used.
    """
    ahead = product(b.start, B).mT
    behind = product(a.end, B).mT
    late = late[..., None, None, None]

    def steered(part: Tensor) -> Tensor:
        return -product(ahead, product(b.start, part))

    late_end = product(behind, product(a.end, state.end))
    early_end = product(ahead, b.end - product(b.start, state.end))
    end = torch.where(late, late_end, early_end)
    shift = None
    if state.shift is not None and a.shift is not None and b.shift is not None:
        late_shift = product(behind, product(a.end, state.shift) - a.shift)
        early_shift = -product(ahead, b.shift + product(b.start, state.shift))
        shift = torch.where(late, late_shift, early_shift)
    return Pinned(steered(state.start), end, shift, steered(state.factor))
