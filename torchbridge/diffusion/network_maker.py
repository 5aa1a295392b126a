"""The network that a task gets: the user's, or else a default."""

import torch
from torch import nn

from torchbridge.diffusion.task import Task
from torchbridge.networks.ema import FirstWeights
from torchbridge.networks.parts import Adaptable
from torchbridge.networks.perceptron import Perceptron
from torchbridge.networks.unet import UNet, default_unet


class NetworkMaker:
    """Gives a task a network with its first weights. A dict stands for a `UNet` of that size."""

    def __init__(self, network: nn.Module | dict[str, int] | None) -> None:
        self.given = UNet(**network) if isinstance(network, dict) else network  # type: ignore[arg-type]
        if self.given is not None and not self._can_learn(self.given):
            raise ValueError(
                "network must be an nn.Module with parameters, called as network(t, x)."
            )
        self.size = self.given.size if type(self.given) is UNet else None
        self.is_own = self.given is not None and self.size is None
        self._first: FirstWeights | None = None

    def _can_learn(self, network: object) -> bool:
        if not isinstance(network, nn.Module):
            return False
        return bool(self._adaptable() or list(network.parameters()))

    def _adaptable(self) -> list[Adaptable]:
        if self.given is None:
            return []
        return [part for part in self.given.modules() if isinstance(part, Adaptable)]

    @property
    def needs_images(self) -> bool:
        return bool(self._adaptable())

    def make(self, task: Task, device: torch.device, dtype: torch.dtype | None) -> nn.Module:
        if self.given is None:
            return _default(task).to(device, dtype)
        if self.needs_images and not task.of_images:
            raise ValueError(
                "A U-Net takes images (N, C, H, W), signals (N, C, L) or volumes (N, C, D, H, W),"
                f" but the targets have the shape (N, *{task.target})."
            )
        before = set(self.given.parameters())
        for part in self._adaptable():
            part.adapt(task.inputs)
        if before != set(self.given.parameters()):
            return self.given.to(device, dtype)
        self._first = self._first or FirstWeights(self.given)
        self._first.restore()
        return self.given.to(device)

    def dropout(self, task: Task) -> float:
        """Return the default share of conditions to drop. A user's network may lack the mark."""
        knows_mark = any(part.can_lack_condition(task.inputs) for part in self._adaptable())
        return 0.1 if task.conditional and (self.given is None or knows_mark) else 0.0


def _default(task: Task) -> nn.Module:
    inputs = task.inputs
    if task.of_images:
        return default_unet(inputs)
    width = 128 if inputs.channels + inputs.features <= 32 else 256
    return Perceptron(inputs.channels, inputs.features, inputs.classes, width)
