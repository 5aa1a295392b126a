"""The default networks of `NeuralBridge`."""

import math

import torch
from torch import Tensor, nn

_FREQUENCIES = 6


class _Timed(nn.Module):
    """A prediction can jump at a snapshot, so each of the equal `intervals` of `t` in [0, 1) has its own embedding."""

    timing = 16 + 2 * _FREQUENCIES + 1

    def __init__(self, intervals: int) -> None:
        super().__init__()
        self.intervals = intervals
        self.interval = nn.Embedding(intervals, 16)

    def _timing(self, t: Tensor) -> Tensor:
        index = (t * self.intervals).floor().clamp(0, self.intervals - 1)
        within = (t * self.intervals - index)[:, None]
        angles = within * (math.pi / 2 * torch.arange(1, _FREQUENCIES + 1).to(t))
        return torch.cat([self.interval(index.long()), 2 * within - 1, angles.sin(), angles.cos()], 1)


class ControlNetwork(_Timed):
    """Gated residual layers beside a linear map whose gains depend on time, since much of a bridge's control is linear.

    The gates multiply, which suits the quadratic boundaries along which a bridge's paths part.
    """

    def __init__(self, inputs: int, outputs: int, intervals: int, width: int, depth: int, groups: int) -> None:
        super().__init__(intervals)
        self.group = nn.Embedding(groups, 16) if groups else None
        timing, layers = self.timing + (16 if groups else 0), max(1, depth - 1)
        self.first, self.last = nn.Linear(inputs + timing, width), nn.Linear(width, outputs)
        self.up = nn.ModuleList(nn.Linear(width, 2 * width) for _ in range(layers))
        self.down = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.gains, self.linear = nn.Linear(timing, inputs), nn.Linear(inputs, outputs, bias=False)
        for parameter in (*self.last.parameters(), *self.gains.parameters(), self.linear.weight):
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor, groups: Tensor | None = None) -> Tensor:
        timing = self._timing(t) if self.group is None else torch.cat([self._timing(t), self.group(groups)], 1)
        hidden = self.first(torch.cat([x, timing], 1))
        for up, down in zip(self.up, self.down):
            gate, value = up(nn.functional.rms_norm(hidden, hidden.shape[1:])).chunk(2, 1)
            hidden = hidden + down(nn.functional.silu(gate) * value)
        return self.last(hidden) + self.linear(x * (1 + self.gains(timing)))


class FirstControlNetwork(_Timed):
    """The default of saved format 1, which has a plain perceptron and no groups."""

    def __init__(self, inputs: int, outputs: int, intervals: int, width: int, depth: int, groups: int) -> None:
        super().__init__(intervals)
        timing = self.timing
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
        timing = self._timing(t)
        return self.body(torch.cat([x, timing], 1)) + self.linear(x * (1 + self.gains(timing)))


class EndNetwork(_Timed):
    """A residual perceptron, and a gate for each value that lets it through from the input.

    Near the end the answer is nearly the input, which a perceptron narrower than the state could not pass on.
    """

    def __init__(self, inputs: int, outputs: int, intervals: int, width: int, depth: int, groups: int) -> None:
        super().__init__(intervals)
        self.outputs = outputs
        self.context = nn.Linear(self.timing, width)
        self.group = nn.Embedding(groups, width) if groups else None
        self.first = nn.Linear(inputs, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(depth)
        )
        self.norm, self.last = nn.LayerNorm(width), nn.Linear(width, 2 * outputs)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(self, t: Tensor, x: Tensor, groups: Tensor | None = None) -> Tensor:
        context = self.context(self._timing(t))
        context = context if self.group is None else context + self.group(groups)
        hidden = self.first(x)
        for block in self.blocks:
            hidden = hidden + block(hidden + context)
        value, gate = self.last(self.norm(hidden + context)).chunk(2, 1)
        return torch.addcmul(value, gate, x[:, : self.outputs])
