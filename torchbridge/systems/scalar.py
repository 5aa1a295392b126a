"""Closed forms for copies of the scalar system `dx = (a x + c) dt + b dw`, each with its own rate.

Everything is written with `exp(-r h)` and its integral `I(r, h)` over `[0, h]`, where `r = |a|`.
Neither can overflow, and `I` tends to `h` as `r` tends to 0. A bridge depends on the sign of `a`
only through its shift and its control.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.errors import UncontrollableError
from torchbridge.linalg.factors import check_invertible, name_copies, thin_qr
from torchbridge.linalg.pinning import Pinned
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.constant import ConstantKernel
from torchbridge.systems.transition_kernel import Coefficients

# Below this exponent the derivatives of a quotient cancel, and so many terms of a series are exact.
_SERIES_BELOW = 0.1
_TERMS = 12
# With so many rates, the coefficients of float32 targets are worth working out in float32.
_MANY_RATES = 256


def _mean_decay(z: Tensor) -> Tensor:
    """Return `(1 - exp(-z)) / z` for `z >= 0`, with derivatives that are accurate down to 0."""
    if not (torch.compiler.is_compiling() or _derivatives.tracked(z)):
        exponent = z.clamp_min(torch.finfo(z.dtype).tiny ** 0.5).neg_()
        return exponent.expm1().div_(exponent)
    small = z < _SERIES_BELOW
    near = torch.where(small, -z, 0.0)
    far = torch.where(small, -1.0, -z)
    series = torch.zeros_like(near)
    for order in range(_TERMS, 0, -1):
        series = series * near + 1 / math.factorial(order)
    return torch.where(small, series, far.expm1() / far)


def _root(h: Tensor) -> Tensor:
    """Return the square root of durations, with a finite derivative where one is 0."""
    empty = h == 0
    return torch.where(empty, 0.0, torch.where(empty, 1.0, h).sqrt())


def _span(s: float | Tensor, t: float | Tensor) -> Tensor:
    """Return the durations `t - s`, with axes that broadcast against blocks."""
    return torch.as_tensor(t - s)[..., None, None, None]


class _Rates(NamedTuple):
    """The drift of each copy, as blocks, and the laws that follow from it under unit noise.

    `rate` is `r`. It is `decay` where the copy is stable and `growth` where it is not, and the
    other of the two is 0. A `growth` of None stands for no unstable copy.
    """

    rate: Tensor
    decay: Tensor
    growth: Tensor | None
    offset: Tensor | None

    def to(self, dtype: torch.dtype) -> "_Rates":
        growth = None if self.growth is None else self.growth.to(dtype)
        offset = None if self.offset is None else self.offset.to(dtype)
        return _Rates(self.rate.to(dtype), self.decay.to(dtype), growth, offset)

    def faded(self, h: Tensor) -> Tensor:
        """Return `exp(-r h)`."""
        return (self.rate * -h).exp()

    def forwards(self, h: Tensor) -> Tensor:
        """Return `exp(-r h)` for the stable copies, and 1 for the others."""
        return (self.decay * -h).exp()

    def backwards(self, h: Tensor) -> Tensor:
        """Return `exp(-r h)` for the unstable copies, and 1 for the others."""
        return torch.ones_like(h) if self.growth is None else (self.growth * -h).exp()

    def integral(self, h: Tensor) -> Tensor:
        """Return `I(r, h)`."""
        return h * _mean_decay(self.rate * h)

    def variance_rate(self, h: Tensor) -> Tensor:
        """Return `I(2 r, h) / h`: a stable copy's variance, as a share of Brownian motion's."""
        return _mean_decay(self.rate * (2 * h))

    def pin(self, gone: Tensor, left: Tensor, whole: Tensor) -> tuple[Pinned, Tensor]:
        """Return the law between two pins, and `variance_rate(left)`, which its control needs."""
        behind = self.variance_rate(gone)
        ahead = self.variance_rate(left)
        across = self.variance_rate(whole)
        share = ahead / across
        start = self.faded(gone) * share * (left / whole)
        end = self.faded(left) * (behind / across) * (gone / whole)
        factor = (behind * share).sqrt() * _root(gone * (left / whole))
        if self.offset is None:
            return Pinned(start, end, None, factor), ahead
        signed_rate = self.decay if self.growth is None else self.decay - self.growth
        pull = self.offset * signed_rate / (1 + self.faded(whole))
        return Pinned(start, end, pull * self.integral(gone) * self.integral(left), factor), ahead

    def targets(self, gone: Tensor, left: Tensor, whole: Tensor) -> tuple[Pinned, Pinned]:
        """Return the law between two pins, and that of the drift which the control adds."""
        state, ahead = self.pin(gone, left, whole)
        carried = self.forwards(left)
        # The mean control is the miss over the whole interval, carried to this time.
        reach = carried if self.growth is None else carried * self.backwards(gone)
        variance = whole * self.variance_rate(whole)
        start = reach * (-self.forwards(whole) / variance)
        end = reach * (self.backwards(whole) / variance)
        factor = carried.square() * state.factor / (ahead * -left)
        shift = None
        if self.offset is not None:
            shift = reach * (-self.offset * self.integral(whole) / variance)
        return state, Pinned(start, end, shift, factor)


def _rates_of(own: Coefficients) -> _Rates:
    # The formulas hold for either sign of the rate, so 0 may count as stable, gradient and all.
    unstable = own.A > 0
    decay = torch.where(unstable, 0.0, -own.A)
    growth = torch.where(unstable, own.A, 0.0)
    return _Rates(decay + growth, decay, growth, own.offset)


def _realised(law: Pinned, x0: Tensor, x1: Tensor, kick: Tensor) -> Tensor:
    """Return the draw from a law under unit noise, where `kick` is the noise at its true size."""

    def vector(blocks: Tensor) -> Tensor:
        return blocks[..., 0, 0].to(x0)

    value = torch.addcmul(vector(law.start) * x0, vector(law.end), x1)
    value = torch.addcmul(value, vector(law.factor), kick)
    return value if law.shift is None else value + vector(law.shift)


def traceable_targets(
    own: Coefficients,
    scale: Tensor,
    gone: Tensor,
    left: Tensor,
    x0: Tensor,
    x1: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return states and controls under the noise `scale`, without looking at a value."""
    spans = (span[..., None, None, None] for span in (gone, left, gone + left))
    sigma = scale[:, 0, 0]
    given = (x0.to(sigma), x1.to(sigma), sigma * noise.to(sigma))
    x, push = (_realised(law, *given) for law in _rates_of(own).targets(*spans))
    return x.to(x0), (push / sigma).to(x0)


