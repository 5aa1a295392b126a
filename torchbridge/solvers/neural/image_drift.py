"""A network that predicts what the Gaussian bridge misses of an image's end, and its simulator."""

import math
from bisect import bisect_right
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from torchbridge import _derivatives, _random
from torchbridge._autocast import without_autocast
from torchbridge._rows import joined
from torchbridge.networks.unet import UNet
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.crop_pairs import DRAWN, widened
from torchbridge.solvers.neural.drift_model import DriftModel, Regression
from torchbridge.solvers.neural.spectra import Expected, Spectra
from torchbridge.systems.linear import LinearSystem

_BINS = 16
_MEMORY = 200
# The simulator carries this many values at once, or else one image.
_BLOCK = 2**17
_LAST = 1 - 1e-6
# The network's input is mostly whitened. On raw pixels it leans on the broadest features of its
# crops, and fails on larger images. Modes below a floor, a share of the mean variance, stay weak.
_WHITENING = 0.8
_FLOOR = 1e-3


def _mean(x: Tensor) -> Tensor:
    return x.mean(tuple(range(1, x.ndim)), keepdim=True)


def sigma_of(system: LinearSystem) -> float:
    return abs(float(system.get_buffer("sigma").flatten()[0]))


def noise_of(timeline: Timeline) -> float:
    """Return the variance that the Brownian reference adds to a pixel from one set to the other."""
    return sigma_of(timeline.system) ** 2 * (timeline.times[1] - timeline.times[0])


