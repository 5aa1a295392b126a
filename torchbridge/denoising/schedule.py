"""The noise levels that a network trains on and samples through.

Given where a path starts, its state bears on the standardised end `r` only through a statistic `s = S r + N e`, for
standard normal `e` and `S^2 + N^2 = I`. At a level's `progress`, the mean of `N^2` is `cos(pi / 2 * progress)^2`.
If the system reveals all values alike, `S` and `N` are just that sine and cosine, whichever system it is.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.bridges import free_ends
from torchbridge.denoising import sampler
from torchbridge.denoising.pacing import interpolated
from torchbridge.denoising.sampler import Move
from torchbridge.linalg.blocks import apply, eye, flat
from torchbridge.linalg.factors import solve
from torchbridge.linalg.pinning import Pinned
from torchbridge.systems.linear import LinearSystem

_LEVELS = 512
# Times are looked at up to this logit, which is 2e-6 from either end.
_FARTHEST = 13.0


class Reading(NamedTuple):
    """At one time: the `law` of the state given start and end, and the `reader` of `s` from the state less its mean."""

    law: Pinned
    reader: Tensor
    signal: Tensor
    noise: Tensor
    progress: Tensor


class Levels:
    @torch.no_grad()
    def __init__(self, system: LinearSystem, observed: int, anchored: bool, unit: Tensor) -> None:
        self.flow, self.spread, self.observed = system.current_flow(), free_ends.start_spread(system), observed
        self.known, self.unit = observed if anchored else 0, unit.to(self.flow.like)
        self.grid = torch.linspace(0, 1, _LEVELS + 1, dtype=torch.float64, device=self.unit.device)
        tried = self.read(self.flow.time([0.1, 0.5, 0.9])).signal
        if torch.allclose(tried, tried[:, :1, :1, :1] * eye(observed, tried), rtol=1e-6, atol=1e-9):
            angles = (math.pi / 2 * self.grid)[:, None, None, None]
            self.signals, self.noises = angles.sin(), angles.flip(0).sin()
            return
        logits = self.flow.time(torch.linspace(-_FARTHEST, _FARTHEST, 209))
        reached = self.read(logits.sigmoid()).progress.cummax(0).values + 1e-12 * logits
        inner = self.read(interpolated(self.grid[1:-1].clamp(reached[0], reached[-1]), reached, logits).sigmoid())
        identity = eye(observed, tried).expand_as(inner.signal[:1])
        self.signals = torch.cat([0 * identity, inner.signal, identity])
        self.noises = torch.cat([identity, inner.noise, 0 * identity])

    @torch.no_grad()
    def read(self, t: Tensor) -> Reading:
        flow, edge = self.flow, 1 / (1 + math.exp(_FARTHEST))
        law = free_ends.pin(flow, self.observed, flow.time(0.0), t.clamp(edge, 1 - edge), flow.time(1.0))
        law = free_ends.from_noise(law, self.spread, self.known)
        whitener = solve(law.factor, eye(flow.size, t))
        U, strengths, Vh = torch.linalg.svd(whitener @ law.end * self.unit.mT, full_matrices=False)
        noise = (1 + strengths.square()).rsqrt()[..., None]
        progress = noise.square().mean((-3, -2, -1)).sqrt().clamp_max(1).acos() / (math.pi / 2)
        signal = Vh.mT @ (strengths[..., None] * noise * Vh)
        return Reading(law, Vh.mT @ (noise * U.mT) @ whitener, signal, Vh.mT @ (noise * Vh), progress)

    def at(self, progress: Tensor) -> tuple[Tensor, Tensor]:
        """Blocks of `S` and `N`."""
        place = progress.to(self.grid) * _LEVELS
        below = place.floor().clamp_max(_LEVELS - 1).long()
        weight = (place - below)[..., None, None, None]
        return tuple(torch.lerp(x[below], x[below + 1], weight) for x in (self.signals, self.noises))  # type: ignore[return-value]

    def evened(self, progress: Tensor, s: Tensor, guess: Tensor) -> Tensor:
        """A network's guess, made as if all values had the same noise, carried over to the noise that each has.

        It stays exact for standard normal ends, and its errors shrink with the noise.
        """
        if self.signals.shape[1:].numel() == 1:
            return guess
        (signal, noise), angle = self.at(progress), (math.pi / 2 * progress).to(s)[..., None]
        return apply(signal, s, apply(noise, (guess - angle.sin() * s) / angle.cos().clamp_min(1e-4)))

    def moves(self, progress: Tensor, noise: float, size: int) -> Iterator[Move]:
        """Steps of the statistic through these levels. With `noise=1` they are those of the exact bridge."""
        (S, N), strength = self.at(progress), (math.pi / 2 * progress).tan()
        fresh = (noise**2 * (1 - (strength[:-1] / strength[1:]).square()))[:, None, None, None]
        start = (1 - fresh).sqrt() * N[1:] @ torch.linalg.inv(N[:-1])
        laws = Pinned(start, S[1:] - start @ S[:-1], None, fresh.sqrt() * N[1:])
        leads = sampler.leads(N[:-1].square().sum(-1, keepdim=True))
        for k, lead in enumerate(leads):
            lead = float(lead) if lead.numel() == 1 else flat(lead, size // self.observed).float()
            yield Move(progress[k], laws.at(k), lead, bool(noise) and k + 1 < len(leads))
