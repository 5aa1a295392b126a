"""The pairs of endpoints that one interval trains on."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.bridges import free_ends
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural import pairing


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

    `weights` are those of the rows, if they are not all alike.
    """

    pairs: Pairs
    shuffled: bool = False
    weights: Tensor | None = None

    def draw(self, size: int, generator: Generator | None) -> Pairs:
        x0, x1, groups = self.pairs
        levels = _random.uniform((2, size), x1.device, generator)
        rows = (levels * len(x1)).long()
        if self.weights is not None:
            rows[0] = torch.searchsorted(self.weights.cumsum(0)[:-1], levels[0])
        if not self.shuffled or x0 is None:
            return self.pairs.take(rows[0])
        if groups is not None:
            first, beyond = (torch.searchsorted(groups, groups[rows[0]], right=right) for right in (False, True))
            rows[1] = first + (levels[1] * (beyond - first)).long()
        return self.pairs.take(rows[0])._replace(x1=x1[rows[1]])
