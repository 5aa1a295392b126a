"""Paths of a denoiser's SDE, by steps that no stiffness and no pin can upset.

The SDE's drift is the expected drift of the bridge to the end. So a step draws an end from its
posterior, given the state, and follows the exact bridge towards it. That keeps the law at every
time, and converges to the SDE as the steps shrink.

A Gaussian draw serves for a step that reveals little. Otherwise the sampler runs on to the end.
Where the network could not make sense of a state, the end that was drawn last is kept.

The sampler can only run on from a state if later levels reveal all that it does. Under a system
that *forgets*, they do not, so one end is drawn at the start. Such paths have the SDE's law at
each time, and differ from its own in that their ends do not depend on the starting noise.
"""

import math
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._devices import precise
from torchbridge.bridges import free_ends
from torchbridge.denoising import gaussian_steps, sampler
from torchbridge.denoising.angles import Angles, Ruler
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.schedule import NoiseSchedule, Statistic
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg import spectra
from torchbridge.linalg.blocks import apply

# A step that turns a value by more than this needs more than a Gaussian draw.
_GAUSSIAN_TURN = 0.06
# The sampler's own steps turn by this much.
_SAMPLER_TURN = 0.08
# With less noise left than this, a network's errors would swamp the feedback on other components.
_LEAST_NOISE = 5e-3
# A state may be this far from the level that the network knows, relative to its noise.
_MOST_MISMATCH = 0.03
# Rounding may change a noisy end by this much.
_MOST_ROUNDING = 1e-3
# The share of the end's variance that may become unknown again as the levels rise.
_MOST_FORGOTTEN = 0.02


class Reading(NamedTuple):
    """Says how to read the states at the time with this `index`.

    `mismatch` is how far their `angles` are from those that the network trained on at that level.
    """

    index: int  # type: ignore[assignment]
    statistic: Statistic | None
    angles: Angles
    mismatch: Tensor

    def rounding(self, x: Tensor, dtype: torch.dtype) -> float:
        """Return by how much holding states like `x` in this dtype can change the noisy end."""
        if self.statistic is None:
            return 0.0
        magnified = apply(self.statistic.reader.abs(), x.detach().abs())
        return torch.finfo(dtype).eps * float(magnified.max())


