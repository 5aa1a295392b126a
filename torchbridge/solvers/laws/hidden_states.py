"""Completing new positions with hidden components, from a model's own states at that time."""

import torch
from torch import Generator, Tensor

from torchbridge.coupling import kernel
from torchbridge.linalg.blocks import eye

# With more features than this, the trend costs too much and is too poorly known.
_MOST_FOR_A_TREND = 256


def complete(x: Tensor, states: Tensor, generator: Generator | None) -> Tensor:
    """Give each of the positions `x` the hidden components of one of the `states` near it.

    Those components are corrected by their linear trend in the positions.
    """
    count = len(states)
    dim = x.shape[-1]
    centre = states[:, :dim].mean(0)
    unit = states[:, :dim].std(0).clamp_min(1e-150)
    ours = (x - centre) / unit
    theirs = (states[:, :dim] - centre) / unit
    hidden = states[:, dim:]
    width = count ** (-1 / (dim + 4)) / 2
    near = kernel.draw(ours / width, theirs / width, x.new_zeros(count), generator)
    if dim > _MOST_FOR_A_TREND:
        return torch.cat([x, hidden[near]], -1)
    trend = torch.linalg.solve(theirs.mT @ theirs + dim * eye(dim, x), theirs.mT @ hidden)
    return torch.cat([x, hidden[near] + (ours - theirs[near]) @ trend], -1)
