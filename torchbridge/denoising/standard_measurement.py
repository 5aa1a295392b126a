"""A measurement in a denoiser's units: `value = G end + noise * white`, for standardised ends."""

import copy
import math
import warnings

import torch
from torch import Tensor

from torchbridge import _random
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.operators import FlatOperator
from torchbridge.errors import ConvergenceWarning
from torchbridge.linalg import krylov
from torchbridge.linalg.blocks import apply
from torchbridge.linalg.krylov import LinearMap, norm, ratio

# A solve on the way takes at most this many steps, as later ones go on from its result.
_STEPS = 40
_LAST_STEPS = 1000
# A measurement is met to this share of the spread that it has for standard normal ends.
_MET = 1e-4
# A miss of this many times the noise is no chance.
_OUTLYING = 5.0
_LEAST_NOISE = 0.01
_PROBES = 4


class StandardMeasurement:
    """Holds the map `G` and its adjoint. Each row is scaled so that its largest gain is about 1.

    Attributes:
        value: Real flat rows.
        noise: A column of standard deviations.
        spread: A column with the length of `G e`, for standard normal `e`.
        rounding: A column with the length of the value's rounding errors.
        enough: The same in the precision of the solves, which stop there.
    """

    forward: LinearMap
    adjoint: LinearMap

    def __init__(self, operator: FlatOperator, given: Conditioning, like: Tensor) -> None:
        base = given.base.to(like)
        unit = given.unit.to(like)
        frame = given.frame
        typical = float(unit.mean())
        transposed = operator.checked_adjoint(base, typical)
        probe = _random.normal(base.shape, like, _random.seeded(0))
        scale = operator(typical * probe).abs().amax(1, keepdim=True)
        scale = scale.where(scale > 0, 1)
        if not operator.noise and frame.is_plain and unit.max() > 10 * unit.min():
            scale = scale * _units_of_values(operator, base, unit) / typical

        # The basis is orthonormal, so its adjoint is its inverse.
        self.forward = lambda end: operator(frame.from_modes(unit * end, 1.0)) / scale
        self.adjoint = lambda v: unit * frame.to_modes(transposed(v / scale), 1.0)
        vector = probe
        for _ in range(8):
            vector = self.adjoint(self.forward(ratio(vector, norm(vector))))
        scale = scale * norm(vector).sqrt().where(norm(vector) > 0, 1)

        measured = operator.value.to(like) / scale
        centre = operator(base) / scale
        self.value = measured - centre
        self.noise = operator.noise / scale[:, :1]
        self.spread = norm(self.forward(probe))
        precision = max(operator.rounding, torch.finfo(like.dtype).eps)
        size = 2 * (norm(measured) + norm(centre))
        self.rounding = precision * size
        self.enough = torch.finfo(like.dtype).eps * size
        self.is_exact = not operator.noise
        self._check_attainable()

    def _check_attainable(self) -> None:
        """Name a value that lies outside the operator's range, where a short solve shows it."""
        end, done = self.solve(self.value, 0 * self.noise)
        miss = norm(self.value - self.forward(end))
        allowed = 10 * self._allowed() + _OUTLYING * self.noise * math.sqrt(self.value.shape[1])
        outside = done & (miss > allowed)
        if outside.any():
            row = int(outside.nonzero()[0, 0])
            raise ValueError(
                f"No target can meet the measurement: in row {row}, the operator cannot give this"
                " value, to within its noise. Let the value be 0 where a mask is 0, or give the"
                " noise= that it has."
            )

    def _allowed(self) -> Tensor:
        return _MET * self.spread + 10 * self.rounding

    def repeated(self, times: int) -> "StandardMeasurement":
        """Return the measurement of so many copies of the batch, one after another."""
        other = copy.copy(self)
        other.forward = lambda end: torch.cat([*map(self.forward, end.chunk(times))])
        other.adjoint = lambda v: torch.cat([*map(self.adjoint, v.chunk(times))])
        for name in ("value", "noise", "spread", "rounding", "enough"):
            setattr(other, name, getattr(self, name).repeat(times, 1))
        return other

    def through(self, blocks: Tensor) -> "StandardMeasurement":
        """Return the measurement of `x`, where the end is these symmetric blocks times `x`."""
        other = copy.copy(self)
        other.forward = lambda x: self.forward(apply(blocks, x))
        other.adjoint = lambda v: apply(blocks, self.adjoint(v))
        return other

    def solve(
        self, miss: Tensor, ridge: Tensor, most: int = _STEPS, start: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the `x` that minimises `|G x - miss|^2 + ridge |x|^2`, and the rows that did."""
        return krylov.least_squares(
            self.forward,
            self.adjoint,
            miss,
            ridge,
            most,
            tolerance=0.01,
            enough=self.enough,
            start=start,
        )

    def is_astray(self, end: Tensor, times: float) -> Tensor:
        """Mark the rows that miss by so many `times` the noise, where the operator can see it."""
        pull = norm(self.adjoint(self.value - self.forward(end)))
        # However little noise is declared, a network's own errors are let pass.
        # The spread of a few values is known only roughly, so the largest gain is added to it.
        allowed = times * self.noise.clamp_min(_LEAST_NOISE) * (self.spread + 1) + self._allowed()
        return (pull > allowed) & (not self.is_exact)

    def met(self, end: Tensor) -> Tensor:
        """Move ends the least way to meet a measurement without noise, and warn of any miss."""
        if self.is_exact:
            end = end + self.solve(self.value - self.forward(end), self.noise, _LAST_STEPS)[0]
        miss = norm(self.value - self.forward(end))
        allowed = self._allowed() + _OUTLYING * self.noise * math.sqrt(self.value.shape[1])
        if not (miss <= allowed).all() or self.is_astray(end, _OUTLYING).any():
            worst = float(ratio(miss, self.spread).max())
            warnings.warn(
                f"The results miss the measurement by up to {worst:.2g} of its spread, which is"
                " more than its noise. The operator is too ill-conditioned to solve for, or no"
                " likely target gives this value. Give the noise= that it has.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return end


def _units_of_values(operator: FlatOperator, base: Tensor, unit: Tensor) -> Tensor:
    """Return the unit of the features behind each value, so that small ones are met too."""
    probes = _random.normal((_PROBES, *base.shape), base, _random.seeded(1))
    scaled, plain = (
        torch.stack([operator(own * probe) for probe in probes]).abs().sum(0) for own in (unit, 1)
    )
    return ratio(scaled, plain).clamp(unit.min(), unit.max())
