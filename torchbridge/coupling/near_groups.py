"""Groups of points that lie near each other."""

import math

import torch
from torch import Tensor


def near_groups(points: Tensor, size: int) -> list[Tensor]:
    """Split the points' indices into groups of at most `size`.

    Every group is halved in turn across its widest direction.
    """
    halvings = max(0, math.ceil(math.log2(len(points) / size)))
    # Some points stand twice until the end, so that all the groups have one size and are halved at
    # once.
    padded = math.ceil(len(points) / 2**halvings) * 2**halvings
    groups = torch.arange(padded, device=points.device)[None]
    rough = points.float()
    for _ in range(halvings):
        members = rough.index_select(0, groups.flatten() % len(points)).unflatten(0, groups.shape)
        widest = (members - members.mean(1, keepdim=True)).square_().sum(1).argmax(1)
        places = members.take_along_dim(widest[:, None, None], 2)[..., 0]
        groups = groups.gather(1, places.argsort(dim=1, stable=True)).view(2 * len(groups), -1)
    real = groups < len(points)
    return [group for group in groups[real].split(real.sum(1).tolist()) if len(group)]
