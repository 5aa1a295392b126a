"""The settings that every trainer has."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchbridge import _checks, _random
from torchbridge.storage.settings import Settings
from torchbridge.systems.linear import LinearSystem, check_system


@dataclass(frozen=True)
class TrainingSettings(Settings):
    """A trainer's own settings add fields to these."""

    steps: int
    batch_size: int
    lr: float
    seed: int | None

    @staticmethod
    def checked(
        steps: int, batch_size: int, lr: float, seed: int | None
    ) -> tuple[int, int, float, int | None]:
        _random.seeded(seed)
        steps = _checks.count(steps, "steps")
        batch_size = _checks.count(batch_size, "batch_size")
        return steps, batch_size, _checks.positive(lr, "lr"), seed

    def hyperparameters(self) -> dict[str, Any]:
        """Return those that are plain arguments of the constructor. A network is kept elsewhere."""
        return {name: value for name, value in self.record().items() if "network" not in name}

    @property
    def ema_decay(self) -> float:
        """The decay of the moving average of any networks."""
        return 0.0

    def for_resuming(self) -> Sequence[str]:
        """Name those that a checkpoint has to share with its run, besides the structural ones."""
        return ()


def checked_share(value: float, name: str) -> float:
    if not 0 <= value < 1:
        raise ValueError(f"{name} must be at least 0 and below 1, not {value}.")
    return float(value)


def held_fixed(system: LinearSystem) -> LinearSystem:
    """Return the system, or a frozen copy if it has parameters that could be trained."""
    if any(parameter.requires_grad for parameter in check_system(system).parameters()):
        return copy.deepcopy(system).requires_grad_(False)
    return system
