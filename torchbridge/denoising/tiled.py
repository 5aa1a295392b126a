"""A denoiser of targets of any size, from one that should see only a tile at once.

Every evaluation is tiled, and the state between evaluations is whole. So the tiles share their
noise and their neighbours' results, and no seam can grow over the steps.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper

# By the number of axes: the places in a tile, and its margin in the network's coarsest cells.
_PLACES = {1: 2**18, 2: 576**2, 3: 128**3}
_MARGINS = {1: 8, 2: 4, 3: 3}

Window = tuple[slice, ...]


class Span(NamedTuple):
    """Holds a tile's `places` along one axis, and its share in the result at each."""

    places: slice
    shares: Tensor


def _spans(length: int, most: int, cell: int, margin: int) -> list[Span]:
    """Cut an axis at whole cells. Neighbours fade into each other in their overlap's middle."""
    count = 1 if length <= most else math.ceil((length - 2 * margin) / (most - 2 * margin))
    cuts = [round(k * length / count / cell) * cell for k in range(count)] + [length]
    spans = []
    for k in range(count):
        start = max(0, cuts[k] - margin)
        stop = min(length, cuts[k + 1] + margin)
        places = torch.arange(start, stop, dtype=torch.float64) + 0.5
        rising, falling = (
            ((places - cut) / (margin / 2) + 0.5).clamp(0, 1) for cut in cuts[k:][:2]
        )
        shares = (rising if k else 1) - (falling if k + 1 < count else 0 * falling)
        spans.append(Span(slice(start, stop), shares))
    return spans


class Tiling(NamedTuple):
    """Describes a network that is local, and that answers alike if its input moves by a `cell`.

    `blocks` is how deep each of its levels is, and so how far it sees.
    """

    cell: int
    blocks: int

    def spans(self, sides: Sequence[int]) -> list[list[Span]]:
        """Return those of each axis. Short axes are whole, and leave more to the others."""
        margin = _MARGINS[len(sides)] * self.cell * self.blocks
        places = _PLACES[len(sides)]
        found: dict[int, list[Span]] = {}
        for axis in sorted(range(len(sides)), key=sides.__getitem__):
            most = max(round(places ** (1 / (len(sides) - len(found)))), 6 * margin)
            found[axis] = _spans(sides[axis], most, self.cell, margin)
            places //= min(most, sides[axis], places)
        return [found[axis] for axis in range(len(sides))]

    def is_needed(self, sides: Sequence[int]) -> bool:
        return math.prod(sides) > 2 * _PLACES[len(sides)]


def _cut(given: Conditioning, window: Window) -> Conditioning:
    index = (slice(None), slice(None), *window)
    base = given.base.unflatten(1, given.shape)[index]
    source, condition = (
        x[index] if x is not None and x.shape[2:] == given.shape[1:] else x
        for x in (given.source, given.condition)
    )
    shape = tuple(base.shape[1:])
    return given._replace(shape=shape, base=base.flatten(1), source=source, condition=condition)


class Tiled(Wrapper):
    """Asks a denoiser that treats all values alike, one tile after another.

    `cut` gives what is known of a window. It may work that out only then, to save memory.
    """

    def __init__(
        self,
        inner: Denoiser,
        tiling: Tiling,
        cut: Callable[[Conditioning, Window], Conditioning] = _cut,
    ) -> None:
        super().__init__(inner)
        self.tiling = tiling
        self.cut = cut

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        images = noisy.unflatten(1, given.shape)
        whole = torch.zeros_like(images)
        for spans in product(*self.tiling.spans(given.shape[1:])):
            window = tuple(span.places for span in spans)
            index = (slice(None), slice(None), *window)
            tile = images[index]
            end = self.inner.denoise(level, tile.flatten(1), self.cut(given, window))
            end = end.reshape(tile.shape)
            for axis, span in enumerate(spans, 1):
                end = end * span.shares.to(end).view(-1, *[1] * (len(spans) - axis))
            whole[index] += end
        return whole.flatten(1)

    def sample(
        self, given: Conditioning, evaluations: int, noise: float, generator: Generator | None
    ) -> Tensor:
        """Take the steps of `sampler.walk` with its random numbers, but in three arrays."""
        x = _random.normal(given.base.shape, self.like, generator)
        earlier = None
        for step in self.steps(given, evaluations, noise):
            assert step.t is not None
            latest = self.denoise(step.t, x, given)
            kept, towards, spread = (
                float(part) for part in (step.law.start, step.law.end, step.law.factor)
            )
            x.mul_(kept).add_(latest, alpha=towards)
            if earlier is not None:
                by = torch.as_tensor(step.extrapolation).to(x)
                x.addcmul_(earlier.sub_(latest), by, value=-towards)
            earlier = latest
            if step.posterior_std is not None:
                std = step.posterior_std.to(x)
                x.addcmul_(_random.normal(x.shape, x, generator), std, value=towards)
            if step.noisy:
                x.add_(_random.normal(x.shape, x, generator), alpha=spread)
        return x
