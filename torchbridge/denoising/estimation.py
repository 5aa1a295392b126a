"""The best single end, given a measurement.

A few samples of a sharp image average badly, so images are found by half-quadratic splitting: the
denoiser alternates with the least-squares compromise between its result and the measurement, as the
noise falls (compare DPIR, Zhang et al., 2021). A multiplier carries their disagreement from step to
step, as in ADMM. The noise `sigma` is `N / S`, in units of the ends' spread.
"""

import math
from collections.abc import Sequence
from itertools import cycle, islice

import torch
from torch import Tensor
from torch.nn import functional

from torchbridge import _random
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.measured import Measured
from torchbridge.denoising.standard_measurement import StandardMeasurement
from torchbridge.denoising.symmetry import Moved, symmetries

_EVALUATIONS = 12
_PAIRS = 16
_PAIRS_OF_IMAGES = 2

# The noise falls by these factors, before and after an image is laid out.
_MOST_SIGMA = 4.0
_FALL = 0.75
_LAID_OUT = 0.5
_SLOW_FALL = 0.88
_LEAST_SIGMA = 0.03
# The noise stays where it is while the mean of some patch moves by this share of it in a step.
_DRIFT = 0.1
_PATCH = 8
_MOST_STAYS = 8
# This share of the multiplier is kept at each step.
_KEPT = 0.9
# Each compromise goes on from the last one, so few steps of conjugate gradients serve.
_SOLVE_STEPS = 12
# The result is the mean of so many steps at the last noise.
_AVERAGED = 8
# The last noise and the prior's weight go with these powers of the operator's typical gain.
_NOISE_POWER = -0.75
_WEIGHT_POWER = 0.25
# Splitting has failed if it misses by this many times the measurement's noise.
_ASTRAY = 2.0


def posterior_mean(denoiser: Denoiser, seen: StandardMeasurement, given: Conditioning) -> Tensor:
    """Average antithetic pairs of samples, of which one is already exact for Gaussian ends."""
    rows = len(given.base)
    pairs = _PAIRS_OF_IMAGES if given.axes else _PAIRS
    copies = given.take(torch.arange(rows).repeat(pairs))
    halves = [
        Measured(denoiser, seen.repeated(pairs), sign).sample(
            copies, _EVALUATIONS, 1.0, _random.seeded(0)
        )
        for sign in (1, -1)
    ]
    return torch.cat(halves).unflatten(0, (-1, rows)).mean(0)


def by_splitting(
    denoiser: Denoiser, seen: StandardMeasurement, given: Conditioning, movable: bool
) -> Tensor:
    """Return the estimate of images. If they are `movable`, later steps shift and mirror them."""
    # Undoing a weak operator magnifies the noise, so that the last sigma is larger. Its errors are
    # then far from white, and the denoiser would smooth too much at the prior's full weight.
    typical_gain = (seen.spread / math.sqrt(given.base.shape[1])).clamp(1e-4, 1)
    least = (seen.noise * typical_gain**_NOISE_POWER).clamp(_LEAST_SIGMA, _MOST_SIGMA)
    splitting = _Splitting(seen, given, typical_gain**_WEIGHT_POWER * seen.noise.square())

    splitting.settle(denoiser, least.clamp_min(_LAID_OUT))
    denoisers = [denoiser]
    if movable:
        denoisers = [Moved(denoiser, move) for move in symmetries(denoiser, splitting.end, given)]
    splitting.refine(denoisers, least)

    total = torch.zeros_like(splitting.end)
    for moved in islice(cycle(denoisers), _AVERAGED):
        splitting.step(moved, least > 0)
        total += splitting.end
    end = total / _AVERAGED
    # A few lone values look like a weak operator, but a denoiser at that noise wipes them out.
    astray = seen.is_astray(end, _ASTRAY)
    return posterior_mean(denoiser, seen, given).where(astray, end) if astray.any() else end


class _Splitting:
    """Holds the iterates. `weight` is that of the prior against the squared miss, at `sigma=1`."""

    def __init__(self, seen: StandardMeasurement, given: Conditioning, weight: Tensor) -> None:
        self.seen = seen
        self.given = given
        self.weight = weight
        self.sigma = torch.full_like(weight, _MOST_SIGMA)
        self.end = seen.value.new_zeros(given.base.shape)
        self.multiplier = self.end
        self.correction = self.end

    def settle(self, denoiser: Denoiser, least: Tensor) -> None:
        """Lower each row's noise to the `least`, but wait while its layout still moves."""
        stays = torch.zeros_like(least)
        while (self.sigma > least).any():
            before = self.end
            self.step(denoiser, self.sigma > least)
            change = (self.end - before).unflatten(1, self.given.shape)
            patch = [min(side, _PATCH) for side in change.shape[2:]]
            pool = getattr(functional, f"avg_pool{len(patch)}d")
            means = pool(change, patch, ceil_mode=True)
            drift = means.flatten(1).abs().amax(1, keepdim=True)
            waits = (drift > _DRIFT * self.sigma) & (stays < _MOST_STAYS)
            stays = (stays + 1).where(waits, 0)
            self.sigma = self.sigma.where(waits, (_FALL * self.sigma).maximum(least))

    def refine(self, denoisers: Sequence[Denoiser], least: Tensor) -> None:
        """Lower each row's noise steadily to the `least`, with the denoisers in turn."""
        turns = cycle(denoisers)
        while (self.sigma > least).any():
            self.step(next(turns), self.sigma > least)
            self.sigma = (_SLOW_FALL * self.sigma).maximum(least)

    def step(self, denoiser: Denoiser, active: Tensor) -> None:
        """Advance the `active` rows."""
        seen = self.seen
        miss = seen.value - seen.forward(self.end - self.multiplier)
        ridge = self.weight / self.sigma.square()
        correction = seen.solve(miss, ridge, _SOLVE_STEPS, self.correction)[0]
        noisy = self.end + correction
        angle = self.sigma.reciprocal().atan()
        end = denoiser.denoise(angle[:, 0] / (math.pi / 2), angle.sin() * noisy, self.given)
        self.correction = correction.where(active, self.correction)
        self.multiplier = (_KEPT * (noisy - end)).where(active, self.multiplier)
        self.end = end.where(active, self.end)
