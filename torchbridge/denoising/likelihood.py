"""The density of a denoiser's law, by carrying ends back to noise along the probability flow."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._devices import precise
from torchbridge.denoising.angles import Angles, Ruler
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.sampler import Predict
from torchbridge.denoising.schedule import NoiseSchedule, even_levels
from torchbridge.linalg import spectra
from torchbridge.linalg.blocks import apply, total

# Up to this many values the trace is exact.
MOST_EXACT = 16
# The flow starts where the noise is `1 / cosh` of this, 0.005 of the targets' spread.
_DEPTH = 6.0
_NUDGE = 1e-3


def _level(depth: float, like: Tensor) -> Tensor:
    """Equal steps of depth are equal in the log-SNR near the end, and in angle near the start."""
    return like.new_tensor(math.atan(math.sinh(max(depth, 0.0))) / (math.pi / 2))


def _velocity(denoiser: Denoiser, given: Conditioning, depth: float, noisy: Tensor) -> Tensor:
    schedule = denoiser.schedule
    level = _level(depth, schedule.like)
    S, N = schedule.at(level)
    before = schedule.at(_level(depth - _NUDGE, schedule.like))
    after = schedule.at(_level(depth + _NUDGE, schedule.like))
    dS, dN = ((b - a) / (2 * _NUDGE) for a, b in zip(before, after))
    pull = dN @ torch.linalg.inv(N)
    return apply(dS - pull @ S, denoiser.denoise(level, noisy, given), apply(pull, noisy))


def _probes(noisy: Tensor, generator: Generator | None) -> Tensor:
    """Return the directions of the trace: all the axes, or Hutchinson's random signs."""
    size = noisy.shape[1]
    if size <= MOST_EXACT:
        return torch.eye(size).to(noisy)[:, None].expand(-1, *noisy.shape)
    return _random.normal((1, *noisy.shape), noisy, generator).sign()


def _with_trace(
    field: Callable[[Tensor], Tensor], noisy: Tensor, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """Return a field's value, and the trace of its Jacobian in float64."""
    probes = _probes(noisy, generator)
    with torch.enable_grad():
        value = field(noisy.requires_grad_())
        slopes = [
            torch.autograd.grad(value, noisy, probe, retain_graph=True)[0] * probe
            for probe in probes
        ]
    return value.detach(), precise(sum(slopes[1:], slopes[0])).sum(1)


def _isotropic_flow(
    denoiser: Denoiser, given: Conditioning, end: Tensor, steps: int, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """Return the noise that the ends come from, and the log-determinant of the way back."""
    schedule = denoiser.schedule
    signal = schedule.at(_level(_DEPTH, schedule.like)).signal
    noisy = apply(signal, end)
    found = total(torch.linalg.slogdet(signal)[1], end.shape[1] // signal.shape[-1])
    for high, low in pairwise(torch.linspace(_DEPTH, 0, steps + 1).tolist()):
        with torch.no_grad():
            middle = noisy + (low - high) / 2 * _velocity(denoiser, given, high, noisy)
        field = partial(_velocity, denoiser, given, (high + low) / 2)
        velocity, trace = _with_trace(field, middle, generator)
        noisy = noisy + (low - high) * velocity
        found = found + (low - high) * trace
    return noisy, found


def _leg(schedule: NoiseSchedule, level: Tensor, to: Tensor) -> tuple[Tensor, Tensor]:
    """Return the flow between two levels: a rotation of `s`, and blocks on the departure."""
    here, there = Angles.of(schedule.at(level)), Angles.of(schedule.at(to))
    S, N = here.scales()
    S1, N1 = there.scales()
    carry = here.carrying(N1)
    return spectra.polar(S1 @ S + carry @ N @ N), S1 - carry @ S


def _departure(
    predict: Predict, schedule: NoiseSchedule, level: Tensor, blocks: Tensor, noisy: Tensor
) -> Tensor:
    """Return `blocks` times the prediction's departure from that for standard normal ends."""
    return apply(blocks, predict(level, noisy) - apply(schedule.at(level).signal, noisy))


def _anisotropic_flow(
    denoiser: Denoiser, given: Conditioning, end: Tensor, steps: int, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """Do as `_isotropic_flow`, with as many steps for each value while it loses its noise.

    The flow only rotates standard normal ends. That part is taken exactly, however fast it is.
    """
    schedule = denoiser.schedule
    ruler = Ruler.of(schedule, _DEPTH)
    ruler.warn_of_gaps()
    count = math.ceil(steps * ruler.length / _DEPTH)
    levels = ruler.level(ruler.length * even_levels(2 * count, schedule.like)).flip(0)
    departure = partial(_departure, denoiser.predictor(given), schedule)
    noisy = end
    found = precise(end.new_zeros(len(end)))
    for high, middle, low in zip(levels[:-2:2], levels[1::2], levels[2::2]):
        if high == low:
            continue
        inward, push = _leg(schedule, high, middle)
        back = _leg(schedule, middle, high)[1]
        onward, forth = _leg(schedule, middle, low)
        rotated = apply(inward, noisy)
        with torch.no_grad():
            halfway = rotated + departure(high, push, noisy)
        field = partial(departure, middle, onward.mT @ forth - inward @ back)
        change, trace = _with_trace(field, halfway, generator)
        noisy = apply(onward, rotated + change)
        found = found + trace
    return noisy, found


def log_density(
    denoiser: Denoiser, given: Conditioning, target: Tensor, steps: int, generator: Generator | None
) -> Tensor:
    """Return the log-density of targets in the data's units, by the midpoint rule."""
    end = given.standardised(target).to(denoiser.like)
    size = end.shape[1]
    flow = _isotropic_flow if denoiser.schedule.is_isotropic else _anisotropic_flow
    noisy, found = flow(denoiser, given, end, steps, generator)
    found = found - precise(noisy).square().sum(1) / 2 - size * math.log(2 * math.pi) / 2
    return found - given.unit.expand(size).log().sum()
