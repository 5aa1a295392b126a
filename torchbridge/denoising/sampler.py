"""The one sampler: steps towards a prediction of the end, which are exact when that is."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.bridges import free_ends
from torchbridge.denoising.schedule import NoiseSchedule, even_levels
from torchbridge.linalg.blocks import apply, flat
from torchbridge.linalg.pinning import Pinned

# From one time or level, and flat states, to the expected end.
Predict = Callable[[Tensor, Tensor], Tensor]


class Evaluation(NamedTuple):
    """Holds flat states, and the ends that were predicted from them."""

    x: Tensor
    prediction: Tensor


def _difference(earlier: Evaluation, latest: Evaluation) -> Tensor:
    return latest.prediction - earlier.prediction


class SamplerStep(NamedTuple):
    """Holds the `law` of the next state, given this one and the end.

    The end is predicted afresh at `t`, and carried on by `extrapolation` times its last `change`.
    It then gets noise with the standard deviation `posterior_std`, or with the blocks
    `posterior_factor`. Without a `t`, the last step's end serves again.
    """

    t: Tensor | None
    law: Pinned
    extrapolation: Tensor | float = 0.0
    noisy: bool = True
    posterior_std: Tensor | None = None
    posterior_factor: Tensor | None = None
    change: Callable[[Evaluation, Evaluation], Tensor] = _difference


def walk(
    predict: Predict, x: Tensor, steps: Iterable[SamplerStep], generator: Generator | None
) -> Iterator[Tensor]:
    """Yield the states after each step."""
    earlier = None
    end = x
    for step in steps:
        if step.t is not None:
            latest = Evaluation(x, predict(step.t, x))
            end = _extrapolated(latest, earlier, step)
            earlier = latest
            if step.posterior_std is not None:
                end = end + step.posterior_std.to(end) * _random.normal(end.shape, end, generator)
            if step.posterior_factor is not None:
                end = apply(step.posterior_factor, _random.normal(end.shape, end, generator), end)
        if step.noisy:
            x = free_ends.realise(step.law, x, end, _random.normal(x.shape, x, generator))
        else:
            x = step.law.mean(x, end)
        yield x


def _extrapolated(latest: Evaluation, earlier: Evaluation | None, step: SamplerStep) -> Tensor:
    if earlier is None:
        return latest.prediction
    by = step.extrapolation
    if isinstance(by, Tensor):
        by = by.to(latest.prediction.device)
    return latest.prediction + by * step.change(earlier, latest)


def last(states: Iterable[Tensor]) -> Tensor:
    """Return where a walk ends, without keeping the states on the way."""
    for x in states:  # noqa: B007
        pass
    return x


def extrapolations(unknown: Tensor) -> Tensor:
    """Return each step's coefficient, from the share of the end's variance `unknown` before it.

    Half aims at the middle of the step, which is accurate to second order. Less is used where a
    component is being revealed quickly, or the steps would overshoot. The last step has none, as
    it lands on the prediction.
    """
    during = unknown[1:] + unknown[:-1]
    none = 0 * unknown[:1]
    return torch.cat([none, (during[1:] / during[:-1]) ** 0.25 / 2, none])[: len(unknown)]


def spacing(count: int, gaussian: float | None, like: Tensor) -> Tensor:
    """Return `count + 1` levels: even ones, unless it is known how `gaussian` the last errors are.

    Narrow smooth modes take their shape at the very end, and an image its layout at the very start.
    Steps are shorter there.
    """
    even = even_levels(count, like)
    if gaussian is None:
        return even
    return torch.lerp(even**1.4, 1 - even.flip(0) ** 1.5, gaussian)


def steps_through(
    schedule: NoiseSchedule, levels: Tensor, noise: float, size: int
) -> Iterator[SamplerStep]:
    """Yield steps of noisy ends of `size` values.

    With `noise=1` they are those of the exact bridge, and with `noise=0` those of DDIM.
    """
    S, N = schedule.at(levels)
    amplitude = (math.pi / 2 * levels).tan()
    fresh = noise**2 * (1 - (amplitude[:-1] / amplitude[1:]).square())
    fresh = fresh[:, None, None, None]
    start = (1 - fresh).sqrt() * N[1:] @ torch.linalg.inv(N[:-1])
    laws = Pinned(start, S[1:] - start @ S[:-1], None, fresh.sqrt() * N[1:])
    coefficients = extrapolations(N[:-1].square().sum(-1, keepdim=True))
    for k, blocks in enumerate(coefficients):
        shared = blocks.numel() == 1
        by = float(blocks) if shared else flat(blocks, size // schedule.observed).float()
        noisy = bool(noise) and k + 1 < len(coefficients)
        yield SamplerStep(levels[k], laws.at(k), by, noisy)
