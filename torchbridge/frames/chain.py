"""A law's Markov chain over a few frames on a periodic grid, and its Gaussian conditioning.

Mode by mode, `z[j] = carry[j - 1] z[j - 1] + innovation[j]`, with independent innovations. So the
covariance `K` and the precision `Q` of all cells at all times each cost two transforms to apply.
Given the observed cells `o`, the mean of the missing ones `m` solves `Q_mm x_m = -Q_mo x_o`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchbridge.frames.conjugate import solve
from torchbridge.frames.law import FieldLaw, Shape, growth, magnitudes, turn

# The solver stops at this error for each missing cell, in conditional standard deviations.
TOLERANCE = 0.03
MOST_STEPS = 200
# The same two numbers, for a solution that is exact but for rounding.
EXACT_TOLERANCE = 1e-11
MOST_EXACT_STEPS = 1000


class Chain:
    """The joint law of the frames at `times`, on a periodic grid of odd sizes."""

    def __init__(self, law: FieldLaw, times: np.ndarray, shape: Shape) -> None:
        self.law = law
        self.times = times
        self.shape = shape
        self.axes = tuple(range(-len(shape), 0))
        k = magnitudes(shape)
        self.rate = law.decay.at(k)
        self.noise = law.noise.at(k, math.prod(shape))
        self.start = law.start.at(k, math.prod(shape))

    def modes(self, fields: Tensor) -> Tensor:
        """Transform fields to their modes."""
        return torch.fft.rfftn(fields, dim=self.axes, norm="ortho")

    def fields(self, modes: Tensor) -> Tensor:
        """Transform modes to their fields."""
        return torch.fft.irfftn(modes, self.shape, dim=self.axes, norm="ortho")

    def step(self, t0: float, t1: float) -> tuple[Tensor, Tensor]:
        """Return each mode's factor from one time to a later one, and the variance it gains."""
        before, after = self.law.track.at(np.array([t0, t1]))
        carry = np.exp(-self.rate * (t1 - t0)) * turn(self.shape, after - before)
        return torch.from_numpy(carry), torch.from_numpy(self.noise * growth(self.rate, t1 - t0))

    def between(
        self, t0: float, z0: Tensor, t1: float, z1: Tensor, t: float
    ) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of the modes at `t`, given those at `t0` and `t1`."""
        first, early = self.step(t0, t)
        second, late = self.step(t, t1)
        whole = second.abs().square() * early + late
        forecast = first * z0
        mean = forecast + second.conj() * (early / whole) * (z1 - second * forecast)
        return mean, early * late / whole

    def white(self, generator: torch.Generator, *batch: int) -> Tensor:
        """Draw the modes of white noise."""
        size = (*batch, *self.shape)
        noise = torch.randn(size, generator=generator, dtype=torch.float64, device=generator.device)
        return self.modes(noise.cpu())

    def complete(self, frames: Tensor, generator: torch.Generator | None, exact: bool) -> Tensor:
        """Replace every NaN in `(T, *shape)` by its conditional mean, or by a joint draw.

        A draw is one from the prior, corrected by the mean of what it gets wrong (Matheron's rule).
        """
        steps = [self.step(*gap) for gap in zip(self.times[:-1], self.times[1:], strict=True)]
        carry = [factor for factor, _ in steps]
        variance = torch.stack([torch.from_numpy(self.start), *(gained for _, gained in steps)])
        weight = variance.reciprocal()
        back = [factor.conj().resolve_conj() for factor in carry]

        def accumulated(z: Tensor) -> Tensor:
            for j, factor in enumerate(carry):
                z[j + 1].addcmul_(factor, z[j])
            return self.fields(z)

        def covariance(x: Tensor) -> Tensor:
            z = self.modes(x)
            for j in reversed(range(len(back))):
                z[j].addcmul_(back[j], z[j + 1])
            return accumulated(z.mul_(variance)).mul_(missing)

        def precision(x: Tensor) -> Tensor:
            z = self.modes(x)
            for j in reversed(range(len(carry))):
                z[j + 1].addcmul_(carry[j], z[j], value=-1)
            z.mul_(weight)
            for j, factor in enumerate(back):
                z[j].addcmul_(factor, z[j + 1], value=-1)
            return self.fields(z).mul_(missing)

        unseen = frames.isnan()
        missing = unseen.double()
        known = frames.nan_to_num()
        if generator is not None:
            prior = accumulated(self.white(generator, len(frames)) * variance.sqrt())
            known = torch.where(unseen, prior, frames)
        else:
            prior = torch.zeros_like(known)
        enough = float(missing.sum()) * (EXACT_TOLERANCE if exact else TOLERANCE) ** 2
        most = MOST_EXACT_STEPS if exact else MOST_STEPS
        return known + solve(precision, precision(prior - known), covariance, enough, most)
