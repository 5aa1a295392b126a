"""A system's transition kernel, and what follows from it, at its current parameter values.

A transition kernel works in its own coordinates: an orthogonal `basis` in which nothing cancels,
and unit noise in place of each copy's `scale`. Methods that start with `own_` are in those
coordinates and are what a subclass provides or speeds up; the others are in the user's. Times are
float64 tensors that broadcast together.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbridge.linalg import pinning
from torchbridge.linalg.blocks import apply, eye, flat, product, ready
from torchbridge.linalg.factors import check_invertible, thin_qr, tria
from torchbridge.linalg.pinning import Feedback, Pinned
from torchbridge.linalg.steps import Step, Whitened

T = TypeVar("T")

_MOST_REMEMBERED = 4096
_OVERFLOW = "The system is so unstable that its transition overflows; shorten the interval."


class Coefficients(NamedTuple):
    """The coefficients of an SDE, as blocks `(*, c, k, k)`, `(*, c, k, m)` and `(*, c, k, 1)`."""

    A: Tensor
    B: Tensor
    offset: Tensor | None


class TransitionKernel(ABC):
    """The Gaussian transition kernel of a linear SDE, with its pinned laws and its feedback.

    `size` and `inputs` are the sizes of one copy's state and noise.
    """

    def __init__(
        self, size: int, inputs: int, copies: int, like: Tensor, scale: Tensor | None = None
    ) -> None:
        self.size = size
        self.inputs = inputs
        self.copies = copies
        self.like = like.new_zeros((), dtype=torch.float64)
        self.scale = None if scale is None else scale.double().reshape(-1, 1, 1)
        self.basis: Tensor | None = None
        self._remembered: dict[Hashable, Any] = {}

    @property
    def steady(self) -> bool:
        """Whether the coefficients depend neither on time nor on anything being learned."""
        return False

    @property
    def is_large(self) -> bool:
        """Whether so many copies differ that their matrices should not be kept for every time."""
        return False

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, cached for as long as this object lives: until a parameter changes.

        Only a steady transition kernel caches anything.
        """
        if key in self._remembered:
            return self._remembered[key]
        value = build()
        if self.steady and len(self._remembered) < _MOST_REMEMBERED:
            self._remembered[key] = value
        return value

    @abstractmethod
    def coefficients(self, t: Tensor) -> Coefficients:
        """Return the coefficients at time `t`, in the user's coordinates."""

    @abstractmethod
    def own_step(self, s: Tensor, t: Tensor) -> Step:
        """Return the transition from `s` to `t >= s`, with a lower triangular factor."""

    @abstractmethod
    def own_noise(self, t: Tensor) -> Tensor:
        """Return the diffusion matrix `B` at time `t`."""

    @abstractmethod
    def check_controllable(self, t0: float, t1: float) -> None:
        """Raise `UncontrollableError` unless any two states can be joined inside the interval."""

    def time(self, t: float | list[float] | Tensor) -> Tensor:
        return torch.as_tensor(t, dtype=torch.float64, device=self.like.device)

    def pieces(self, step: Step) -> Tensor:
        """Return into how many parts to cut each transition so that none of them grows much."""
        growth = step.matrix.detach().diagonal(dim1=-2, dim2=-1).abs().amax((-2, -1))
        if not (growth < 1e140).all():
            raise ValueError(_OVERFLOW)
        return torch.where(growth > 30, (growth.log() / 2).ceil(), 1.0).long()

    def own_forms(self, s: Tensor, t: Tensor) -> tuple[Step, Whitened]:
        """Return the transition in covariance form and in whitened form."""
        step = self.own_step(s, t)
        pieces = self.pieces(step)
        if not (pieces > 1).any():
            check_invertible(step.factor, s, t)
            return step, step.whitened()
        # Growing modes swamp the others in a covariance, so work backwards from a last part that
        # grows little.
        parts = [
            (t - (t - s) * (done / pieces.double()).clamp_max(1))
            for done in range(int(pieces.max()) + 1)
        ]
        edges = torch.stack(parts)
        steps = self.own_step(edges[1:], edges[:-1])
        check_invertible(steps.factor[0], edges[1], t)
        whitened = steps.at(0).whitened()
        for done in range(1, len(edges) - 1):
            whitened = whitened.after(steps.at(done)).where(pieces > done, whitened)
        return step, whitened

    def own_whitened(self, s: Tensor, t: Tensor) -> Whitened:
        return self.own_forms(s, t)[1]

    def own_feedback(self, t: Tensor, t1: Tensor) -> Feedback:
        return pinning.feedback(self.own_whitened(t, t1), self.own_noise(t))

    def _inner_pin(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Whitened, Whitened]:
        edges = torch.stack(torch.broadcast_tensors(t0, t, t1))
        steps, whitened = self.own_forms(edges[:2], edges[1:])
        a = whitened.at(0)
        b = whitened.at(1)
        return pinning.pin(steps.at(0), a, steps.at(1), b), a, b

    def own_interior(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        """Return `own_pin` at times that lie strictly between the pins."""
        return self._inner_pin(t0, t, t1)[0]

    def own_pin(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        """Return the law at `t` in `[t0, t1]` given the states at `t0 < t1`.

        Its covariance factor is lower triangular.
        """
        inner = (t > t0) & (t < t1)
        pinned = self.own_interior(t0, torch.where(inner, t, (t0 + t1) / 2), t1)
        inner, first, last = (mask[..., None, None, None] for mask in (inner, t <= t0, t >= t1))
        identity = eye(self.size, self.like)
        return Pinned(
            pinned.start * inner + identity * first,
            pinned.end * inner + identity * last,
            None if pinned.shift is None else pinned.shift * inner,
            pinned.factor * inner,
        )

    def own_targets(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
        """Return the state and its control at `t` in `[t0, t1)`.

        Both are functions of the same pins and noise.
        """
        first = t <= t0
        inner = torch.where(first, (t0 + t1) / 2, t)
        state, a, b = self._inner_pin(t0, inner, t1)
        control = pinning.pinned_control(state, a, b, self.own_noise(inner), inner > (t0 + t1) / 2)
        if not first.any():
            return state, control
        first = first[..., None, None, None]
        rule = self.own_feedback(t0, t1)
        state = self.own_pin(t0, t, t1)
        start = torch.where(first, -rule.gain, control.start)
        end = torch.where(first, rule.target, control.end)
        shift = None
        if rule.shift is not None and control.shift is not None:
            shift = torch.where(first, -rule.shift, control.shift)
        return state, Pinned(start, end, shift, control.factor * ~first)

    def to_user(self, matrix: Tensor) -> Tensor:
        return matrix if self.basis is None else product(self.basis, matrix)

    def from_user(self, matrix: Tensor) -> Tensor:
        return matrix if self.basis is None else product(matrix, self.basis.mT)

    def per_noise(self, matrix: Tensor) -> Tensor:
        return matrix if self.scale is None else matrix / self.scale

    def per_copy(self, rows: int, like: Tensor) -> Tensor:
        """Return the scale as a vector that multiplies `rows` components of every copy."""
        scale = self.scale
        assert scale is not None
        key = ("scale", rows, like.dtype, like.device)
        return self.remember(key, lambda: scale.flatten().repeat(rows).to(like))

    def spread(self, factor: Tensor) -> Tensor:
        """Convert a covariance factor from the kernel's own coordinates to the user's."""
        return self.to_user(factor if self.scale is None else factor * self.scale)

    def align(self, factor: Tensor) -> Tensor:
        """Return the rotation of the noise that makes an own factor the user's Cholesky factor.

        The basis can jump as parameters change. Without this, so would a path drawn from fixed
        noise.
        """
        identity = eye(self.size, self.like)
        if self.basis is None:
            return identity
        turned = self.basis @ factor
        pivots = torch.linalg.qr(turned.detach().mT, mode="r").R.diagonal(dim1=-2, dim2=-1).abs()
        resolved = (pivots > 1e-12 * turned.detach().abs().amax(-1)).all(-1)[..., None, None]
        return thin_qr(torch.where(resolved, turned, identity).mT)[0]

    def step(self, s: Tensor, t: Tensor) -> Step:
        """Return the transition from `s` to `t >= s`, in covariance form."""
        own = self.own_step(s, t)
        if not math.isfinite(own.matrix.detach().sum() + own.factor.detach().sum()):
            raise ValueError(_OVERFLOW)
        shift = None if own.shift is None else self.to_user(own.shift)
        factor = self.spread(own.factor)
        matrix = self.to_user(self.from_user(own.matrix))
        if self.basis is not None:
            factor = tria(factor)
        return Step(matrix, factor, shift)

    def whitened(self, s: Tensor, t: Tensor) -> Whitened:
        """Return the transition from `s` to `t`, in whitened form."""
        own = self.own_whitened(s, t)
        start, end = (self.per_noise(self.from_user(part)) for part in (own.start, own.end))
        log_det = own.log_det
        if self.scale is not None:
            log_det = log_det - self.size * self.scale.abs().log()[:, 0, 0]
        shift = None if own.shift is None else self.per_noise(own.shift)
        return Whitened(start, end, shift, log_det)

    def feedback(self, t: Tensor, t1: Tensor) -> Feedback:
        """Return the control at `t` that steers to a pin at `t1`."""
        own = self.own_feedback(t, t1)
        gain, target = (self.per_noise(self.from_user(part)) for part in (own.gain, own.target))
        shift = None if own.shift is None else self.per_noise(own.shift)
        return Feedback(gain, target, shift)

    def drift(self, t: float, t1: float, x: Tensor, x1: Tensor) -> Tensor:
        """Return the drift towards the pin `x1`.

        It takes two matrices that depend on the time left, which solves on one grid share.
        """

        def closed_loop() -> tuple[Tensor, Tensor, Tensor | None]:
            A, B, offset = self.coefficients(self.time(t))
            rule = self.feedback(self.time(t), self.time(t1))
            shift = None
            if offset is not None and rule.shift is not None:
                shift = flat(offset - product(B, rule.shift), self.copies).to(x)
            return ready(A - product(B, rule.gain), x), ready(product(B, rule.target), x), shift

        if self.is_large:
            state, target, shift = closed_loop()
        else:
            state, target, shift = self.remember(("drift", t1 - t, x.dtype, x.device), closed_loop)
        return apply(state, x, apply(target, x1, shift))

    def kick(self, t: float | Tensor, v: Tensor) -> Tensor:
        """Return `B v` at time `t`."""
        key = ("B", v.dtype, v.device)
        B = self.remember(key, lambda: ready(self.coefficients(self.time(t)).B, v))
        return apply(B, v)

    def in_user(
        self, own: Pinned, at_start: Tensor | None = None, at_end: Tensor | None = None
    ) -> Pinned:
        """Convert a pinned law to the user's coordinates.

        At the times marked as ends it is the pin exactly.
        """
        start, end = (self.to_user(self.from_user(part)) for part in (own.start, own.end))
        if self.basis is not None and at_start is not None and at_end is not None:
            identity = eye(self.size, self.like)
            start = torch.where(at_start[..., None, None, None], identity, start)
            end = torch.where(at_end[..., None, None, None], identity, end)
        shift = None if own.shift is None else self.to_user(own.shift)
        return Pinned(start, end, shift, self.spread(own.factor))

    def pin(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        return self.in_user(self.own_pin(t0, t, t1), t <= t0, t >= t1)

    def targets(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
        state, own = self.own_targets(t0, t, t1)
        start, end = (self.per_noise(self.from_user(part)) for part in (own.start, own.end))
        shift = None if own.shift is None else self.per_noise(own.shift)
        return self.in_user(state), Pinned(start, end, shift, own.factor)

    def own_matching(
        self, t0: float, t: Tensor, t1: float, dtype: torch.dtype
    ) -> list[Tensor] | None:
        """Return a closed form of `targets.matching_blocks`, or None if there is none."""
        return None

    def pinned_covariance(self, t0: Tensor, t: Tensor, s: Tensor, t1: Tensor) -> Tensor:
        """Return `Cov(x(t), x(s))` between two pins, for `t <= s`."""
        factor = self.own_pin(t0, t, t1).factor
        carried = product(self.own_pin(torch.where(t < t1, t, t0), s, t1).start, factor)
        return product(self.spread(factor), self.spread(carried).mT)
