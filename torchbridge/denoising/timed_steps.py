"""The times of a sampler that steps the state itself, and how far it extrapolates at each.

Such a sampler follows the bridge's own feedback, which magnifies an error in a component that is
all but known. So it needs more care than one that steps the noisy end.
"""

import math
import warnings

import torch
from torch import Tensor

from torchbridge.denoising import sampler
from torchbridge.denoising.angles import SHORT_TURN
from torchbridge.denoising.schedule import NoiseSchedule, even_levels, interpolated
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg.blocks import flat

# Even levels serve while the way is no longer than this. Two values in turn make it pi.
_PLAIN_LENGTH = 3.5


def timed_steps(schedule: NoiseSchedule, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return `count + 1` times, and each step's coefficient for each value of states in `dtype`."""
    times = schedule.times(count)
    if not schedule.is_isotropic:
        marks, distances = schedule.derived.get("timed ruler", lambda: _measured(schedule))
        length = float(distances[-1])
        if length > _PLAIN_LENGTH:
            inner = interpolated(length * even_levels(count, times)[1:-1], distances, marks)
            times = torch.cat([times[:1], inner, times[-1:]])
            _warn_of_long_steps(length, count)
        if schedule.observed > 2:
            return times, _cautious_extrapolations(schedule, times, dtype)
    return times, flat(sampler.extrapolations(schedule.unknown(times[:-1])), schedule.kernel.copies)


def _noises(blocks: Tensor) -> Tensor:
    """Return the scales of the noise in each block, in falling order."""
    return blocks[..., 0].abs() if blocks.shape[-1] == 1 else torch.linalg.svdvals(blocks)


def _measured(schedule: NoiseSchedule) -> tuple[Tensor, Tensor]:
    """Return times, and how far the fastest value of each stretch has turned up to each."""
    fractions = torch.linspace(-13, 13, 209).to(schedule.like).sigmoid()
    turns = []
    last = schedule.like.new_zeros(())
    for statistic in schedule.statistics(fractions):
        for angles in _noises(statistic.scales.noise).clamp_max(1).acos():
            turns.append((angles - last).abs().max())
            last = angles
    turns.append((math.pi / 2 - last).max())
    ends = even_levels(1, fractions)
    fractions = torch.cat([ends[:1], fractions, ends[1:]])
    # A little of the plain clock keeps the distances strictly increasing.
    distances = torch.cat([ends[:1], torch.stack(turns).cumsum(0)]) + 1e-6 * fractions
    return torch.lerp(schedule.t0, schedule.t1, fractions), distances


def _warn_of_long_steps(length: float, count: int) -> None:
    if count > 1 and length / count > SHORT_TURN:
        warnings.warn(
            f"This system reveals its values one after another, which leaves each too few of the"
            f" {count} steps. The samples' spread may be off; take {math.ceil(length / SHORT_TURN)}"
            " steps or more, or use DiffusionBridge.",
            PrecisionWarning,
            stacklevel=3,
        )


def _cautious_extrapolations(schedule: NoiseSchedule, times: Tensor, dtype: torch.dtype) -> Tensor:
    """Extrapolate a whole block by no more than its fastest direction can take."""
    noises = _noises(schedule.statistic(schedule.inside(times[:-1])).scales.noise)
    if noises.min() < torch.finfo(dtype).eps ** 0.7:
        warnings.warn(
            f"Near the end, states in {dtype} cannot hold what this system has revealed, and its"
            " feedback magnifies their rounding. Take fewer steps, or use DiffusionBridge.",
            PrecisionWarning,
            stacklevel=3,
        )
    coefficients = torch.zeros_like(noises)
    shrinking = noises[1:-1] / noises[:-2].clamp_min(1e-300)
    coefficients[1:-1] = shrinking.amin(-1, keepdim=True).clamp_max(1) / 2
    return flat(coefficients[..., None], schedule.kernel.copies)
