"""Tell images that share one layout, which no crop could place, from those that do not."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

# A layout is fixed if this share of it is the same in so many images, each cut into these places.
_FIXED = 0.2
_LOOKED_AT = 64
_PLACES = {1: (64,), 2: (8, 8), 3: (4, 4, 4)}


def has_fixed_layout(image: Callable[[int], Tensor], count: int) -> bool:
    """Whether the mean of `count` images holds much of what varies from place to place."""
    some = torch.linspace(0, count - 1, min(count, _LOOKED_AT)).long().tolist()
    axes = image(0).ndim - 1
    pool = getattr(functional, f"adaptive_avg_pool{axes}d")
    x = torch.stack([pool(image(place).cpu().double(), _PLACES[axes]) for place in some])
    x = x.flatten(2) - x.flatten(2).mean(2, keepdim=True)
    return bool(x.mean(0).square().mean() > (_FIXED + 1 / len(x)) * x.square().mean())
