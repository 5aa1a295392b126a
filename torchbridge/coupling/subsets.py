"""A small problem that stands for a large one, and the extension of its potential to that one."""

import math

import torch
from torch import Tensor

from torchbridge.coupling.iteration import Columns
from torchbridge.coupling.kernel import log_sums
from torchbridge.coupling.near_groups import near_groups
from torchbridge.coupling.sweeps import ROUGH

# A group of near points is to give about this many picks.
_PICKS = 2


def spread_subset(points: Tensor, mass: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Return the indices and masses of at most `size` points, giving every region its share."""
    every = torch.arange(len(points), device=points.device)
    if len(points) <= size:
        return every, mass
    order = torch.cat(near_groups(points, math.ceil(_PICKS * len(points) / size)))
    comb = (every[:size].to(mass) + 0.5) / size
    picks, counts = torch.searchsorted(mass[order].cumsum(0)[:-1], comb).unique(return_counts=True)
    return order[picks], counts.to(mass) / size


def extend(
    few_a: Tensor, mass_a: Tensor, few_b: Tensor, potential: Tensor, b: Tensor, columns: Columns
) -> Tensor:
    """Return the potential that gives every `b` its mass from `few_a`.

    `potential` is that of the plan between `few_a` and `few_b`.
    """
    rows = mass_a.log() - log_sums(few_a, few_b, potential + few_b.square().sum(-1) / 2)
    size = max(b.square().sum(-1).max(), few_a.square().sum(-1).max(), rows.abs().max())
    terms = (part.float() if size < ROUGH else part for part in (b, few_a, rows))
    arriving = log_sums(*terms) + b.square().sum(-1) / 2
    arriving = arriving + columns.lean / columns.penalty
    return columns.mass.log() - arriving / (1 + 1 / columns.penalty)
