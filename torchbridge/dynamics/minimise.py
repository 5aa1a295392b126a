"""L-BFGS for small, smooth and positive losses."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor


def minimise(parameters: Sequence[Tensor], loss: Callable[[], Tensor], iterations: int) -> None:
    """Minimise the loss, changing the parameters in place.

    The optimiser sees the loss's logarithm, which keeps its first, wild steps in bounds.
    """
    optimiser = torch.optim.LBFGS(parameters, 1, iterations, None, 1e-7, 1e-8, 30, "strong_wolfe")

    def objective() -> Tensor:
        value = (loss() + 1e-12).log()
        if not value.requires_grad:
            return value
        if not value.isfinite():
            value = torch.stack([part.square().sum() for part in parameters]).sum() + 100
        gradients = torch.autograd.grad(value, parameters, materialize_grads=True)
        for part, slope in zip(parameters, gradients):
            part.grad = slope.nan_to_num(0, 0, 0).contiguous()
        return value.detach()

    optimiser.zero_grad()
    with torch.enable_grad():
        optimiser.step(objective)
    optimiser.zero_grad()
