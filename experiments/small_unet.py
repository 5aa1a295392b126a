"""A network of one's own for 28 x 28 images: called as `network(t, x)`, with nothing of this library in it."""

import torch
from torch import Tensor, nn


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.time = nn.Linear(64, 2 * width)
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        scale, shift = self.time(time)[..., None, None].chunk(2, 1)
        return x + self.second(nn.functional.silu(self.first(nn.functional.silu(x)) * (1 + scale) + shift))


class SmallUNet(nn.Module):
    def __init__(self, channels: int, width: int = 32) -> None:
        super().__init__()
        self.time = nn.Sequential(nn.Linear(16, 64), nn.SiLU())
        self.enter, self.leave = nn.Conv2d(channels, width, 4, 2, 1), nn.Conv2d(width, 4, 3, padding=1)
        self.down, self.up = nn.Conv2d(width, 2 * width, 2, 2), nn.ConvTranspose2d(2 * width, width, 2, 2)
        self.blocks = nn.ModuleList(Block(size) for size in (width, 2 * width, 2 * width, width))

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        angles = t[:, None] * torch.arange(1, 9, device=t.device) * 2
        time = self.time(torch.cat([angles.sin(), angles.cos()], 1))
        fine = self.blocks[0](self.enter(x).contiguous(memory_format=torch.channels_last), time)
        coarse = self.blocks[2](self.blocks[1](self.down(fine), time), time)
        return nn.functional.pixel_shuffle(self.leave(self.blocks[3](fine + self.up(coarse), time)), 2)
