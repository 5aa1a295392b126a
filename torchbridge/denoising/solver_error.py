"""How far a step-by-step solver would miss the law of a denoiser's SDE.

For Gaussian ends the SDE is linear, `dx = (F(t) x + c(t)) dt + B(t) dw`, so the mean and the
covariance that a solver gives can be worked out without a network and without a draw. They show
what no simple rule does: stiff rates, data much wider or narrower than the system's noise, and
hidden components whose errors the feedback magnifies.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.bridges import free_ends
from torchbridge.denoising.schedule import NoiseSchedule
from torchbridge.linalg import spectra
from torchbridge.linalg.blocks import affine, apply, eye, flat

# Where in its step a method takes a second drift. The others take only one.
_STAGES = {"heun": 1.0, "reversible_heun": 1.0, "srk": 0.75, "midpoint": 0.5, "log_ode": 0.5}
# Coefficients are worked out for about this many numbers at once.
_AT_ONCE = 2**18


class Linearised(NamedTuple):
    """Holds the blocks `F` and `B`, and the flat `c`, at one time."""

    F: Tensor
    B: Tensor
    c: Tensor

    def drift(self, x: Tensor) -> Tensor:
        return apply(self.F, x, self.c)


class GaussianSDE(NamedTuple):
    """Describes the SDE to ends `N(0, variance I)` about one flat `base`, from a known `start`."""

    schedule: NoiseSchedule
    base: Tensor
    start: Tensor | None
    variance: float = 1.0

    @torch.no_grad()
    def error(self, grid: Sequence[float], method: str, dtype: torch.dtype) -> float:
        """Return the largest error in an observed mean or spread, as a share of that spread.

        The solver starts from the right law, steps through the `grid`, and rounds to the `dtype`.
        """
        stage = _STAGES.get(method, 0.0)
        weight = 0.5 / stage if stage else 0.0
        firsts = self._linearised(grid[:-1])
        seconds = self._linearised([a + stage * (b - a) for a, b in pairwise(grid)])
        mean, covariance = self._moments(grid[0])
        identity = eye(covariance.shape[-1], covariance)
        for (a, b), first, second in zip(pairwise(grid), firsts, seconds):
            h = b - a
            slope = first.drift(mean)
            mean = mean + h * torch.lerp(slope, second.drift(mean + stage * h * slope), weight)
            ahead = second.F @ (identity + stage * h * first.F)
            matrix = identity + h * torch.lerp(first.F, ahead, weight)
            # The second drift sees part of the step's noise.
            echo = h * weight * second.F @ first.B
            noise = torch.lerp(first.B, second.B, weight) + stage * echo
            covariance = matrix @ covariance @ matrix.mT + h * noise @ noise.mT
            if method == "srk":
                covariance = covariance + h * 3 / 16 * echo @ echo.mT
            covariance = covariance + self._rounding(mean, covariance, dtype)
        return self._miss(grid[-1], mean, covariance)

    def _rounding(self, mean: Tensor, covariance: Tensor, dtype: torch.dtype) -> Tensor:
        means = mean.view(covariance.shape[-1], -1).square().mean(1)
        squares = means + covariance.diagonal(dim1=-2, dim2=-1)
        return torch.diag_embed(squares * torch.finfo(dtype).eps ** 2 / 12)

    def _miss(self, time: float, mean: Tensor, covariance: Tensor) -> float:
        size = len(self.base)

        def spreads(blocks: Tensor) -> Tensor:
            variances = blocks.diagonal(dim1=-2, dim2=-1)[..., None]
            return flat(variances, size // self.schedule.observed)[:size].sqrt()

        true_mean, true_covariance = self._moments(time)
        spread = spreads(true_covariance)
        misses = torch.stack([(mean - true_mean)[:size], spreads(covariance) - spread]) / spread
        return float(misses.abs().nan_to_num(math.inf, math.inf).max())

    def _moments(self, time: float) -> tuple[Tensor, Tensor]:
        law = self.schedule.state_given_end(self.schedule.kernel.time(time))
        known = [] if self.start is None else [(law.start, self.start)]
        response = law.end * self.schedule.unit.mT
        covariance = law.factor @ law.factor.mT + self.variance * response @ response.mT
        return affine(law.shift, (law.end, self.base), *known), covariance

    def _linearised(self, times: Sequence[float]) -> Iterator[Linearised]:
        schedule, kernel = self.schedule, self.schedule.kernel
        copies = len(self.base) // schedule.observed
        for t in kernel.time(list(times)).split(max(1, _AT_ONCE // (copies * kernel.size**2))):
            inner = schedule.inside(t)
            statistic = schedule.statistic(inner)
            S, N = schedule.at(statistic.level * (t > 0))
            gain = self.variance * S @ spectra.inverse(self.variance * S @ S + N @ N)
            if schedule.is_isotropic:
                gain = gain * eye(schedule.observed, t)
            # The expected target is linear in the state, and is this at the state 0.
            slope = schedule.unit * gain
            origin = self.base.new_zeros(len(t), kernel.size * copies)
            noisy = statistic.of(origin, self.base, self.start)
            target = self.base + apply(slope, noisy)

            rule = free_ends.feedback(kernel, schedule.observed, inner.minimum(t), schedule.t1)
            A, B, offset = kernel.coefficients(t)
            # The feedback is off at the end itself.
            steering = B * (t <= inner)[:, None, None, None]
            F = A + steering @ (rule.target @ slope @ statistic.reader - rule.gain)
            c = affine(offset, (steering, rule.control(origin, target)))
            yield from map(Linearised, F, B.expand_as(steering), c)
