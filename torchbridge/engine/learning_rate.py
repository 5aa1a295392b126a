"""The learning rate as a function of the step."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler


def decay(done: float) -> float:
    """The fraction of the learning rate in use: a short warm-up, then a cosine that ends at 1%."""
    return min(1.0, 0.1 + 30 * done) * (0.01 + 0.99 * math.cos(math.pi / 2 * min(done, 1.0)) ** 2)


class Schedule(LRScheduler):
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
