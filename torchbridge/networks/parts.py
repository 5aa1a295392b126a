"""What our networks share: how they learn of their inputs, see time, and answer.

They take `x = sin(a) end + cos(a) noise` with the angle `a = pi / 2 * t`, and return the expected
end.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchbridge import _limits

_FREQUENCIES = 8
# Training holds a weight about this often: itself, its average, its gradient, Adam's, and spares.
_COPIES = 8


class Inputs(NamedTuple):
    """Holds the sizes of what a network is given.

    Attributes:
        channels: The channels of the target.
        maps: The channels of the images that are given beside it.
        features: How many other numbers are given.
        classes: The number of classes.
        axes: The target's axes after its channels, or 0 if it is flat.
    """

    channels: int
    maps: int = 0
    features: int = 0
    classes: int = 0
    axes: int = 2


class Adaptable(nn.Module):
    """A model fits such a network to its data before it trains."""

    def adapt(self, inputs: Inputs) -> None:
        """Get ready for these inputs, or refuse them with a ValueError."""
        raise NotImplementedError

    def can_lack_condition(self, inputs: Inputs) -> bool:
        """Whether the network knows the mark of a missing condition."""
        return True


class Context(nn.Module):
    """Embeds the time, any class and any features as one vector.

    The class after the last stands for none.
    """

    def __init__(self, width: int, features: int, classes: int) -> None:
        super().__init__()
        _limits.check_values(
            _COPIES * classes * width,
            f"Training an embedding of {classes} classes",
            "Whole-number conditions are classes: number identifiers from 0, and give a quantity"
            " as floats.",
        )
        self.first = nn.Linear(2 * _FREQUENCIES + 3 + features, width)
        self.second = nn.Linear(width, width)
        self.classes = nn.Embedding(classes + 1, width) if classes else None

    def forward(self, t: Tensor, features: list[Tensor], condition: Tensor | None) -> Tensor:
        t = t[:, None]
        angles = t * (math.pi / 2 * torch.arange(1, _FREQUENCIES + 1).to(t))
        present = torch.ones_like(t)
        if condition is not None and self.classes is None:
            # Such a condition is all zeros when it is missing.
            present = condition.reshape(len(t), -1).any(1, keepdim=True).to(t)
        near_end = (1.01 - t).log() / 2
        parts = [2 * t - 1, near_end, present, angles.sin(), angles.cos(), *features]
        hidden = self.first(torch.cat(parts, 1))
        if self.classes is not None:
            hidden = hidden + self.classes(condition)
        return nn.functional.silu(self.second(nn.functional.silu(hidden)))


def _angle(t: Tensor, x: Tensor) -> Tensor:
    angle = (math.pi / 2 * t.to(x)).clamp(1e-4, math.pi / 2 - 1e-4)
    return angle.reshape(-1, *[1] * (x.ndim - 1))


def faded(t: Tensor, x: Tensor) -> Tensor:
    """Scale the input down where it is nearly all noise, so that no network has to learn to."""
    signal = _angle(t, x).sin()
    return x * (signal / (signal.square() + 0.04).sqrt())


def expected_end(t: Tensor, x: Tensor, head: Tensor) -> Tensor:
    """Return each value's posterior mean, under the Gaussian prior that `head` describes.

    That holds the prior's mean and its log variance. So the answer nears the input as the noise
    goes, without passing through the network, and a value that is known anyway ignores it.
    """
    mean, log_variance = head.to(x).chunk(2, 1)
    angle = _angle(t, x)
    trust = (log_variance + 2 * angle.tan().log()).sigmoid()
    return torch.lerp(mean, x / angle.sin(), trust)
