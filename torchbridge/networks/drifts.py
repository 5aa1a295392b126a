"""The default networks of `NeuralBridge`."""

import math

import torch
from torch import Tensor, nn

from torchbridge.networks.perceptron import residual_blocks

_FREQUENCIES = 6
_EMBEDDING = 16


class TimedNetwork(nn.Module):
    """Embeds a time in [0, 1), which is divided into equal `intervals`.

    A prediction can jump at a snapshot, so each interval has an embedding of its own.
    """

    timing = _EMBEDDING + 2 * _FREQUENCIES + 1

    def __init__(self, intervals: int) -> None:
        super().__init__()
        self.intervals = intervals
        self.interval = nn.Embedding(intervals, _EMBEDDING)

    def _timing(self, t: Tensor) -> Tensor:
        index = (t * self.intervals).floor().clamp(0, self.intervals - 1)
        within = (t * self.intervals - index)[:, None]
        angles = within * (math.pi / 2 * torch.arange(1, _FREQUENCIES + 1).to(t))
        parts = [self.interval(index.long()), 2 * within - 1, angles.sin(), angles.cos()]
        return torch.cat(parts, 1)


class ControlNetwork(TimedNetwork):
    """Has gated residual layers beside a linear map, since much of a bridge's control is linear.

    The map's gains depend on time. The gates multiply, which suits the quadratic boundaries along
    which a bridge's paths part.
    """

    def __init__(
        self, inputs: int, outputs: int, intervals: int, width: int, depth: int, groups: int
    ) -> None:
        super().__init__(intervals)
        self.group = nn.Embedding(groups, _EMBEDDING) if groups else None
        timing = self.timing + (_EMBEDDING if groups else 0)
        layers = max(1, depth - 1)
        self.first = nn.Linear(inputs + timing, width)
        self.last = nn.Linear(width, outputs)
        self.up = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(layers))
        self.down = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.gains = nn.Linear(timing, inputs)
        self.linear = nn.Linear(inputs, outputs, bias=False)
        for parameter in (*self.last.parameters(), *self.gains.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor, groups: Tensor | None = None) -> Tensor:
        timing = self._timing(t)
        if self.group is not None:
            timing = torch.cat([timing, self.group(groups)], 1)
        hidden = self.first(torch.cat([x, timing], 1))
        for up, down in zip(self.up, self.down):
            gate, value = up(nn.functional.rms_norm(hidden, hidden.shape[1:])).chunk(2, 1)
            hidden = hidden + down(nn.functional.silu(gate) * value)
        return self.last(hidden) + self.linear(x * (1 + self.gains(timing)))


class EndNetwork(TimedNetwork):
    """Has a residual perceptron, and a gate for each value that lets it through from the input.

    Near the end the answer is nearly the input, which a perceptron narrower than the state could
    not pass on.
    """

    def __init__(
        self, inputs: int, outputs: int, intervals: int, width: int, depth: int, groups: int
    ) -> None:
        super().__init__(intervals)
        self.outputs = outputs
        self.context = nn.Linear(self.timing, width)
        self.group = nn.Embedding(groups, width) if groups else None
        self.first = nn.Linear(inputs, width)
        self.blocks = residual_blocks(width, depth)
        self.norm = nn.LayerNorm(width)
        self.last = nn.Linear(width, 2 * outputs)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor, groups: Tensor | None = None) -> Tensor:
        context = self.context(self._timing(t))
        if self.group is not None:
            context = context + self.group(groups)
        hidden = self.first(x)
        for block in self.blocks:
            hidden = hidden + block(hidden + context)
        value, gate = self.last(self.norm(hidden + context)).chunk(2, 1)
        return torch.addcmul(value, gate, x[:, : self.outputs])
