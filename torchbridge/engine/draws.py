"""The loader of our own data modules, whose batches the model draws itself."""

from collections.abc import Iterator
from typing import Any

from lightning.pytorch import LightningDataModule

_EPOCH = 250


class Draws:
    """Is an epoch of batches.

    Each follows from the run's seed, the step and the rank, so there is no state to save.
    """

    def __init__(self, feed: LightningDataModule, training: bool) -> None:
        self.feed = feed
        self.training = training

    def __len__(self) -> int:
        return _EPOCH if self.training else 1

    def __iter__(self) -> Iterator[Any]:
        trainer: Any = self.feed.trainer
        if not self.training:
            yield trainer.lightning_module.validation_batch(self.feed)
            return
        step = None
        part = 0
        for _ in range(_EPOCH):
            # With gradient accumulation, several batches belong to one step.
            part = part + 1 if step == trainer.global_step else 0
            step = trainer.global_step
            yield trainer.lightning_module.training_batch(part)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        return
