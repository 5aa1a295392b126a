"""The default network of `NeuralBridge`."""

import math

import torch
from torch import Tensor, nn

_FREQUENCIES = 6


class DefaultNetwork(nn.Module):
    """A perceptron beside a linear map whose gains depend on time, since much of a bridge's control is linear.

    The control can jump at a snapshot, so each of the equal `intervals` of `t` in [0, 1) has its own embedding.
    """

    def __init__(self, inputs: int, outputs: int, intervals: int, width: int, depth: int) -> None:
        super().__init__()
        self.intervals = intervals
        self.interval = nn.Embedding(intervals, 16)
        timing = 16 + 2 * _FREQUENCIES + 1
        layers: list[nn.Module] = []
        for size in [inputs + timing, *[width] * (depth - 1)]:
            layers += [nn.Linear(size, width), nn.SiLU()]
        last = nn.Linear(width, outputs)
        self.body = nn.Sequential(*layers, last)
        self.gains = nn.Linear(timing, inputs)
        self.linear = nn.Linear(inputs, outputs, bias=False)
        for parameter in (*last.parameters(), *self.gains.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        index = (t * self.intervals).floor().clamp(0, self.intervals - 1)
        within = (t * self.intervals - index)[:, None]
        angles = within * (math.pi / 2 * torch.arange(1, _FREQUENCIES + 1, device=t.device))
        timing = torch.cat([self.interval(index.long()), 2 * within - 1, angles.sin(), angles.cos()], 1)
        return self.body(torch.cat([x, timing], 1)) + self.linear(x * (1 + self.gains(timing)))
