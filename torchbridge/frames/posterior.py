"""A law pinned to frames whose edges are not periodic.

The grid is padded, and the padding is treated as missing. A field that kept moving would still
cross any padding and come back, so the frames are taken in runs, each too short for that. A run
starts from the last frame of the one before, with that frame's holes filled.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge import _limits
from torchbridge.frames.chain import Chain
from torchbridge.frames.law import FieldLaw, Shape, odd_size
from torchbridge.frames.stack import SMALLER, WORKING_COPIES

# The share of each axis that keeps its two edges apart, beside the room for the motion.
MARGIN = 0.2
# A run over frames with holes has room for this many gaps, since other frames see into them.
GAPS_WITH_HOLES = 4
# Within one gap the field is followed for at most this many times its own size.
FARTHEST = 2.5
# Runs of so few values are solved to rounding, which costs next to nothing.
SMALL = 10_000
RUN_VALUES = 2**20


class Run(NamedTuple):
    """The frames from `first` to `last`, which are conditioned on those up to `ahead`."""

    first: int
    last: int
    ahead: int


class Posterior:
    """The law of a field given `frames`, NaN where they are missing, at `times`.

    A `rough` one is never solved to rounding.
    """

    def __init__(
        self, law: FieldLaw, frames: np.ndarray, times: np.ndarray, rough: bool = False
    ) -> None:
        self.grid = np.array(frames.shape[1:])
        self.law = replace(law, track=law.track.paused(times, FARTHEST * self.grid))
        self.frames = torch.from_numpy(frames)
        self.times = times
        self.rough = rough
        self.holes = np.isnan(frames).reshape(len(frames), -1).any(1)
        self.positions = self.law.track.at(times)
        self.margin = np.where(self.grid > 1, np.maximum(MARGIN * self.grid, 4), 0)
        self.shape = self._padded_shape()
        self.inside = tuple(slice(n) for n in self.grid)
        self.runs = list(self._runs())
        self._means: dict[Run, Tensor] = {}

    def at(self, times: np.ndarray, generator: torch.Generator | None = None) -> Tensor:
        """Return the mean at increasing times, or one joint draw if there is a generator."""
        result = torch.empty(len(times), *self.frames.shape[1:], dtype=torch.float64)
        ends = self.times[[run.last for run in self.runs]]
        owners = np.searchsorted(ends, times).clip(max=len(ends) - 1)
        needed = set(owners.tolist())
        for index in range(owners.max(), 0, -1):
            if index in needed and self.holes[self.runs[index].first]:
                needed.add(index - 1)
        opening = self.frames[0]
        for index in sorted(needed):
            run = self.runs[index]
            if not self.holes[run.first]:
                opening = self.frames[run.first]
            chain = Chain(self.law, self.times[run.first : run.ahead + 1], self.shape)
            padded = self._completed(run, chain, opening, generator)
            opening = padded[run.last - run.first][self.inside]
            asked = np.flatnonzero(owners == index)
            fields = _fields_between(chain, padded, times[asked], generator)
            for row, field in zip(asked, fields, strict=True):
                result[row] = field[self.inside]
        return result

    def _completed(
        self, run: Run, chain: Chain, opening: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Return a run's padded frames with nothing missing."""
        if generator is None and run in self._means:
            return self._means[run]
        padded = torch.full((len(chain.times), *self.shape), math.nan, dtype=torch.float64)
        given = padded[(slice(None), *self.inside)]
        given[:] = self.frames[run.first : run.ahead + 1]
        given[0] = opening
        if self.law.is_cross_fade and not given.isnan().any():
            # No cell then depends on the padding.
            return padded.nan_to_num()
        exact = padded.numel() <= SMALL and not self.rough
        padded = chain.complete(padded, generator, exact)[: run.last - run.first + 1]
        if generator is None:
            self._means[run] = padded.clone()
        return padded

    def _padded_shape(self) -> Shape:
        reach = np.abs(np.diff(self.positions, axis=0)).max(0, initial=0)
        if self.holes.any():
            gaps = min(GAPS_WITH_HOLES, len(self.times) - 1)
            reach = np.maximum(reach, np.minimum(gaps * reach, self.grid))
        sizes = self.grid + self.margin + reach
        _limits.check_values(
            2 * WORKING_COPIES * sizes.prod(),
            "The work on two frames, padded by how far the field moves in the longest gap,",
            SMALLER,
        )
        return tuple(odd_size(size) for size in sizes)

    def _runs(self) -> Iterator[Run]:
        room = np.array(self.shape) - self.grid - self.margin + 1e-6
        longest = max(RUN_VALUES // math.prod(self.shape), 4 if self.holes.any() else 1)
        final = len(self.times) - 1
        first = 0
        while True:
            ahead = min(first + 1, final)
            while ahead < min(final, first + longest):
                if (np.ptp(self.positions[first : ahead + 2], axis=0) > room).any():
                    break
                ahead += 1
            if ahead == final:
                yield Run(first, final, final)
                return
            last = ahead
            if self.holes[ahead]:
                last -= min((ahead - first) // 2, GAPS_WITH_HOLES)
            yield Run(first, last, ahead)
            first = last


def _fields_between(
    chain: Chain, frames: Tensor, times: np.ndarray, generator: torch.Generator | None
) -> Iterator[Tensor]:
    """Yield the mean at each increasing time between whole frames, or a path through them."""
    gap = None
    for t in times:
        after = int(np.searchsorted(chain.times, t))
        if chain.times[after] == t:
            yield frames[after]
            continue
        if after != gap:
            gap = after
            t0 = chain.times[after - 1]
            z0, z1 = chain.modes(frames[after - 1 : after + 1])
        z, variance = chain.between(t0, z0, chain.times[after], z1, t)
        if generator is not None:
            z = z + variance.sqrt() * chain.white(generator)
            t0 = t
            z0 = z
        yield chain.fields(z)
