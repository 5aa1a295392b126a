"""The optimiser, and its learning rate as a function of the step."""

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchbridge.engine.muon import BETAS, Muon
from torchbridge.networks.hidden import hidden_weights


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


def configured(
    model: nn.Module, lr: float, rate: Callable[[], float], trainer: Trainer, adam_alone: bool
) -> OptimizerLRScheduler:
    """Return the optimiser and its schedule, as `configure_optimizers` does.

    It is Muon if the model has hidden weights that we know of, and else Adam.
    """
    hidden = [] if adam_alone else hidden_weights(model)
    taken = set(hidden)
    others = [x for x in model.parameters() if x.requires_grad and x not in taken]
    optimizer: Optimizer
    if hidden:
        optimizer = Muon(others, hidden, lr)
    else:
        fused = (
            trainer.precision in ("32-true", "64-true")
            and not trainer.gradient_clip_val
            and all(parameter.is_floating_point() for parameter in others)
        )
        optimizer = torch.optim.Adam(others, lr, betas=BETAS, fused=fused)
    schedule = RateSchedule(optimizer, rate)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def is_adam_alone(checkpoint: dict[str, Any]) -> bool:
    """Whether a checkpoint's run had no Muon, as none before format 4 had."""
    states = checkpoint["optimizer_states"]
    return not any(group.get("hidden") for state in states for group in state["param_groups"])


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
