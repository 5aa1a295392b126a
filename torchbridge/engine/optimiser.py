"""The optimiser, and its learning rate as a function of the step."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


def decay(done: float) -> float:
    """Return the share of the learning rate in use: a short warm-up, then a cosine down to 1%."""
    warm_up = min(1.0, 0.1 + 30 * done)
    return warm_up * (0.01 + 0.99 * math.cos(math.pi / 2 * min(done, 1.0)) ** 2)


class RateSchedule(LRScheduler):
    """Follows `rate()`, which reads the Trainer's step and the model's settings.

    It keeps no state, so a resumed run takes the `lr` and `steps` that the model has now.
    """

    def __init__(self, optimizer: Optimizer, rate: Callable[[], float]) -> None:
        self.rate = rate
        super().__init__(optimizer)

    def get_lr(self) -> list[float | Tensor]:
        return [self.rate()] * len(self.optimizer.param_groups)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group in self.optimizer.param_groups:
            group["lr"] = self.rate()


def adam(
    parameters: Iterable[nn.Parameter], lr: float, rate: Callable[[], float], trainer: Trainer
) -> OptimizerLRScheduler:
    """Return Adam and its schedule, as `configure_optimizers` does."""
    learned = [parameter for parameter in parameters if parameter.requires_grad]
    fused = (
        trainer.precision in ("32-true", "64-true")
        and not trainer.gradient_clip_val
        and all(parameter.is_floating_point() for parameter in learned)
    )
    optimizer = torch.optim.Adam(learned, lr, betas=(0.9, 0.99), fused=fused)
    schedule = RateSchedule(optimizer, rate)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def gradient_norm(optimizer: Optimizer) -> float:
    parameters = (parameter for group in optimizer.param_groups for parameter in group["params"])
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    return torch.nn.utils.get_total_norm(gradients).item()


def check_finite(value: float, name: str, step: int) -> None:
    if not math.isfinite(value):
        raise FloatingPointError(
            f"The {name} is not finite at step {step}, so training stopped before it could reach"
            " the weights. The last checkpoint is intact: lower lr and resume from it."
        )
