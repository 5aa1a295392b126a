"""The default network for targets that are no images."""

import torch
from torch import Tensor, nn

from torchbridge.networks.parts import Context, expected_end, faded


def residual_blocks(width: int, depth: int) -> nn.ModuleList:
    return nn.ModuleList(
        nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)
        )
        for _ in range(depth)
    )


class Perceptron(nn.Module):
    """Denoises `size` values, with `given` more in the source and the condition."""

    def __init__(self, size: int, given: int, classes: int, width: int, depth: int = 3) -> None:
        super().__init__()
        self.context = Context(width // 2, 0, classes)
        self.shift = nn.Linear(width // 2, width)
        self.first = nn.Linear(size + given, width)
        self.last = nn.Linear(width, 2 * size)
        self.blocks = residual_blocks(width, depth)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    def forward(
        self, t: Tensor, x: Tensor, condition: Tensor | None = None, source: Tensor | None = None
    ) -> Tensor:
        flat = x.reshape(len(x), -1)
        given = [
            part.reshape(len(x), -1)
            for part in (source, condition)
            if part is not None and part.is_floating_point()
        ]
        context = self.shift(self.context(t, [], condition))
        hidden = self.first(torch.cat([faded(t, flat), *given], 1))
        for block in self.blocks:
            hidden = hidden + block(hidden + context)
        return expected_end(t, flat, self.last(hidden)).reshape(x.shape)
