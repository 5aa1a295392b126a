"""A clock that runs with what the state has revealed of the end, for paths that start from noise.

If the end has the spread `unit`, the state leaves a share `cos(pi / 2 * progress)^2` of its variance unknown. Equal
steps of `progress` then ask about as much of a predictor, whatever the system.
"""

import math

import torch
from torch import Tensor

from torchbridge.bridges import free_ends
from torchbridge.denoising import sampler
from torchbridge.linalg.blocks import eye, flat, join
from torchbridge.linalg.factors import solve, tria
from torchbridge.linalg.pinning import Pinned
from torchbridge.systems.linear import LinearSystem


class Pacing:
    @torch.no_grad()
    def __init__(self, system: LinearSystem, observed: int, t0: float, t1: float, unit: float = 1.0) -> None:
        self.flow, self.spread = system.current_flow(), free_ends.start_spread(system)
        self.observed, self.unit, self.ends = observed, unit, self.flow.time([t0, t1])
        flow = self.flow
        inner = t0 + (t1 - t0) * flow.time(torch.linspace(-9, 9, 145)).sigmoid()
        unknown = self._unknown(inner).mean((-3, -2, -1))
        revealed = (unknown.sqrt().clamp(0, 1).acos() / (math.pi / 2)).cummax(0).values
        self.times = torch.cat([flow.time([t0]), inner, flow.time([t1])])
        revealed = torch.cat([flow.time([0.0]), revealed, flow.time([1.0])])
        # A little of the plain clock keeps the two strictly increasing together.
        self.progresses = torch.lerp(revealed, (self.times - t0) / (t1 - t0), 1e-3)

    def state_given_end(self, t: Tensor) -> Pinned:
        law = free_ends.pin(self.flow, self.observed, self.ends[0], t, self.ends[1])
        return free_ends.from_noise(law, self.spread)

    def _unknown(self, t: Tensor) -> Tensor:
        """The share of each component's variance that is still unknown, `(*, c, observed, 1)`."""
        law, identity = self.state_given_end(t), eye(self.observed, t)
        precision = tria(join([identity, self.unit * solve(law.factor, law.end).mT]))
        return solve(precision, identity).square().sum(-2)[..., None]

    @torch.no_grad()
    def leads(self, times: Tensor) -> Tensor:
        """The `Move.lead` of each value, for the steps between `times`."""
        return flat(sampler.leads(self._unknown(times[:-1])), self.flow.copies)

    def time(self, progress: Tensor) -> Tensor:
        return interpolated(progress, self.progresses, self.times)

    def progress(self, t: Tensor) -> Tensor:
        return interpolated(t, self.times, self.progresses)

    def steps(self, count: int) -> Tensor:
        """`count + 1` times from the first to the last."""
        return self.time(torch.linspace(0, 1, count + 1, dtype=self.times.dtype, device=self.times.device))


def interpolated(x: Tensor, nodes: Tensor, values: Tensor) -> Tensor:
    below = torch.bucketize(x.detach().contiguous(), nodes[1:-1], right=True)
    return torch.lerp(values[below], values[below + 1], (x - nodes[below]) / (nodes[below + 1] - nodes[below]))
