"""The one noise schedule: how much of a path's end its state has revealed, under any system.

Given where a path starts, its state bears on the standardised end `r` only through a sufficient
statistic, the *noisy end* `s = S r + N e`. Here `e` is standard normal and `S^2 + N^2 = I`.

A *level* runs from 0, which is pure noise, to 1, which is clean. At a level, the mean of `N^2` is
`cos(a)^2` with the angle `a = pi / 2 * level`. If the system reveals all values alike, `S` and `N`
are just `sin(a)` and `cos(a)`: the cosine schedule, whose signal-to-noise ratio (SNR) is
`tan(a)^2`. The system then only decides at what time each level is reached.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._cache import Derived
from torchbridge.bridges import free_ends
from torchbridge.linalg import spectra
from torchbridge.linalg.blocks import affine, apply, eye, join, product
from torchbridge.linalg.factors import solve, tria
from torchbridge.linalg.pinning import Pinned
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem

TABLE_STEPS = 512
# The table looks at times up to this logit, which is 2e-6 from either end.
_FARTHEST = 13.0
# A statistic needs dozens of temporary arrays of about this many entries.
_MOST_AT_ONCE = 2**21


class Scales(NamedTuple):
    """These are the blocks of `S` and `N`, which scale the signal and the noise."""

    signal: Tensor
    noise: Tensor

    def noised(self, end: Tensor, generator: Generator | None) -> Tensor:
        """Draw the noisy end."""
        noise = _random.normal(end.shape, end, generator)
        return apply(self.signal, end, apply(self.noise, noise))


class Statistic(NamedTuple):
    """Says how the noisy end follows from the state, at some times.

    `law` is that of the state given the start and the end. `reader` takes the state, less the mean
    that it would have if the standardised end were zero, to the noisy end.
    """

    law: Pinned
    reader: Tensor
    scales: Scales
    level: Tensor

    def of(self, x: Tensor, base: Tensor, start: Tensor | None = None) -> Tensor:
        """Return the noisy end of the states `x`, for ends about `base` and any known `start`."""
        known = [] if start is None else [(self.law.start, start)]
        return apply(self.reader, x - affine(self.law.shift, (self.law.end, base), *known))


class NoiseSchedule:
    """Relates a system's times, its states and the levels of noise.

    Args:
        system: The reference process. If it is in a basis, states and ends here are its modes.
        observed: How many of each copy's components an end gives.
        unit: The ends' spread, as blocks `(c, observed, 1)` or as one number.
        anchored: Whether paths start from known positions, and not from noise.
        interval: The first and the last time.
    """

    @torch.no_grad()
    def __init__(
        self,
        system: LinearSystem,
        observed: int,
        unit: Tensor | float = 1.0,
        anchored: bool = False,
        interval: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        system = in_modes(system)[0]
        self.kernel = system.current_flow()
        self.observed = observed
        self.known = observed if anchored else 0
        self.start_spread = free_ends.start_spread(system)
        self.unit = torch.atleast_3d(self.kernel.time(unit))
        self.t0, self.t1 = self.kernel.time(list(interval))
        self.derived = Derived()

    @property
    def like(self) -> Tensor:
        """A float64 tensor on the device where levels and times are kept."""
        return self.kernel.like

    # States.

    def state_given_end(self, t: Tensor) -> Pinned:
        """Return the law of the state, given the end and the known part of the start."""
        law = free_ends.pin(self.kernel, self.observed, self.t0, t, self.t1)
        return free_ends.from_noise(law, self.start_spread, self.known)

    @torch.no_grad()
    def unknown(self, t: Tensor) -> Tensor:
        """Return the share of each component's variance that is unknown, `(*, c, observed, 1)`."""
        return self.posterior_factor(t).mT.square().sum(-2)[..., None]

    @torch.no_grad()
    def posterior_factor(self, t: Tensor) -> Tensor:
        """Return a factor of the covariance of standard normal ends, given the state."""
        law = self.state_given_end(t)
        identity = eye(self.observed, t)
        precision = tria(join([identity, self.unit * solve(law.factor, law.end).mT]))
        return solve(precision, identity).mT

    @torch.no_grad()
    def statistic(self, t: Tensor) -> Statistic:
        """The times must lie strictly inside the interval."""
        law = self.state_given_end(t)
        whitener = solve(law.factor, eye(self.kernel.size, t))
        response = product(whitener, law.end) * self.unit.mT
        U, strengths, V = _thin_svd(response)
        noise = (1 + strengths.square()).rsqrt()[..., None]
        scales = Scales(product(V, strengths[..., None] * noise * V.mT), product(V, noise * V.mT))
        reader = product(product(V, noise * U.mT), whitener)
        return Statistic(law, reader, scales, _level_of(noise.square()))

    def statistics(self, fractions: Tensor) -> Iterator[Statistic]:
        """Yield the statistics at these fractions of the interval, in batches that fit memory."""
        return map(self.statistic, self._in_batches(self._between(fractions)))

    def _in_batches(self, times: Tensor) -> tuple[Tensor, ...]:
        entries = self.state_given_end(times[:1]).factor.numel()
        return times.split(max(1, _MOST_AT_ONCE // entries))

    def inside(self, t: Tensor) -> Tensor:
        """Keep times off the two ends, where a state has no statistic."""
        edge = (self.t1 - self.t0) / (1 + math.exp(_FARTHEST))
        return t.clamp(self.t0 + edge, self.t1 - edge)

    # Levels.

    @property
    def is_isotropic(self) -> bool:
        """Whether all values lose their noise at the same rate."""
        return self.derived.get("isotropic", self._looks_isotropic)

    @property
    def block_size(self) -> int:
        """The size of the blocks of `S` and `N`."""
        return self._table.signal.shape[-1]

    def at(self, level: Tensor) -> Scales:
        place = level.to(self.like) * TABLE_STEPS
        below = place.floor().clamp_max(TABLE_STEPS - 1).long()
        weight = (place - below)[..., None, None, None]
        return Scales(*(torch.lerp(x[below], x[below + 1], weight) for x in self._table))

    @property
    def _table(self) -> Scales:
        return self.derived.get("table", self._tabulate)

    def _looks_isotropic(self) -> bool:
        tried = self.statistic(self._between(self.kernel.time([0.1, 0.5, 0.9]))).scales.signal
        alike = tried[:, :1, :1, :1] * eye(self.observed, tried)
        return torch.allclose(tried, alike, rtol=1e-6, atol=1e-9)

    def _tabulate(self) -> Scales:
        levels = even_levels(TABLE_STEPS, self.like)
        if self.is_isotropic:
            angles = (math.pi / 2 * levels)[:, None, None, None]
            return Scales(angles.sin(), angles.flip(0).sin())
        logits = self.kernel.time(torch.linspace(-_FARTHEST, _FARTHEST, 209))
        reached = torch.cat([part.level for part in self.statistics(logits.sigmoid())])
        reached = reached.cummax(0).values + 1e-12 * logits
        wanted = interpolated(levels[1:-1].clamp(reached[0], reached[-1]), reached, logits)
        # With a block for each mode the table is large, so it is filled in place.
        shape = self.statistic(self._between(levels[:1])).scales.signal.shape[1:]
        signal, noise = (levels.new_zeros(len(levels), *shape) for _ in range(2))
        signal[-1] = noise[0] = eye(self.observed, levels)
        first = 1
        for part in self.statistics(wanted.sigmoid()):
            rows = slice(first, first + len(part.level))
            signal[rows], noise[rows] = part.scales
            first = rows.stop
        return Scales(signal, noise)

    def _between(self, fractions: Tensor) -> Tensor:
        return self.inside(self.t0 + (self.t1 - self.t0) * fractions)

    # Times.

    def time(self, level: Tensor) -> Tensor:
        """Return the time at which a level is reached, on a clock that never stands still."""
        times, levels = self._clock
        return interpolated(level, levels, times)

    def level(self, t: Tensor) -> Tensor:
        """Invert `time`."""
        times, levels = self._clock
        return interpolated(t, times, levels)

    def times(self, steps: int) -> Tensor:
        """Return `steps + 1` times from the first to the last, at even levels."""
        return self.time(even_levels(steps, self.like))

    @property
    def earliest(self) -> Tensor:
        """The first time after the start that the clock resolves."""
        return self._clock[0][1]

    @cached_property
    def _clock(self) -> tuple[Tensor, Tensor]:
        length = self.t1 - self.t0
        inner = self.t0 + length * self.kernel.time(torch.linspace(-9, 9, 145)).sigmoid()
        parts = [_level_of(self.unknown(part)) for part in self._in_batches(inner)]
        revealed = torch.cat(parts).cummax(0).values
        times = torch.cat([self.t0[None], inner, self.t1[None]])
        levels = torch.cat([self.kernel.time([0.0]), revealed, self.kernel.time([1.0])])
        # A little of the plain clock keeps the two strictly increasing together.
        return times, torch.lerp(levels, (times - self.t0) / length, 1e-3)


def even_levels(steps: int, like: Tensor) -> Tensor:
    return torch.linspace(0, 1, steps + 1, dtype=like.dtype, device=like.device)


def noise_variance(level: Tensor) -> Tensor:
    """Return the mean of `N^2`."""
    return (math.pi / 2 * level).cos().square()


def loss_weight(level: Tensor, most: float) -> Tensor:
    """Return the inverse of the variance still unknown, which is `1 + SNR`, up to about `most`."""
    return 1 / (noise_variance(level) + 1 / most)


def _thin_svd(blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return `U`, the singular values and `V`. Single columns, one for each mode, skip LAPACK."""
    if blocks.shape[-2] == blocks.shape[-1]:
        return spectra.svd(blocks)
    if blocks.shape[-1] == 1:
        length = blocks.square().sum(-2, keepdim=True).sqrt()
        return blocks / length.clamp_min(1e-300), length[..., 0], torch.ones_like(length)
    U, values, Vh = torch.linalg.svd(blocks, full_matrices=False)
    return U, values, Vh.mT


def _level_of(variances: Tensor) -> Tensor:
    """Return the level at which the noise has the mean of these blocks for its variance."""
    return variances.mean((-3, -2, -1)).sqrt().clamp_max(1).acos() / (math.pi / 2)


def interpolated(x: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    below = torch.bucketize(x.detach().contiguous(), nodes[1:-1], right=True)
    weight = (x - nodes[below]) / (nodes[below + 1] - nodes[below])
    return torch.lerp(values[below], values[below + 1], weight)
