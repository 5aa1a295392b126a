"""The pairs of endpoints that one interval trains on."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.bridges import free_ends
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.neural import pairing
from torchbridge.solvers.neural.pairing import Picks


class Pairs(NamedTuple):
    """A start of None is fresh noise. `groups` holds places among the model's groups."""

    x0: Tensor | None
    x1: Tensor
    groups: Tensor | None = None

    def take(self, rows: Tensor | slice) -> "Pairs":
        return Pairs(*(None if part is None else part[rows] for part in self))  # type: ignore[arg-type]

    def to(self, device: torch.device) -> "Pairs":
        return Pairs(*(None if part is None else part.to(device) for part in self))  # type: ignore[arg-type]

    def ends(self) -> tuple[Tensor, Tensor]:
        assert self.x0 is not None
        return self.x0, self.x1

    def turned(self) -> "Pairs":
        return Pairs(*self.ends()[::-1], self.groups)


def joined(parts: list[Pairs]) -> Pairs:
    return Pairs(*(None if column[0] is None else torch.cat(column) for column in zip(*parts)))  # type: ignore[arg-type]


def completed(timeline: Timeline, j: int, pairs: Pairs, batch: int | None, generator: Generator | None) -> Pairs:
    """Pairs of full states, with noise and hidden components drawn. Batches of `batch` are coupled on the way."""
    x0, x1, groups = pairs
    flow, (t0, t1) = timeline.flow, timeline.knots[j : j + 2]
    x0 = _random.normal(x1.shape, x1, generator) if x0 is None else x0
    x0 = free_ends.first_states(timeline.system, x0, generator)
    if batch is not None:
        whitened, x1 = free_ends.whitened(flow, x1.shape[1] // flow.copies, t0, t1), x1.clone()
        for block in torch.arange(len(x1), device=x1.device).split(batch):
            for rows in (
                [block] if groups is None else [block[groups[block] == code] for code in groups[block].unique()]
            ):
                x1[rows] = pairing.minibatch_partners(whitened, x0[rows].double(), x1[rows].double(), generator).to(x1)
    return Pairs(x0, free_ends.last_states(flow, x0, x1, t0, t1, generator), groups)


class Pool(NamedTuple):
    """Pairs in order of group. If `shuffled`, any start goes with any end of its group.

    `weights` are those of the pairs, if they are not all alike. With `picks`, `pairs` holds the points that they pick
    from, and a group for each pick. A `teacher` is the law that the pairs were drawn from.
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
        """The starts and groups of the pairs `rows`, with the ends of the pairs `ends`."""
        (x0, x1, groups), picks = self.pairs, self.picks
        first, last = (rows, ends) if picks is None else (picks.first[rows], picks.last[ends])
        return Pairs(None if x0 is None else x0[first], x1[last], None if groups is None else groups[rows])

    def turned(self) -> "Pool":
        picks = self.picks and Picks(self.picks.last, self.picks.first)
        return Pool(self.pairs.turned(), self.shuffled, self.weights, picks)

    def draw(self, size: int, generator: Generator | None) -> Pairs:
        x0, x1, groups = self.pairs
        levels = _random.uniform((2, size), x1.device, generator)
        rows = (levels * self.size).long()
        if self.weights is not None:
            rows[0] = torch.searchsorted(self.weights.cumsum(0)[:-1], levels[0])
        if not self.shuffled or x0 is None:
            return self.take(rows[0], rows[0])
        if groups is not None:
            first, beyond = (torch.searchsorted(groups, groups[rows[0]], right=right) for right in (False, True))
            rows[1] = first + (levels[1] * (beyond - first)).long()
        return self.take(rows[0], rows[1])


def pooled(parts: list[tuple[Pairs, Picks]], shuffled: bool, weights: Tensor | None, device: torch.device) -> Pool:
    """One pool from the points and the picks of each group."""
    first, last, starts, ends = [], [], 0, 0
    for pairs, picks in parts:
        first.append(picks.first + starts)
        last.append(picks.last + ends)
        starts, ends = starts + len(pairs.ends()[0]), ends + len(pairs.x1)
    points = joined([pairs for pairs, _ in parts]) if len(parts) > 1 else parts[0][0]
    return Pool(points.to(device), shuffled, weights, Picks(torch.cat(first).to(device), torch.cat(last).to(device)))
