"""The one denoiser, which gives the expected end from a noisy one, and the base of its wrappers.

Ends are flat and standardised, and levels are those of `schedule.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.denoising import sampler
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.end_variance import EndVariance
from torchbridge.denoising.sampler import Predict, SamplerStep
from torchbridge.denoising.schedule import NoiseSchedule
from torchbridge.denoising.variance import ErrorVariance


class Denoiser(ABC):
    """Predicts ends, and knows the steps that suit its predictions.

    Attributes:
        schedule: The noise schedule.
        like: An empty tensor with the dtype and the device of the ends that it works on.
    """

    schedule: NoiseSchedule
    like: Tensor

    @abstractmethod
    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        """Return the expected ends `(N, D)`, at one level or at one for each row."""

    @abstractmethod
    def steps(self, given: Conditioning, evaluations: int, noise: float) -> Iterator[SamplerStep]:
        """Yield the steps from pure noise to a sample."""

    def end_variance(self, level: float, given: Conditioning) -> EndVariance:
        """Return the variance that the ends seem to have at this level, which by default is 1."""
        return EndVariance.standard(self.schedule)

    def predictor(self, given: Conditioning) -> Predict:
        return partial(self.denoise, given=given)

    def sample(
        self, given: Conditioning, evaluations: int, noise: float, generator: Generator | None
    ) -> Tensor:
        """Draw an end for each row of `given`."""
        start = _random.normal(given.base.shape, self.like, generator)
        steps = self.steps(given, evaluations, noise)
        return sampler.last(sampler.walk(self.predictor(given), start, steps, generator))


class Wrapper(Denoiser):
    """Holds a denoiser and is one. A subclass overrides what it changes."""

    def __init__(self, inner: Denoiser) -> None:
        self.inner = inner
        self.schedule = inner.schedule
        self.like = inner.like

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        return self.inner.denoise(level, noisy, given)

    def steps(self, given: Conditioning, evaluations: int, noise: float) -> Iterator[SamplerStep]:
        return self.inner.steps(given, evaluations, noise)

    def end_variance(self, level: float, given: Conditioning) -> EndVariance:
        return self.inner.end_variance(level, given)


class NetworkDenoiser(Denoiser):
    """Asks a network, which is called as `network(t, x, source=..., condition=...)`.

    Args:
        network: It is given the level as its time.
        weight: One of the network's weights, for its dtype and its device.
        schedule: The noise schedule.
        errors: The errors that the network made in training.
        of_images: Images get no noise after the last evaluation, where it would show as grain.
        start: Above 1, the first steps are shorter, as in `Focus`.
    """

    def __init__(
        self,
        network: Callable[..., Tensor],
        weight: Tensor,
        schedule: NoiseSchedule,
        errors: ErrorVariance,
        of_images: bool,
        start: float = 1.0,
    ) -> None:
        self.start = start
        self.network = network
        self.weight = weight
        self.schedule = schedule
        self.errors = errors
        self.of_images = of_images
        self.like = weight.new_empty(0, dtype=torch.promote_types(weight.dtype, torch.float32))

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        shape = (len(noisy), *(given.shape or (1,)))
        t = level.to(self.weight).expand(len(noisy))
        # With no signal the input is hidden, so that the prediction there is one fixed expectation.
        x = noisy.to(self.weight) * (t > 0)[:, None]
        parts = {"source": given.source, "condition": given.condition}
        present = {name: part for name, part in parts.items() if part is not None}
        end = self.network(t, x.reshape(shape), **present)
        if not isinstance(end, Tensor) or end.shape not in (shape, noisy.shape):
            found = tuple(end.shape) if isinstance(end, Tensor) else f"a {type(end).__name__}"
            raise ValueError(
                f"network(t, x) must return a tensor of the shape of x, {shape}, but it returned"
                f" {found}. Wrap a diffusers model in tb.networks.Diffusers."
            )
        return end.reshape(noisy.shape).to(noisy)

    def steps(self, given: Conditioning, evaluations: int, noise: float) -> Iterator[SamplerStep]:
        levels = sampler.spacing(evaluations, self.errors.gaussian(), self.schedule.like)
        levels = levels**self.start
        plain = sampler.steps_through(self.schedule, levels, noise, given.base.shape[1])
        for k, step in enumerate(plain):
            yield self.widened(step, float(levels[k]), k + 1 == evaluations, given.labels, noise)

    def end_variance(self, level: float, given: Conditioning) -> EndVariance:
        return EndVariance.implied(self.errors, self.schedule, level, given.labels)

    def widened(
        self,
        step: SamplerStep,
        level: float,
        last: bool,
        labels: Tensor | int | None,
        share: float = 1.0,
        unit: float = 1.0,
    ) -> SamplerStep:
        """Give a step this `share` of the posterior's variance, for ends in this `unit`.

        A single evaluation gets none, so that it gives the expected end.
        """
        if last and (self.of_images or not level):
            return step
        return self.errors.widened(step, level, labels, unit, share)
