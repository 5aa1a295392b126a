"""The density of a predictor's law, by carrying targets back to noise along the probability flow."""

import math
from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.denoising.sampler import Predict
from torchbridge.denoising.schedule import Levels
from torchbridge.linalg.blocks import apply, total

# Up to this many values the trace is exact.
MOST_EXACT = 16
# The flow starts where the noise is `1 / cosh` of this, 0.005 of the targets' spread.
_DEPTH, _NUDGE = 6.0, 1e-3


def _progress(depth: float, like: Tensor) -> Tensor:
    """Equal steps of depth are equal steps of the log-noise near the end, and of the angle near the start."""
    return like.new_tensor(math.atan(math.sinh(max(depth, 0.0))) / (math.pi / 2))


def _velocity(predict: Predict, levels: Levels, depth: float, s: Tensor) -> Tensor:
    progress = _progress(depth, levels.grid)
    (S, N), before, after = (levels.at(_progress(depth + nudge, levels.grid)) for nudge in (0, -_NUDGE, _NUDGE))
    dS, dN = ((b - a) / (2 * _NUDGE) for a, b in zip(before, after))
    pull = dN @ torch.linalg.inv(N)
    return apply(dS - pull @ S, predict(progress, s), apply(pull, s))


def log_density(predict: Predict, levels: Levels, end: Tensor, steps: int, generator: Generator | None) -> Tensor:
    """Of standardised ends `(N, D)`, by the midpoint rule. A stochastic trace takes new signs at each step."""
    size, signal = end.shape[1], levels.at(_progress(_DEPTH, levels.grid))[0]
    s, found = apply(signal, end), total(torch.linalg.slogdet(signal)[1], size // signal.shape[-1])
    for high, low in pairwise(torch.linspace(_DEPTH, 0, steps + 1).tolist()):
        with torch.no_grad():
            middle = s + (low - high) / 2 * _velocity(predict, levels, high, s)
        if size <= MOST_EXACT:
            probes = torch.eye(size).to(s)[:, None].expand(-1, *s.shape)
        else:
            probes = _random.normal((1, *s.shape), s, generator).sign()
        with torch.enable_grad():
            velocity = _velocity(predict, levels, (high + low) / 2, middle.requires_grad_())
            slopes = [torch.autograd.grad(velocity, middle, probe, retain_graph=True)[0] * probe for probe in probes]
        s = s + (low - high) * velocity.detach()
        found = found + (low - high) * sum(slopes[1:], slopes[0]).double().sum(1)
    return found - s.double().square().sum(1) / 2 - size * math.log(2 * math.pi) / 2
