"""Targets that are too large for the network at once."""

import math

import torch
from torch import Generator, Tensor

from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.tiled import Tiled, Tiling, Window
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.task import Shape
from torchbridge.networks.unet import UNet

# Ends become targets in slabs of about this many values.
_SLAB = 2**20


def tiling_for(learned: LearnedDenoiser, shape: Shape) -> Tiling | None:
    """Return None if no tiles are needed, or if nothing says how far the network sees."""
    network = learned.average
    if not learned.task.scalable or type(network) is not UNet:
        return None
    tiling = Tiling(2 ** network.size["depth"], network.size["blocks"])
    return tiling if tiling.is_needed(shape[1:]) else None


def drawn_in_tiles(
    learned: LearnedDenoiser,
    denoiser: Denoiser,
    tiling: Tiling,
    batch: Batch,
    shape: Shape,
    evaluations: int,
    noise: float,
    generator: Generator | None,
) -> Tensor:
    """Draw one flat target. Its source is standardised only a window at a time."""
    parts = [None, batch.source, batch.condition]
    maps = [x is not None and learned.task.is_map(x.shape[1:]) for x in parts]
    parts = [crops.resized(x, shape[1:]) if is_map else x for x, is_map in zip(parts, maps)]

    def known(window: Window) -> Conditioning:
        index = (slice(None), slice(None), *window)
        own = (x[index] if x is not None and is_map else x for x, is_map in zip(parts, maps))
        sides = [len(range(side)[places]) for side, places in zip(shape[1:], window)]
        return learned.conditioning(Batch(*own), (shape[0], *sides), 1)

    # The sampler asks the whole only for its size and its class.
    corner = known((slice(1),) * len(shape[1:]))
    whole = corner._replace(shape=shape, base=corner.base[:, :1].expand(1, math.prod(shape)))
    tiled = Tiled(denoiser, tiling, lambda _, window: known(window))
    ends = tiled.sample(whole, evaluations, noise, generator).view(1, *shape)
    targets = torch.empty_like(ends, dtype=corner.base.dtype, device=corner.base.device)
    rows = max(1, _SLAB * shape[1] // math.prod(shape))
    for first in range(0, shape[1], rows):
        slab = slice(first, first + rows)
        given = known((slab, *[slice(None)] * len(shape[2:])))
        values = given.in_data_units(ends[:, :, slab].flatten(1))
        targets[:, :, slab] = values.view(1, *given.shape)
    return targets.flatten(1)