class ExactPaths:
    """Draws paths about the system's origin, in its modes if it has a basis.

    Args:
        denoiser: It gives the posterior of the end.
        given: Its `base` is in float64 and about the origin, with a row for each path.
        start: The known first positions about the origin, if there are any.
        generator: The source of the noise.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        given: Conditioning,
        start: Tensor | None,
        generator: Generator | None,
    ) -> None:
        self.denoiser = denoiser
        self.schedule = denoiser.schedule
        self.given = given
        self.base = given.in_modes(given.base)
        self.start = start
        self.generator = generator
        self.forgets = forgets(self.schedule)

    def draw(self, x: Tensor, times: Sequence[float], dt: float, dtype: torch.dtype) -> Tensor:
        """Return the states at all the `times`, from `x` at the first, which came in this dtype."""
        grid = steps_between(times, dt)
        outputs = set(times)
        now = self._reading(grid, 0)
        unclear = now.mismatch.max() > 0.1 or now.rounding(x, dtype) > 100 * _MOST_ROUNDING
        if unclear or (self.forgets and grid[0] > 0):
            warnings.warn(
                f"States at t = {grid[0]:g} do not tell the network enough, so paths from them are"
                " only approximate. Solve from t = 0, and ask for every time in one call.",
                PrecisionWarning,
                stacklevel=2,
            )
        path = [x]
        while now.index < len(grid) - 1:
            following = self._next_reading(grid, now.index, x)
            short = not self.forgets and now.angles.turn_to(following.angles) <= _GAUSSIAN_TURN
            target = self.given.in_modes(self.given.in_data_units(self._end(now, x, short)))
            time = grid[now.index]
            for stop in grid[now.index + 1 : following.index + 1]:
                if stop in outputs or stop == grid[following.index]:
                    x = self._bridged(x, target, time, stop)
                    time = stop
                if stop in outputs:
                    path.append(x)
            now = following
        return torch.stack(path)

    def _reading(self, grid: Sequence[float], index: int) -> Reading:
        schedule, time = self.schedule, grid[index]
        if not 0 < time < 1:
            angles = Angles.of(schedule.at(schedule.kernel.time(time)))
            return Reading(index, None, angles, 0 * angles.angles)
        statistic = schedule.statistic(schedule.inside(schedule.kernel.time(time)))
        angles = Angles.of(statistic.scales)
        known = Angles.of(schedule.at(statistic.level))
        return Reading(index, statistic, angles, (angles.angles - known.angles).abs())

    def _next_reading(self, grid: Sequence[float], index: int, x: Tensor) -> Reading:
        """Return the next reading that can be trusted, or else the last."""
        candidates = () if self.forgets else range(index + 1, len(grid) - 1)
        for later in candidates:
            reading = self._reading(grid, later)
            noise = reading.angles.angles.cos()
            if noise.min() < _LEAST_NOISE:
                break
            time = self.schedule.kernel.time(grid[later])
            inside = self.schedule.inside(time) == time
            known = (reading.mismatch <= _MOST_MISMATCH * noise).all()
            if inside and known and reading.rounding(x, x.dtype) <= _MOST_ROUNDING:
                return reading
        return self._reading(grid, len(grid) - 1)

    def _end(self, reading: Reading, x: Tensor, short: bool) -> Tensor:
        """Draw standardised ends, given the states."""
        denoiser, given = self.denoiser, self.given
        if reading.statistic is None:
            level = self.schedule.kernel.time(0.0)
            noisy = _random.normal(given.base.shape, denoiser.like, self.generator)
        else:
            level = reading.statistic.level
            noisy = reading.statistic.of(x, self.base, self.start).to(denoiser.like)
        if not short:
            levels = Ruler.of(self.schedule).even(_SAMPLER_TURN, float(level))
            if reading.statistic is None:
                # Pure noise says nothing of the end, so any steps that keep its law will do.
                steps = gaussian_steps.steps_through(denoiser, given, levels, 1.0)
            else:
                steps = gaussian_steps.posterior_steps(denoiser, given, levels)
            walk = sampler.walk(denoiser.predictor(given), noisy, steps, self.generator)
            return precise(sampler.last(walk))
        C, rows = denoiser.end_variance(float(level), given)
        angles = Angles.of(self.schedule.at(level))
        spread = spectra.root(gaussian_steps.posterior_covariance(angles, C))[rows]
        noise = _random.normal(noisy.shape, noisy, self.generator)
        return precise(apply(spread, noise, denoiser.denoise(level, noisy, given)))

    def _bridged(self, x: Tensor, target: Tensor, time: float, stop: float) -> Tensor:
        schedule, kernel = self.schedule, self.schedule.kernel
        law = free_ends.pin(
            kernel, schedule.observed, kernel.time(time), kernel.time(stop), schedule.t1
        )
        return free_ends.realise(law, x, target, _random.normal(x.shape, x, self.generator))


def forgets(schedule: NoiseSchedule) -> bool:
    """Return whether later levels hide some of what earlier ones reveal.

    That happens if paths start from noise, and what the state shows of the end turns with time.
    """

    def forgotten() -> float:
        noises = (schedule.at(level).noise for level in Ruler.of(schedule).even(_SAMPLER_TURN))
        rises = (spectra.eigh(b @ b - a @ a)[0].amax(-1).clamp_min(0) for a, b in pairwise(noises))
        return float(torch.stack(list(rises)).sum(0).max())

    return schedule.derived.get("forgotten", forgotten) > _MOST_FORGOTTEN


def steps_between(times: Sequence[float], dt: float) -> list[float]:
    """Return the `times`, with equal steps of at most `dt` between each two."""
    grid = [times[0]]
    for start, end in pairwise(times):
        count = max(1, math.ceil((end - start) / dt - 1e-4))
        grid += [start + (end - start) * k / count for k in range(1, count)]
        grid.append(end)
    return grid
