"""The density of a denoiser's law, by carrying ends back to noise along the probability flow."""

import math
from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._devices import precise
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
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


def log_density(
    denoiser: Denoiser, given: Conditioning, target: Tensor, steps: int, generator: Generator | None
) -> Tensor:
    """Return the log-density of targets in the data's units, by the midpoint rule."""
    schedule = denoiser.schedule
    end = given.standardised(target).to(denoiser.like)
    size = end.shape[1]
    signal = schedule.at(_level(_DEPTH, schedule.like)).signal
    noisy = apply(signal, end)
    found = total(torch.linalg.slogdet(signal)[1], size // signal.shape[-1])
    for high, low in pairwise(torch.linspace(_DEPTH, 0, steps + 1).tolist()):
        with torch.no_grad():
            middle = noisy + (low - high) / 2 * _velocity(denoiser, given, high, noisy)
        probes = _probes(noisy, generator)
        with torch.enable_grad():
            velocity = _velocity(denoiser, given, (high + low) / 2, middle.requires_grad_())
            slopes = [
                torch.autograd.grad(velocity, middle, probe, retain_graph=True)[0] * probe
                for probe in probes
            ]
        noisy = noisy + (low - high) * velocity.detach()
        found = found + (low - high) * precise(sum(slopes[1:], slopes[0])).sum(1)
    found = found - precise(noisy).square().sum(1) / 2 - size * math.log(2 * math.pi) / 2
    return found - given.unit.expand(size).log().sum()
