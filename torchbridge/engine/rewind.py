"""A checkpoint from part-way through an accumulated step is that of the step's start.

The weights and the optimiser have not changed since then. What each batch does change is kept from
that moment, so the step's batches are taken again, and no rank's gradients have to be stored.
"""

import copy
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor, nn


class Rewind(Callback):
    """Keeps the start of each step that has several batches."""

    def __init__(self) -> None:
        self._start: dict[str, Any] = {}
        self._loaded_loop: dict[str, Any] | None = None
        # The step of the latest batch. Until the Trainer has counted it, it is under way.
        self._step = -1

    def _keep(self, trainer: Trainer, model: Any) -> None:
        if trainer.accumulate_grad_batches == 1:
            self._start = {}
            return
        buffers = {
            name: x.detach().clone() if isinstance(x, Tensor) else copy.deepcopy(x)
            for name, x in model.state_dict(keep_vars=True).items()
            if not isinstance(x, nn.Parameter)
        }
        self._start = {
            "state_dict": buffers,
            "loops": {"fit_loop": copy.deepcopy(trainer.fit_loop.state_dict())},
            "torchbridge": model._checkpoint_record(),  # noqa: SLF001
        }

    def apply(self, trainer: Trainer, checkpoint: dict[str, Any]) -> None:
        """Take the checkpoint back to the start of the step, if one is under way."""
        if self._start and trainer.global_step == self._step:
            checkpoint["state_dict"].update(self._start["state_dict"])
            checkpoint["loops"].update(self._start["loops"])
            checkpoint["torchbridge"] = self._start["torchbridge"]

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        self._loaded_loop = checkpoint.get("loops", {}).get("fit_loop")

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._keep(trainer, pl_module)
        # Lightning is half-way through adjusting the counters that it has loaded.
        if self._start and self._loaded_loop:
            self._start["loops"] = {"fit_loop": self._loaded_loop}

    def on_train_batch_start(self, trainer: Trainer, *_: object) -> None:
        self._step = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        if trainer.global_step != self._step:
            self._keep(trainer, pl_module)
