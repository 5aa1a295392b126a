"""The network and the noisy end that the `NeuralBridge` of earlier formats was trained with."""

import torch
from torch import Tensor, nn

from torchbridge.denoising.schedule import NoiseSchedule, Scales, Statistic
from torchbridge.linalg.blocks import eye, join
from torchbridge.linalg.factors import solve, thin_qr, tria
from torchbridge.networks.drifts import TimedNetwork


class FirstControlNetwork(TimedNetwork):
    """This default of format 1 has a plain perceptron, and no groups."""

    def __init__(
        self, inputs: int, outputs: int, intervals: int, width: int, depth: int, groups: int
    ) -> None:
        super().__init__(intervals)
        layers: list[nn.Module] = []
        for size in [inputs + self.timing, *[width] * (depth - 1)]:
            layers += [nn.Linear(size, width), nn.SiLU()]
        last = nn.Linear(width, outputs)
        self.body = nn.Sequential(*layers, last)
        self.gains = nn.Linear(self.timing, inputs)
        self.linear = nn.Linear(inputs, outputs, bias=False)
        for parameter in (*last.parameters(), *self.gains.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        timing = self._timing(t)
        return self.body(torch.cat([x, timing], 1)) + self.linear(x * (1 + self.gains(timing)))


class TriangularSchedule(NoiseSchedule):
    """Formats 2 and 3 turn the noisy end so that its scales are triangular, and not symmetric.

    That matters only where an end has several components for each copy.
    """

    @torch.no_grad()
    def statistic(self, t: Tensor) -> Statistic:
        law = self.state_given_end(t)
        whitener = solve(law.factor, eye(self.kernel.size, t))
        directions, signal = thin_qr(self.unit * whitener @ law.end)
        identity = eye(self.observed, t)
        noise = solve(tria(join([identity, signal])), identity)
        reader = noise @ directions.mT @ whitener
        return Statistic(law, reader, Scales(noise @ signal, noise), self.level(t))
