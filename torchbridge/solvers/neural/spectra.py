"""Two sets of images as Gaussian fields, whose Schrödinger bridge splits by cosine mode.

A mode has the variance `a` at the start and `b` at the end, and the reference adds the variance
`noise` in between. The bridge gives its two ends the covariance `c` that solves
`a b - c^2 = noise c`. Images are `(N, C, *sides)`, and a `fraction` is the share of the time gone.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn import functional

from torchbridge import _random
from torchbridge.linalg import transforms

# A mode's mean counts from this many standard errors, and from this many images.
_CLEAR = 4.0
_LEAST_IMAGES = 16
# No variance is below this share of the mean one.
_FLOOR = 1e-8
# Two sets' broadest features differ from this many standard errors. However few the images, their
# crops count as so many. A mode is broad if it has this many times the mean variance.
_CHANCE = 2.5
_LEAST_COUNT = 32
_BROAD = 10.0


class Expected(NamedTuple):
    """Holds the modes' law at the end given a state, and the state's own mean and variance."""

    gain: Tensor
    std: Tensor
    centre: Tensor
    variance: Tensor


class Spectra(NamedTuple):
    """Holds both sets' `means` and `variances` by mode, `(2, C, *sides)`.

    The columns of `colours` are the orthonormal mixtures of channels that the modes are of.
    """

    colours: Tensor
    means: Tensor
    variances: Tensor

    @classmethod
    def of(cls, sets: Sequence[Tensor], whole: bool) -> "Spectra":
        """Measure two sets. Only `whole` images can have a mean that varies from place to place."""
        pixels = [x.transpose(0, 1).flatten(1) for x in sets]
        pooled = sum(torch.atleast_2d(x.cov(correction=0)).double() for x in pixels)
        colours = torch.linalg.eigh(pooled).eigenvectors
        moments = [_moments(_to_modes(x, colours), whole) for x in sets]
        means, variances = (torch.stack(part).double() for part in zip(*moments))
        return cls(colours, means, variances.clamp_min(_FLOOR * (float(variances.mean()) or 1)))

    def without_chance(self, images: Sequence[int]) -> "Spectra":
        """Give the sources the targets' brightness and broad variances, if chance explains the gap.

        So many `images` say little of those, yet they hold most of an image. A bridge that carried
        the gap over would darken every result, or change its contrast.
        """
        chance = _CHANCE**2 / self.means.new_tensor(images).clamp_min(_LEAST_COUNT)
        shift = self.means[0] - self.means[1]
        shift = _shrunk(shift, torch.tensordot(chance, self.variances, 1))
        ratio = (self.variances[0] / self.variances[1]).log()
        is_broad = self.variances.amin(0) > _BROAD * self.variances.mean()
        ratio = _shrunk(ratio, 2 * chance.sum()).where(is_broad, ratio)
        means = torch.stack([self.means[1] + shift, self.means[1]])
        variances = torch.stack([self.variances[1] * ratio.exp(), self.variances[1]])
        return Spectra(self.colours, means, variances)

    def to_modes(self, x: Tensor) -> Tensor:
        return _to_modes(x, self.colours)

    def from_modes(self, z: Tensor) -> Tensor:
        x = transforms.inverse_cosine(z, z.ndim - 2)
        return torch.einsum("nk...,ck->nc...", x, self.colours.to(x))

    def turned(self) -> "Spectra":
        """Return them as the other direction of time sees them."""
        return Spectra(self.colours, self.means.flip(0), self.variances.flip(0))

    def white(self) -> "Spectra":
        """Keep only the mean and the variance of each colour."""
        means = _constant_part(self.means)
        power = self.variances + (self.means - means).square()
        variances = power.mean(tuple(range(2, power.ndim)), keepdim=True)
        return Spectra(self.colours, means, variances.expand_as(power).contiguous())

    def like(self, x: Tensor) -> "Spectra":
        """Return them for images of this size: the variances by frequency, the means stretched."""
        means = self.means
        logs = self.variances.log()
        for axis in range(2, x.ndim):
            old = means.shape[axis]
            new = x.shape[axis]
            if old == new:
                continue
            padded = functional.pad(means.movedim(axis, -1), (0, new - old))
            means = padded.movedim(-1, axis) * math.sqrt(new / old)
            places = (torch.arange(new).to(logs) * (old / new)).clamp_max(old - 1)
            logs = logs.movedim(axis, -1)
            below = logs[..., places.floor().long()]
            above = logs[..., places.ceil().long()]
            logs = below.lerp(above, places.frac()).movedim(-1, axis)
        return Spectra(self.colours.to(x), means.to(x), logs.exp().to(x))

    def _covariance(self, noise: float) -> Tensor:
        product = self.variances.sqrt().prod(0)
        return product * (
            2 * product / (torch.hypot(2 * product, product.new_tensor(noise)) + noise)
        )

    def partners(self, starts: Tensor, noise: float, generator: Generator) -> Tensor:
        """Draw an end for each of these images, from the Gaussian bridge's coupling."""
        own = self.like(starts)
        gain = own._covariance(noise) / own.variances[0]  # noqa: SLF001
        mean = own.means[1] + gain * (own.to_modes(starts) - own.means[0])
        spread = (noise * gain).sqrt() * _random.normal(starts.shape, starts, generator)
        return own.from_modes(mean + spread)

    def expected(self, fraction: Tensor, noise: float, coupled: bool) -> Expected:
        """Condition the end on a state, for the bridge's ends or else for independent ones."""
        a, b = self.variances
        c = self._covariance(noise) if coupled else torch.zeros_like(a)
        left = 1 - fraction
        both = fraction * left
        variance = left**2 * a + fraction**2 * b + both * (2 * c + noise)
        gain = (left * c + fraction * b) / variance
        unexplained = noise * (c / variance) if coupled else a / variance * b
        std = (left**2 * unexplained + both * noise * (b / variance)).sqrt()
        return Expected(gain, std, left * self.means[0] + fraction * self.means[1], variance)