class ImageDrift(DriftModel):
    """The network answers in units of each mode's spread under the Gaussian bridge.

    So before training this is that bridge, exactly and at any number of steps. If the pairs are not
    `coupled` by it, the ends are taken for independent white noise instead. `errors` holds the
    share of that variance which the network leaves, over time.
    """

    units = (*Spectra._fields, "errors")
    colours: Tensor
    means: Tensor
    variances: Tensor
    errors: Tensor

    def __init__(self, network: nn.Module, pairs: str) -> None:
        super().__init__(network)
        self.pairs = pairs
        self.coupled = pairs in DRAWN
        self._is_unet = any(isinstance(part, UNet) for part in network.modules())

    @property
    def spectra(self) -> Spectra:
        return Spectra(self.colours, self.means, self.variances)

    def start_from(self, spectra: Spectra) -> None:
        own = spectra if self.coupled else spectra.white()
        self.colours, self.means, self.variances = (x.to(self.place).clone() for x in own)
        self.errors = self.colours.new_ones(_BINS)

    def _working(self, x: Tensor) -> Tensor:
        return x.to(self.like.device, torch.promote_types(self.dtype, widened(x).dtype))

    def _gaussian(
        self, spectra: Spectra, noise: float, fraction: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor, Expected]:
        """Return the network's input, the modes of the end that the Gaussians expect, and more."""
        fraction = fraction.view(-1, *[1] * (x.ndim - 1))
        law = spectra.expected(fraction, noise, self.coupled)
        relative = spectra.to_modes(x) - law.centre
        units = (law.variance + _FLOOR * _mean(law.variance)) ** (_WHITENING / 2)
        units = units * _mean(law.variance / units.square()).sqrt()
        return spectra.from_modes(relative / units), spectra.means[1] + law.gain * relative, law

    def regression(
        self, timeline: Timeline, starts: Tensor, ends: Tensor, generator: Generator
    ) -> Regression:
        """Draw a state on the bridge of each pair. The batch covers the interval evenly."""
        starts = self._working(starts)
        ends = self._working(ends)
        noise = noise_of(timeline)
        offset = float(_random.uniform((), generator.device, generator))
        t = ((torch.arange(len(ends)).to(ends) + offset) / len(ends)).clamp_max(_LAST)
        fraction = t.view(-1, *[1] * (ends.ndim - 1))
        kicks = _random.normal(ends.shape, ends, generator)
        x = starts.lerp(ends, fraction) + (noise * fraction * (1 - fraction)).sqrt() * kicks
        spectra = self.spectra.like(x)
        seen, expected, law = self._gaussian(spectra, noise, t, x)
        target = spectra.from_modes((spectra.to_modes(ends) - expected) / law.std).flatten(1)
        dtype = torch.promote_types(self.dtype, torch.float32)
        weights = torch.ones_like(t, dtype=dtype)
        return Regression(t.to(self.like), seen.to(self.like), target.to(dtype), weights, None)

    def _call(self, network: nn.Module, t: Tensor, x: Tensor, groups: Tensor | None) -> Tensor:
        if self._is_unet:
            # It is a denoiser, which ignores its input at time 0 and repeats it at 1. So it is kept
            # in between, and what it returns before training is taken off.
            level = 0.25 + t / 2
            untrained = (math.pi / 2 * level)[:, None].sin() * x.flatten(1)
            return network(level, x).flatten(1) - untrained
        prediction = network(t, x)
        if not isinstance(prediction, Tensor) or prediction.shape != x.shape:
            raise ValueError(f"network(t, x) must return images of the shape {tuple(x.shape)}.")
        return prediction.flatten(1)

    def _observe(self, examples: Regression, squares: Tensor, steps: int) -> None:
        errors = self.errors
        bins = (examples.t.to(errors) * _BINS).long().clamp_max(_BINS - 1)
        surprises = squares.detach().mean(1).to(errors) - errors[bins]
        counts = torch.zeros_like(errors).index_add_(0, bins, torch.ones_like(surprises))
        rate = max(1 / _MEMORY, 4 / (4 + steps))
        errors.index_add_(0, bins, rate * surprises / counts[bins])

    def _end(
        self, spectra: Spectra, noise: float, fraction: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the modes of the expected end, and their spreads under the Gaussian bridge."""
        seen, expected, law = self._gaussian(spectra, noise, fraction, x)
        t = fraction.expand(len(x)).to(self.like)
        learned = self._call(self.average.eval(), t, seen.to(self.like), None).view_as(x).to(x)
        return expected + law.std * spectra.to_modes(learned), law.std

    @without_autocast()
    def control(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
        t0, t1 = timeline.times
        state = self._working(x)
        fraction = ((t - t0) / (t1 - t0)).clamp_max(1 - 1e-3).reshape(-1).to(state)
        spectra = self.spectra.like(state)
        end = spectra.from_modes(self._end(spectra, noise_of(timeline), fraction, state)[0])
        left = (t1 - t0) * (1 - fraction).view(-1, *[1] * (x.ndim - 1))
        return ((end - state) / (left * sigma_of(timeline.system))).to(x)

    @without_autocast()
    def simulate(
        self,
        timeline: Timeline,
        x: Tensor,
        start: Tensor,
        times: Tensor,
        steps: int,
        group: int | None,
        generator: Generator | None,
    ) -> Tensor:
        """Each step draws an end, and follows the exact bridge towards it."""
        t0, t1 = timeline.times
        moments = _derivatives.constant(times, "the times of simulated paths").tolist()
        now, *wanted = (min(max((t - t0) / (t1 - t0), 0.0), 1.0) for t in (float(start), *moments))
        # The end is revealed like the square root of the time left, so steps shorten towards it.
        grid = [1 - (1 - k / steps) ** 2 for k in range(steps)]
        stops = sorted({now, *wanted, *grid[bisect_right(grid, now) :]})
        stops = stops[: stops.index(max(wanted)) + 1]
        noise = noise_of(timeline)

        def paths(block: Tensor) -> Tensor:
            found = {now: block}
            state = self._working(block)
            spectra = self.spectra.like(state)
            for low, high in pairwise(stops):
                state = self._step(spectra, noise, low, high, state, generator)
                if high in wanted:
                    found[high] = state.to(block)
            return torch.stack([found[fraction] for fraction in wanted], 1)

        blocks = x.split(max(1, _BLOCK // x[0].numel()))
        return joined(map(paths, blocks), len(x)).transpose(0, 1).contiguous()

    def _step(
        self,
        spectra: Spectra,
        noise: float,
        low: float,
        high: float,
        x: Tensor,
        generator: Generator | None,
    ) -> Tensor:
        end, std = self._end(spectra, noise, x.new_tensor([min(low, _LAST)]), x)
        share = (high - low) / (1 - low)
        error = self.errors[min(int(low * _BINS), _BINS - 1)].to(x)
        spread = (share**2 * error * std.square() + noise * share * (1 - high)).sqrt()
        kicks = spread * _random.normal(x.shape, x, generator)
        return (1 - share) * x + spectra.from_modes(share * end + kicks)
