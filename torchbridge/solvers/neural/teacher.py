"""Targets without noise, where the pairs were drawn from a mixture.

The control of one pair's bridge scatters widely about the mean that the network has to learn. In
many dimensions that scatter, and not the network's size, limits a fit. The mixture knows the mean
at any state.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.systems.targets import draw_targets

# The mixture is factored anew for each time, so the rows of one draw share about this many, over
# all the intervals.
_TIMES, _LEAST_TIMES = 32, 4
# Components times states squared. At this size, the targets take about twice as long as the default
# network's steps.
_MOST_WORK = 2**17


class Taught(NamedTuple):
    """States, their times and their exact controls."""

    t: Tensor
    x: Tensor
    control: Tensor


def is_affordable(law: MixtureLaw) -> bool:
    return len(law.potentials[0]().means) * law.timeline.system.state_dim**2 <= _MOST_WORK


def taught(law: MixtureLaw, x0: Tensor, x1: Tensor, intervals: int, generator: Generator) -> Taught:
    """A row on the bridge of each pair of `law`, whose interval is one of so many in the draw."""
    (t0, t1), count = law.timeline.times, max(_LEAST_TIMES, _TIMES // intervals)
    strata = (
        torch.arange(count, device=x0.device) + _random.uniform((count,), x0.device, generator)
    ) / count
    t = t0 + (t1 - t0) * (1 - 2**-13) * strata.repeat(-(-len(x0) // count))[: len(x0)]
    x = draw_targets(
        law.timeline.kernel, t0, t, t1, x0, x1, _random.normal(x0.shape, x0, generator)
    )[0]
    return Taught(t, x, law.control(0, t, x))
