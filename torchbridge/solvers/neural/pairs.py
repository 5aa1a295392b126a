"""The pairs of endpoints that one interval trains on."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.bridges import free_ends
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.neural import pairing
from torchbridge.solvers.neural.pairing import Picks
from torchbridge.systems.frames import Frame


class Pairs(NamedTuple):
    """A start of None is fresh noise. `groups` holds places among the model's groups."""

    x0: Tensor | None
    x1: Tensor
    groups: Tensor | None = None

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Pairs":
        x0 = None if self.x0 is None else change(self.x0)
        groups = None if self.groups is None else change(self.groups)
        return Pairs(x0, change(self.x1), groups)

    def take(self, rows: Tensor | slice) -> "Pairs":
        return self._each(lambda part: part[rows])

    def to(self, device: torch.device) -> "Pairs":
        return self._each(lambda part: part.to(device))

    def in_modes(self, frame: Frame, times: Sequence[float]) -> "Pairs":
        x0 = None if self.x0 is None else frame.to_modes(self.x0, times[0])
        return Pairs(x0, frame.to_modes(self.x1, times[1]), self.groups)

    def ends(self) -> tuple[Tensor, Tensor]:
        assert self.x0 is not None
        return self.x0, self.x1

    def turned(self) -> "Pairs":
        """Return the pairs as the other direction of time sees them."""
        return Pairs(*self.ends()[::-1], self.groups)


def joined(parts: list[Pairs]) -> Pairs:
    x0, x1, groups = (None if column[0] is None else torch.cat(column) for column in zip(*parts))
    assert x1 is not None
    return Pairs(x0, x1, groups)


def completed(
    timeline: Timeline, j: int, pairs: Pairs, batch: int | None, generator: Generator | None
) -> Pairs:
    """Draw any noise and hidden components, and couple batches of `batch` pairs on the way."""
    x0, x1, groups = pairs
    kernel = timeline.kernel
    t0, t1 = timeline.knots[j : j + 2]
    if x0 is None:
        x0 = _random.normal(x1.shape, x1, generator)
    x0 = free_ends.first_states(timeline.system, x0, generator)
    if batch is not None:
        whitened = free_ends.whitened(kernel, x1.shape[1] // kernel.copies, t0, t1)
        x1 = x1.clone()
        for block in torch.arange(len(x1), device=x1.device).split(batch):
            for rows in _by_group(block, groups):
                ends = x0[rows].double(), x1[rows].double()
                x1[rows] = pairing.minibatch_partners(whitened, *ends, generator).to(x1)
    return Pairs(x0, free_ends.last_states(kernel, x0, x1, t0, t1, generator), groups)


def _by_group(rows: Tensor, groups: Tensor | None) -> list[Tensor]:
    if groups is None:
        return [rows]
    return [rows[groups[rows] == code] for code in groups[rows].unique()]


class PairBuffer(NamedTuple):
    """Holds pairs in order of group. If `shuffled`, any start goes with any end of its group.

    `weights` are those of the pairs, if they are not all alike. With `picks`, `pairs` holds the
    points that they pick from, and a group for each pick. A `teacher` is the law that the pairs
    were drawn from.
    """

    pairs: Pairs
    shuffled: bool = False
    weights: Tensor | None = None
    picks: Picks | None = None
    teacher: MixtureLaw | None = None

    @property
    def size(self) -> int:
        return len(self.pairs.x1 if self.picks is None else self.picks.last)

    def take(self, rows: Tensor | slice, ends: Tensor | slice) -> Pairs:
        """Return the starts and groups of the pairs `rows`, with the ends of the pairs `ends`."""
        x0, x1, groups = self.pairs
        groups = None if groups is None else groups[rows]
        if self.picks is not None:
            rows = self.picks.first[rows]
            ends = self.picks.last[ends]
        return Pairs(None if x0 is None else x0[rows], x1[ends], groups)

    def turned(self) -> "PairBuffer":
        """Pairs that start from noise stay as they are, and their draws are turned."""
        if self.pairs.x0 is None:
            return self
        picks = self.picks and Picks(self.picks.last, self.picks.first)
        return PairBuffer(self.pairs.turned(), self.shuffled, self.weights, picks)

    def draw(self, size: int, generator: Generator | None) -> Pairs:
        x0, x1, groups = self.pairs
        for_starts, for_ends = _random.uniform((2, size), x1.device, generator)
        if self.weights is None:
            rows = (for_starts * self.size).long()
        else:
            rows = torch.searchsorted(self.weights.cumsum(0)[:-1], for_starts)
        if not self.shuffled or x0 is None:
            return self.take(rows, rows)
        if groups is None:
            return self.take(rows, (for_ends * self.size).long())
        first = torch.searchsorted(groups, groups[rows])
        beyond = torch.searchsorted(groups, groups[rows], right=True)
        return self.take(rows, first + (for_ends * (beyond - first)).long())


def buffered(
    parts: list[tuple[Pairs, Picks]], shuffled: bool, weights: Tensor | None, device: torch.device
) -> PairBuffer:
    """Return one buffer from the points and the picks of each group."""
    first = []
    last = []
    starts = ends = 0
    for pairs, picks in parts:
        first.append(picks.first + starts)
        last.append(picks.last + ends)
        starts += len(pairs.ends()[0])
        ends += len(pairs.x1)
    points = joined([pairs for pairs, _ in parts]) if len(parts) > 1 else parts[0][0]
    picks = Picks(torch.cat(first).to(device), torch.cat(last).to(device))
    return PairBuffer(points.to(device), shuffled, weights, picks)
