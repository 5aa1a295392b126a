"""Random draws that honour a generator wherever it lives."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Generator, Tensor

from torchbridge._devices import is_accelerator

_SPLIT_FROM = 2**21
_PIECES = 64


def beside(generator: Generator, device: torch.device) -> Generator:
    """Return a generator that draws on the device: this one, or else one that it seeds."""
    if generator.device.type == device.type or not is_accelerator(device):
        return generator
    seed = int(torch.randint(2**62, (), device=generator.device, generator=generator))
    return Generator(device).manual_seed(seed)


def normal(shape: Sequence[int], like: Tensor, generator: Generator | None) -> Tensor:
    """Draw standard normal noise with the dtype and the device of `like`."""
    device = like.device if generator is None else generator.device
    if device.type != "cpu" or math.prod(shape) < _SPLIT_FROM:
        noise = torch.randn(shape, dtype=like.dtype, device=device, generator=generator)
        return noise.to(like.device)
    # torch draws on one core, in two passes. Small pieces stay in the cache and let a second core
    # share the work. Each has its own stream, so the numbers do not depend on which core takes it.
    noise = torch.empty(shape, dtype=like.dtype, device=device)
    first = int(torch.randint(2**32 - _PIECES, (), device=device, generator=generator))
    pieces = iter(list(enumerate(noise.view(-1).chunk(_PIECES), first)))

    def work() -> None:
        stream = Generator()
        for seed, piece in pieces:
            piece.normal_(generator=stream.manual_seed(seed))

    if torch.get_num_threads() == 1 or noise.is_inference():
        work()
    else:
        with ThreadPoolExecutor(1) as helper:
            pending = helper.submit(work)
            work()
            pending.result()
    return noise.to(like.device)


def uniform(shape: Sequence[int], device: torch.device, generator: Generator | None) -> Tensor:
    """Draw uniformly from [0, 1), in float64."""
    source = device if generator is None else generator.device
    return torch.rand(shape, dtype=torch.float64, device=source, generator=generator).to(device)


def permutation(size: int, device: torch.device, generator: Generator | None) -> Tensor:
    source = device if generator is None else generator.device
    return torch.randperm(size, device=source, generator=generator).to(device)


def resample(weights: Tensor, size: int, generator: Generator | None) -> Tensor:
    """Draw indices in random order, each appearing `size * weight` times to within one."""
    order = permutation(len(weights), weights.device, generator)
    order = order[weights[order] > 0]
    edges = weights[order].double().cumsum(0)
    comb = (torch.arange(size, device=edges.device) + uniform((), edges.device, generator)) / size
    picks = torch.searchsorted(edges[:-1], comb * edges[-1], right=True)
    return order[picks][permutation(size, edges.device, generator)]


def stratified(points: Tensor, size: int, generator: Generator | None) -> Tensor:
    """Draw `size` indices into the `points` `(N, d)`, each as likely as any and evenly spread.

    There are fewer indices than points, and they come in random order. The points are halved again
    and again at the median of one column after another, and a comb picks from that order.
    """
    order = permutation(len(points), points.device, generator)
    places = torch.arange(len(points), device=points.device)
    for level in range(size.bit_length()):
        by_value = points[order, level % points.shape[1]].argsort(stable=True)
        strata = places * 2**level // len(points)
        order = order[by_value[strata[by_value].argsort(stable=True)]]
    comb = (places[:size] + uniform((), points.device, generator)) * (len(points) / size)
    picks = order[comb.long().clamp_max(len(points) - 1)]
    return picks[permutation(size, points.device, generator)]


def categorical(weights: Tensor, generator: Generator | None) -> Tensor:
    """Draw one index for each row of unnormalised `weights`."""
    edges = weights.cumsum(-1)
    fractions = 1 - uniform((*edges.shape[:-1], 1), edges.device, generator)
    level = fractions.to(edges) * edges[..., -1:]
    return torch.searchsorted(edges, level)[..., 0].clamp_max(edges.shape[-1] - 1)


def seeded(seed: int | None) -> Generator | None:
    """Return a generator for `seed`, or None for the global one."""
    if seed is None:
        return None
    if not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
    return Generator().manual_seed(seed)