def _shrunk(x: Tensor, squared_limit: Tensor) -> Tensor:
    """Return 0 up to the limit, and soon after it nearly `x`."""
    return x * (1 - (squared_limit / x.square()).square()).clamp_min(0)


def _to_modes(x: Tensor, colours: Tensor) -> Tensor:
    return transforms.cosine(torch.einsum("nc...,ck->nk...", x, colours.to(x)), x.ndim - 2)


def _constant_part(modes: Tensor) -> Tensor:
    return functional.pad(modes.flatten(2)[..., :1], (0, modes[0, 0].numel() - 1)).view(modes.shape)


def _local_mean(x: Tensor) -> Tensor:
    """Average `(C, *sides)` over each mode and its neighbours."""
    for axis in range(1, x.ndim):
        places = torch.arange(x.shape[axis])
        sides = [(places + shift).clamp(0, len(places) - 1) for shift in (-1, 1)]
        x = (x + x.index_select(axis, sides[0]) + x.index_select(axis, sides[1])) / 3
    return x


def _moments(modes: Tensor, whole: bool) -> tuple[Tensor, Tensor]:
    """Return each mode's mean and variance, smoothed as far as sampling explains the roughness."""
    count = len(modes)
    variance, found = torch.var_mean(modes, 0, correction=0)
    mean = _constant_part(found[None])[0]
    if whole and count >= _LEAST_IMAGES:
        mean = found.where(count * found.square() > _CLEAR**2 * variance, mean)
    power = (variance + (found - mean).square()).double()
    if not power.any():
        return mean, power
    logs = power.clamp_min(_FLOOR * power.mean()).log()
    rough = _local_mean(logs) - logs
    chance = 2 / count
    trust = chance / _local_mean(rough.square()).clamp_min(chance)
    return mean, (logs + trust * rough).exp()