class ScalarKernel(ConstantKernel):
    """The transition kernel of constant blocks with one row, in elementwise arithmetic."""

    def __init__(self, own: Coefficients, copies: int, scale: Tensor | None = None) -> None:
        super().__init__(own, copies, scale)
        self.rates = _rates_of(own)
        if not (own.A > 0).any():
            self.rates = self.rates._replace(growth=None)
        direction, self.strength = thin_qr(own.B.mT)
        # This turns a drift into the least control that causes it.
        self.lever = direction / self.strength

    def check_controllable(self, t0: float, t1: float) -> None:
        silent = self.strength.flatten() == 0
        if silent.any():
            raise UncontrollableError(
                f"The pair (A, B){name_copies(silent)} is not controllable: B is zero. No bridge"
                " joins arbitrary points; add noise there."
            )

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        rates = self.rates
        h = _span(s, t)
        factor = self.strength * rates.variance_rate(h).sqrt() * _root(h)
        shift = None if rates.offset is None else rates.offset * rates.integral(h)
        if rates.growth is not None:
            grown = (rates.growth * h).exp()
            factor = factor * grown
            shift = None if shift is None else shift * grown
        matrix, factor = torch.broadcast_tensors((self.own.A * h).exp(), factor)
        return Step(matrix, factor, shift)

    def own_whitened(self, s: Tensor, t: Tensor) -> Whitened:
        rates = self.rates
        h = _span(s, t)
        if not ((h > 0).all() and self.strength.all()):
            check_invertible(h * self.strength, s, t)
        spread = self.strength * (h * rates.variance_rate(h)).sqrt()
        shift = None if rates.offset is None else rates.offset * rates.integral(h) / spread
        log_det = -spread.log()
        if rates.growth is not None:
            log_det = log_det - rates.growth * h
        start = rates.forwards(h) / spread
        return Whitened(start, rates.backwards(h) / spread, shift, log_det[..., 0, 0])

    def own_forms(self, s: Tensor, t: Tensor) -> tuple[Step, Whitened]:
        return self.own_step(s, t), self.own_whitened(s, t)

    def own_interior(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        law = self.rates.pin(_span(t0, t), _span(t, t1), _span(t0, t1))[0]
        return self._with_strength(law)

    def own_targets(self, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
        state, push = self.rates.targets(_span(t0, t), _span(t, t1), _span(t0, t1))
        push = self._with_strength(push)
        shift = None if push.shift is None else self.lever * push.shift
        start, end, factor = (self.lever * part for part in (push.start, push.end, push.factor))
        return self._with_strength(state), Pinned(start, end, shift, factor)

    def _with_strength(self, law: Pinned) -> Pinned:
        """Convert a law under unit noise to one under this kernel's own."""
        start, end, factor = torch.broadcast_tensors(law.start, law.end, law.factor * self.strength)
        return Pinned(start, end, law.shift, factor)

    def scalar_targets(
        self, t0: float, t: Tensor, t1: float, x0: Tensor, x1: Tensor, noise: Tensor, shifted: bool
    ) -> tuple[Tensor, Tensor]:
        """Return states on the bridges and their controls, without forming a matrix."""
        single = x0.dtype == torch.float32 and len(self.rates.rate) >= _MANY_RATES
        dtype = torch.float32 if single else torch.float64
        rates = self.remember(("rates", dtype), lambda: self._needed_rates().to(dtype))
        if not shifted:
            rates = rates._replace(offset=None)
        spans = (_span(t0, t), _span(t, t1), _span(t0, self.time(t1)))
        laws = rates.targets(*(span.to(dtype) for span in spans))
        kick = noise * self.spread(self.strength)[:, 0, 0].to(x0)
        x, push = (_realised(law, x0, x1, kick) for law in laws)
        lever = self.per_noise(self.lever)[..., 0].mT.to(x0)
        return x, (lever * push[..., None, :]).flatten(-2)

    def _needed_rates(self) -> _Rates:
        """Return the rates, without an offset that is zero and is not being learned."""
        offset = self.rates.offset
        if offset is None or _derivatives.tracked(offset) or offset.any():
            return self.rates
        return self.rates._replace(offset=None)
