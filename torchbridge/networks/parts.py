"""What our networks share: how they learn what they will be given, how they see time, and how they answer.

They take `x = sin(a) end + cos(a) noise` with the angle `a = pi / 2 * t`, and return the expected end.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

_FREQUENCIES = 8


class Inputs(NamedTuple):
    """Channels of the target; channels of the images given beside it; other numbers given; and classes."""

    channels: int
    maps: int = 0
    features: int = 0
    classes: int = 0


class Adaptable(nn.Module):
    """A network that a model fits to its data before it trains. It knows how a missing condition is marked."""

    def adapt(self, inputs: Inputs) -> None:
        """Get ready for these inputs, or refuse them with a ValueError."""
        raise NotImplementedError

    def can_lack_condition(self, inputs: Inputs) -> bool:
        return True


class Context(nn.Module):
    """The time, any class and any features as one vector. The class after the last stands for none."""

    def __init__(self, width: int, features: int, classes: int) -> None:
        super().__init__()
        self.first, self.second = (
            nn.Linear(2 * _FREQUENCIES + 3 + features, width),
            nn.Linear(width, width),
        )
        self.classes = nn.Embedding(classes + 1, width) if classes else None

    def forward(self, t: Tensor, features: list[Tensor], condition: Tensor | None) -> Tensor:
        t = t[:, None]
        angles = t * (math.pi / 2 * torch.arange(1, _FREQUENCIES + 1).to(t))
        # Other conditions are all zero when they are missing.
        present = (
            torch.ones_like(t)
            if condition is None or self.classes
            else condition.flatten(1).any(1)[:, None]
        )
        near_end = (1.01 - t).log() / 2
        hidden = self.first(
            torch.cat(
                [2 * t - 1, near_end, present.to(t), angles.sin(), angles.cos(), *features], 1
            )
        )
        hidden = hidden if self.classes is None else hidden + self.classes(condition)
        return nn.functional.silu(self.second(nn.functional.silu(hidden)))


def _angle(t: Tensor, x: Tensor) -> Tensor:
    return (math.pi / 2 * t.to(x)).clamp(1e-4, math.pi / 2 - 1e-4).reshape(-1, *[1] * (x.ndim - 1))


def faded(t: Tensor, x: Tensor) -> Tensor:
    """The input, scaled down where it is nearly all noise, so that the network need not learn to ignore it."""
    signal = _angle(t, x).sin()
    return x * (signal / (signal.square() + 0.04).sqrt())


def expected_end(t: Tensor, x: Tensor, head: Tensor) -> Tensor:
    """The posterior mean of each value, if its prior is the Gaussian whose mean and log variance are in `head`.

    So the answer nears the input as the noise goes, without passing through the network, and a value that is known
    anyway ignores it.
    """
    (mean, log_variance), angle = head.to(x).chunk(2, 1), _angle(t, x)
    return torch.lerp(mean, x / angle.sin(), (log_variance + 2 * angle.tan().log()).sigmoid())
