"""A system's numerics at its current parameter values.

A flow works in its own coordinates: an orthogonal `basis` in which nothing cancels, and unit noise in place
of each copy's `scale`. Methods that start with `own_` are in those coordinates and are what a subclass
provides or speeds up; the others are in the user's. Times are float64 tensors that broadcast together.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbridge.linalg import pinning
from torchbridge.linalg.blocks import apply, eye, flat, ready
from torchbridge.linalg.factors import check_invertible, thin_qr, tria
from torchbridge.linalg.pinning import Feedback, Pinned
from torchbridge.linalg.steps import Step, Whitened

T = TypeVar("T")

_MOST_REMEMBERED = 4096


class Coefficients(NamedTuple):
    """Blocks `(*, c, k, k)`, `(*, c, k, m)` and `(*, c, k, 1)`."""

    A: Tensor
    B: Tensor
    offset: Tensor | None


class Flow(ABC):
    """`size` and `inputs` are the sizes of one copy's state and noise."""

    def __init__(
        self, size: int, inputs: int, copies: int, like: Tensor, scale: Tensor | None = None
    ) -> None:
        self.size, self.inputs, self.copies = size, inputs, copies
        self.like = like.new_zeros((), dtype=torch.float64)
        self.scale = None if scale is None else scale.double().reshape(-1, 1, 1)
        self.basis: Tensor | None = None
        self._remembered: dict[Hashable, Any] = {}

    @property
    def steady(self) -> bool:
        """Whether the coefficients depend neither on time nor on anything being learned."""
        return False

    def remember(self, key: Hashable, build: Callable[[], T]) -> T:
        """A result kept for as long as this flow is, which is until a parameter changes. Only steady flows keep any."""
        if key in self._remembered:
            return self._remembered[key]
        value = build()
        if self.steady and len(self._remembered) < _MOST_REMEMBERED:
            self._remembered[key] = value
        return value

    @abstractmethod
    def coefficients(self, t: Tensor) -> Coefficients:
        """The system at time `t`, in the user's coordinates."""

    @abstractmethod
    def own_step(self, s: Tensor, t: Tensor) -> Step:
        """The transition from `s` to `t >= s`, with a lower triangular factor."""

    @abstractmethod
    def own_noise(self, t: Tensor) -> Tensor:
        """The matrix `B` at time `t`."""

    @abstractmethod
    def check_controllable(self, t0: float, t1: float) -> None:
        """Raise `UncontrollableError` unless any two states can be joined inside the interval."""

    def time(self, t: float | list[float] | Tensor) -> Tensor:
        return torch.as_tensor(t, dtype=torch.float64, device=self.like.device)

    def pieces(self, step: Step) -> Tensor:
        """Into how many parts to cut each transition so that none of them grows much."""
        growth = step.matrix.detach().diagonal(dim1=-2, dim2=-1).abs().amax((-2, -1))
        if not (growth < 1e140).all():
            raise ValueError(
                "The system is so unstable that its transition overflows; shorten the interval."
            )
        return torch.where(growth > 30, (growth.log() / 2).ceil(), 1.0).long()

    def own_forms(self, s: Tensor, t: Tensor) -> tuple[Step, Whitened]:
        """The transition in covariance form and in whitened form."""
        step = self.own_step(s, t)
        pieces = self.pieces(step)
        if not (pieces > 1).any():
            check_invertible(step.factor, s, t)
            return step, step.whitened()
        # Growing modes swamp the others in a covariance, so work backwards from a last part that grows little.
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
        a, b = whitened.at(0), whitened.at(1)
        return pinning.pin(steps.at(0), a, steps.at(1), b), a, b

    def own_pin(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        """The law at `t` in `[t0, t1]` given the states at `t0 < t1`, with a lower triangular factor."""
        inner = (t > t0) & (t < t1)
        pinned = self._inner_pin(t0, torch.where(inner, t, (t0 + t1) / 2), t1)[0]
        inner, first, last = (mask[..., None, None, None] for mask in (inner, t <= t0, t >= t1))
        identity = eye(self.size, self.like)
        return Pinned(
            pinned.start * inner + identity * first,
            pinned.end * inner + identity * last,
            None if pinned.shift is None else pinned.shift * inner,
            pinned.factor * inner,
        )

    def own_targets(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
        """The state and its control at `t` in `[t0, t1)`, as functions of the same pins and noise."""
        first = t <= t0
        inner = torch.where(first, (t0 + t1) / 2, t)
        state, a, b = self._inner_pin(t0, inner, t1)
        control = pinning.pinned_control(state, a, b, self.own_noise(inner), inner > (t0 + t1) / 2)
        if not first.any():
            return state, control
        first, rule = first[..., None, None, None], self.own_feedback(t0, t1)
        return self.own_pin(t0, t, t1), Pinned(
            torch.where(first, -rule.gain, control.start),
            torch.where(first, rule.target, control.end),
            None
            if rule.shift is None or control.shift is None
            else torch.where(first, -rule.shift, control.shift),
            control.factor * ~first,
        )

    def to_user(self, matrix: Tensor) -> Tensor:
        return matrix if self.basis is None else self.basis @ matrix

    def from_user(self, matrix: Tensor) -> Tensor:
        return matrix if self.basis is None else matrix @ self.basis.mT

    def per_noise(self, matrix: Tensor) -> Tensor:
        return matrix if self.scale is None else matrix / self.scale

    def per_copy(self, rows: int, like: Tensor) -> Tensor:
        """The scale as a vector that multiplies `rows` components of every copy."""
        scale = self.scale
        assert scale is not None
        return self.remember(
            ("scale", rows, like.dtype, like.device), lambda: scale.flatten().repeat(rows).to(like)
        )

    def spread(self, factor: Tensor) -> Tensor:
        """A factor in the flow's own coordinates, in the user's."""
        return self.to_user(factor if self.scale is None else factor * self.scale)

    def align(self, factor: Tensor) -> Tensor:
        """The rotation of the noise that turns an own factor into the Cholesky factor in the user's coordinates.

        The basis can jump as parameters change. Without this, so would a path drawn from fixed noise.
        """
        identity = eye(self.size, self.like)
        if self.basis is None:
            return identity
        turned = self.basis @ factor
        pivots = torch.linalg.qr(turned.detach().mT, mode="r").R.diagonal(dim1=-2, dim2=-1).abs()
        resolved = (pivots > 1e-12 * turned.detach().abs().amax(-1)).all(-1)[..., None, None]
        return thin_qr(torch.where(resolved, turned, identity).mT)[0]

    def step(self, s: Tensor, t: Tensor) -> Step:
        own = self.own_step(s, t)
        if not math.isfinite(own.matrix.detach().sum() + own.factor.detach().sum()):
            raise ValueError(
                "The system is so unstable that its transition overflows; shorten the interval."
            )
        shift = None if own.shift is None else self.to_user(own.shift)
        factor = self.spread(own.factor)
        return Step(
            self.to_user(self.from_user(own.matrix)),
            factor if self.basis is None else tria(factor),
            shift,
        )

    def whitened(self, s: Tensor, t: Tensor) -> Whitened:
        own = self.own_whitened(s, t)
        start, end = (self.per_noise(self.from_user(part)) for part in (own.start, own.end))
        log_det = (
            own.log_det
            if self.scale is None
            else own.log_det - self.size * self.scale.abs().log()[:, 0, 0]
        )
        return Whitened(
            start, end, None if own.shift is None else self.per_noise(own.shift), log_det
        )

    def feedback(self, t: Tensor, t1: Tensor) -> Feedback:
        own = self.own_feedback(t, t1)
        gain, target = (self.per_noise(self.from_user(part)) for part in (own.gain, own.target))
        return Feedback(gain, target, None if own.shift is None else self.per_noise(own.shift))

    def drift(self, t: float, t1: float, x: Tensor, x1: Tensor) -> Tensor:
        """The drift towards the pin `x1`: two matrices of the time left, which solves on one grid share."""

        def closed_loop() -> tuple[Tensor, Tensor, Tensor | None]:
            (A, B, offset), rule = (
                self.coefficients(self.time(t)),
                self.feedback(self.time(t), self.time(t1)),
            )
            shift = (
                None
                if offset is None or rule.shift is None
                else flat(offset - B @ rule.shift, self.copies).to(x)
            )
            return ready(A - B @ rule.gain, x), ready(B @ rule.target, x), shift

        state, target, shift = self.remember(("drift", t1 - t, x.dtype, x.device), closed_loop)
        return apply(state, x, apply(target, x1, shift))

    def kick(self, t: float | Tensor, v: Tensor) -> Tensor:
        """`B v` at time `t`."""
        return apply(
            self.remember(
                ("B", v.dtype, v.device), lambda: ready(self.coefficients(self.time(t)).B, v)
            ),
            v,
        )

    def in_user(
        self, own: Pinned, at_start: Tensor | None = None, at_end: Tensor | None = None
    ) -> Pinned:
        """A pinned state in the user's coordinates. At the times marked as ends it is the pin exactly."""
        start, end = (self.to_user(self.from_user(part)) for part in (own.start, own.end))
        if self.basis is not None and at_start is not None and at_end is not None:
            identity = eye(self.size, self.like)
            start = torch.where(at_start[..., None, None, None], identity, start)
            end = torch.where(at_end[..., None, None, None], identity, end)
        return Pinned(
            start,
            end,
            None if own.shift is None else self.to_user(own.shift),
            self.spread(own.factor),
        )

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
        """A closed form for what `targets.matching_blocks` returns, if the flow has one."""
        return None

    def pinned_covariance(self, t0: Tensor, t: Tensor, s: Tensor, t1: Tensor) -> Tensor:
        """`Cov(x(t), x(s))` between two pins, for `t <= s`."""
        factor = self.own_pin(t0, t, t1).factor
        carried = self.own_pin(torch.where(t < t1, t, t0), s, t1).start @ factor
        return self.spread(factor) @ self.spread(carried).mT
