"""The settings of `DiffusionBridge`, and what it decides from the data: its network, its crops and its batches."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import nn

from torchbridge.diffusion.task import Survey, Task
from torchbridge.engine.module import TrainingSettings
from torchbridge.networks.ema import FirstWeights
from torchbridge.networks.parts import Adaptable
from torchbridge.networks.perceptron import Perceptron
from torchbridge.networks.unet import UNet
from torchbridge.solvers.fit import Origin
from torchbridge.solvers.laws.tensors import Derived
from torchbridge.storage.descriptions import Record
from torchbridge.systems.signature import Signature

STEPS, ROWS = 4000, 256
_PASSES, _LEAST_STEPS = 25, 1500
_CROP, _WHOLE_UP_TO, _PIXELS = 48, 64, 16 * 48**2


@dataclass(frozen=True)
class DiffusionSettings(TrainingSettings):
    crop: int | None
    classes: int | None
    unconditional: float | None
    averaging: float
    own_network: bool
    # The size of a `UNet` that was asked for.
    network: dict[str, int] | None

    def structural(self) -> Sequence[str]:
        return ("own_network", "network")

    def for_resuming(self) -> Sequence[str]:
        return ("crop",)


@dataclass
class Decided:
    """What the last run settled. `chosen` are the settings that the user left open, with their present values."""

    origin: Origin = field(default_factory=Origin)
    signature: Signature = ""
    crop: int | None = None
    dropout: float = 0.0
    chosen: dict[str, int] = field(default_factory=dict)
    derived: Derived = field(default_factory=Derived)

    def record(self) -> Record:
        return self.origin._asdict() | {"signature": self.signature, "crop": self.crop, "dropout": self.dropout}

    @classmethod
    def from_record(cls, record: Record, chosen: dict[str, int]) -> "Decided":
        origin = Origin(record["seed"], record["digest"])
        return cls(origin, record["signature"], record["crop"], record["dropout"], chosen)


class NetworkMaker:
    """Gives a task a network with its first weights: the one that was `given`, or else a default."""

    def __init__(self, network: nn.Module | dict[str, int] | None) -> None:
        self.given = UNet(**network) if isinstance(network, dict) else network  # type: ignore[arg-type]
        if self.given is not None and not (
            isinstance(self.given, nn.Module) and (self._adaptable() or set(self.given.parameters()))
        ):
            raise ValueError("network must be an nn.Module with parameters, called as network(t, x).")
        self.size = self.given.size if type(self.given) is UNet else None
        self.is_own = self.given is not None and self.size is None
        self._first: FirstWeights | None = None

    def _adaptable(self) -> list[Adaptable]:
        return [] if self.given is None else [part for part in self.given.modules() if isinstance(part, Adaptable)]

    def make(self, task: Task, device: torch.device, dtype: torch.dtype | None) -> nn.Module:
        inputs = task.inputs
        if self.given is None and task.of_images:
            return UNet(**inputs._asdict()).to(device, dtype)
        if self.given is None:
            return Perceptron(
                inputs.channels,
                inputs.features,
                inputs.classes,
                128 if inputs.channels + inputs.features <= 32 else 256,
            ).to(device, dtype)
        if self._adaptable() and not task.of_images:
            raise ValueError(f"A U-Net takes images (N, C, H, W), but the targets have the shape (N, *{task.target}).")
        before = set(self.given.parameters())
        for part in self._adaptable():
            part.adapt(inputs)
        if before != set(self.given.parameters()):
            return self.given.to(device, dtype)
        self._first = self._first or FirstWeights(self.given)
        self._first.restore()
        return self.given.to(device)

    def dropout(self, task: Task) -> float:
        """A user's own network may not know the mark for a missing condition."""
        known = self.given is None or any(part.can_lack_condition(task.inputs) for part in self._adaptable())
        return 0.1 if task.conditional and known else 0.0


def crop(settings: DiffusionSettings, found: Survey) -> int | None:
    if settings.crop is not None and not found.task.scalable:
        raise ValueError("crop is for images (N, C, H, W), under a system whose values all have the same coefficients.")
    if settings.crop is not None or settings.own_network or not found.task.scalable:
        return settings.crop
    return _CROP if found.side > _WHOLE_UP_TO else _WHOLE_UP_TO


def sizes(
    settings: DiffusionSettings, chosen: dict[str, int], found: Survey, crop: int | None, count: int
) -> dict[str, int]:
    """The settings that were `chosen` and have not been set since, for `count` examples, or 0 for a stream."""
    task, still = found.task, [name for name, value in chosen.items() if value == getattr(settings, name)]
    batch_size, steps = ROWS if "batch_size" in still else settings.batch_size, STEPS
    if task.of_images:
        pixels = math.prod(min(side, crop or side) for side in task.target[1:])
        batch_size = max(4, min(128, _PIXELS // pixels)) if "batch_size" in still else batch_size
        if count and task.is_map(task.source):
            steps = max(_LEAST_STEPS, min(STEPS, _PASSES * count * math.prod(task.target[1:]) // (batch_size * pixels)))
    return {name: value for name, value in {"steps": steps, "batch_size": batch_size}.items() if name in still}
