"""The angles of single values, and levels that are spaced by them.

In the eigenvectors of `S` and `N`, each value has an angle of its own, whose sine scales its
signal and whose cosine scales its noise. A level only fixes their mean. Between two close levels
one value can turn all the way, so steps are measured by the value that turns fastest.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.denoising.schedule import (
    TABLE_STEPS,
    NoiseSchedule,
    Scales,
    even_levels,
    interpolated,
)
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg import spectra

# Steps that turn a value by no more than this are short enough for any ends.
SHORT_TURN = 0.16
# With these least scales, the signal-to-noise ratio and its inverse are finite.
_LEAST_SIGNAL = 1e-6
_LEAST_NOISE = 1e-4
# The table is linear between its levels. Where a value turns by more than this, `S^2 + N^2` falls
# short of `I` in between, so the network is asked only at the table's own levels.
_SMOOTH_TURN = 0.15
# No number of steps can make up for a turn of more than this between two of the table's levels.
_WIDEST_GAP = 0.5
_LEVELS_AT_ONCE = 16


class Angles(NamedTuple):
    """Holds the `angles` `(*, c, k)` of each block, in rising order, and their `directions`."""

    angles: Tensor
    directions: Tensor

    @classmethod
    def of(cls, scales: Scales) -> "Angles":
        directions = spectra.eigh(scales.signal - scales.noise)[1]
        signal, noise = ((directions * (x @ directions)).sum(-2) for x in scales)
        angles = torch.atan2(
            (signal.square() + _LEAST_SIGNAL**2).sqrt(), (noise.square() + _LEAST_NOISE**2).sqrt()
        )
        return cls(angles, directions)

    def blocks(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return a function of the angles as blocks."""
        return spectra.composed(self.directions, function(self.angles))

    def scales(self) -> Scales:
        return Scales(self.blocks(torch.sin), self.blocks(torch.cos))

    def clean(self) -> "Angles":
        """Return the angles of no noise at all."""
        return self._replace(angles=torch.full_like(self.angles, math.pi / 2))

    def carrying(self, factor: Tensor) -> Tensor:
        """Return the blocks that take this noise to noise with that `factor`, and move it least.

        Any other such map would swap small noise for large, and magnify a network's errors.
        """
        rotation = spectra.polar(factor.mT @ self.blocks(torch.cos))
        return factor @ rotation @ self.blocks(lambda angle: 1 / angle.cos())

    def turn_to(self, other: "Angles") -> float:
        """Return the most by which any angle differs."""
        return float((other.angles - self.angles).abs().max())


def _depth(angles: Tensor, most: float) -> Tensor:
    """Return the depth, which goes like the angle at first and like the log-noise at last."""
    return angles.tan().asinh().clamp_max(most)


class Ruler(NamedTuple):
    """Measures the way through the levels.

    Attributes:
        levels: The marks, from 0 to 1.
        distances: How far the fastest value of each stretch has gone, summed up to each mark.
        gaps: For each stretch between marks, whether no level inside it may be used.
        widest_gap: The largest turn between two of the table's levels.
    """

    levels: Tensor
    distances: Tensor
    gaps: Tensor
    widest_gap: float

    @classmethod
    def of(cls, schedule: NoiseSchedule, depth: float | None = None) -> "Ruler":
        """Measure by angle, or else by depth up to this much."""
        return schedule.derived.get(("ruler", depth), lambda: _measured(schedule, depth))

    @property
    def length(self) -> float:
        return float(self.distances[-1])

    def distance(self, level: Tensor) -> Tensor:
        return interpolated(level, self.levels, self.distances)

    def level(self, distance: Tensor) -> Tensor:
        """Invert `distance`, but move levels out of gaps, and keep them below 1."""
        level = interpolated(distance, self.distances, self.levels)
        stretch = torch.bucketize(level, self.levels[1:-1], right=True)
        nearest = (level * TABLE_STEPS).round().clamp_max(TABLE_STEPS - 1) / TABLE_STEPS
        return nearest.where(self.gaps[stretch], level.clamp(0, float(self.levels[-2])))

    def divided(self, count: int, first: float = 0.0) -> Tensor:
        """Return the levels of `count` equal steps from `first` to 1. Gaps may merge some."""
        ends = self.levels.new_tensor([first, 1.0])
        start = self.distance(ends[:1])
        inner = self.level(start + (self.length - start) * even_levels(count, ends)[1:-1])
        return torch.cat([ends, inner[inner > first]]).unique()

    def even(self, step: float, first: float = 0.0) -> Tensor:
        """Return levels from `first` to 1 that are no more than this distance apart."""
        left = self.length - float(self.distance(self.levels.new_tensor(first)))
        return self.divided(max(1, math.ceil(left / step)), first)

    def warn_of_gaps(self) -> None:
        if self.widest_gap > _WIDEST_GAP:
            warnings.warn(
                "Some values lose most of their noise between two of the levels that the network"
                " trains on, so their law is only approximate. Bring the system's sigma nearer to"
                " the targets' spread, or its rates nearer together, and fit again.",
                PrecisionWarning,
                stacklevel=2,
            )


def _measured(schedule: NoiseSchedule, depth: float | None) -> Ruler:
    table = even_levels(TABLE_STEPS, schedule.like)
    # The noise falls to nothing in the table's last step, so that step has further marks.
    halvings = 0.5 ** torch.arange(1, 6).to(table)
    levels = torch.cat([table[:-1], 1 - halvings / TABLE_STEPS, table[-1:]])
    turns, lengths = [], []
    for first in range(0, len(levels) - 1, _LEVELS_AT_ONCE):
        angles = Angles.of(schedule.at(levels[first : first + _LEVELS_AT_ONCE + 1])).angles
        measure = angles if depth is None else _depth(angles, depth)
        turns.append(angles.diff(dim=0).abs().amax((-2, -1)))
        lengths.append(measure.diff(dim=0).abs().amax((-2, -1)))
    turn = torch.cat(turns)
    turn[TABLE_STEPS - 1 :] = turn[TABLE_STEPS - 1 :].sum()
    # A little of the level keeps the distances strictly increasing.
    distances = torch.cat([table[:1], torch.cat(lengths).cumsum(0)]) + 1e-9 * levels
    return Ruler(levels, distances, turn > _SMOOTH_TURN, float(turn.max()))
