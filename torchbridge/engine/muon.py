"""Muon (Jordan et al. 2024) for a network's hidden weights, and Adam for all the others.

Muon steps along the orthogonal matrix nearest to the momentum, so that rare directions learn as
fast as common ones. `torch.optim.Muon` takes no convolutions, and our oldest torch lacks it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.adam import adam

from torchbridge._autocast import without_autocast

BETAS = (0.9, 0.99)
_MOMENTUM = 0.95
# A step's spectral norm is so many times the learning rate, whatever the layer's width.
_STEP = 12.0
# At twice this rate a U-Net can collapse to returning its source, so Muon goes no faster.
_MOST_RATE = 3e-3
# This weight decay keeps a layer's spectral norm below `_STEP / _DECAY`.
_DECAY = 0.5
# Five rounds of this odd polynomial take singular values from 0.002 up to between 0.7 and 1.2.
_POLYNOMIAL = (3.4445, -4.7750, 2.0315)
_ROUNDS = 5


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring the singular values near 1, by Newton-Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    a, b, c = _POLYNOMIAL
    x = matrix.float()
    # Dividing by the largest entry first keeps the norm from underflowing.
    x = x / x.abs().amax().clamp_min(1e-30)
    x = x / x.norm().clamp_min(1.0)
    for _ in range(_ROUNDS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x


class Muon(Optimizer):
    """Has two groups of parameters, `others` and then `hidden`, with one learning rate."""

    def __init__(
        self, others: Sequence[nn.Parameter], hidden: Sequence[nn.Parameter], lr: float
    ) -> None:
        groups = [{"params": others, "hidden": False}, {"params": hidden, "hidden": True}]
        super().__init__(groups, {"lr": lr, "betas": BETAS})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad(), without_autocast():
            for group in self.param_groups:
                weights = [weight for weight in group["params"] if weight.grad is not None]
                if group.get("hidden"):
                    self._muon(weights, min(group["lr"], _MOST_RATE))
                else:
                    self._adam(weights, group["lr"], group["betas"])
        return loss

    def _kept(self, name: str, weights: list[Tensor]) -> list[Tensor]:
        for weight in weights:
            if name not in self.state[weight]:
                start = torch.zeros(()) if name == "step" else torch.zeros_like(weight)
                self.state[weight][name] = start
        return [self.state[weight][name] for weight in weights]

    def _muon(self, weights: list[Tensor], lr: float) -> None:
        for weight, momentum in zip(weights, self._kept("momentum", weights)):
            assert weight.grad is not None
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            ahead = weight.grad.lerp(momentum, _MOMENTUM).flatten(1)
            direction = orthogonalised(ahead).reshape(weight.shape)
            widening = max(1, len(ahead) / ahead.shape[1]) ** 0.5
            weight.mul_(1 - lr * _DECAY).sub_(direction, alpha=lr * _STEP * widening)

    def _adam(self, weights: list[Tensor], lr: float, betas: tuple[float, float]) -> None:
        adam(
            weights,
            [weight.grad for weight in weights if weight.grad is not None],
            self._kept("exp_avg", weights),
            self._kept("exp_avg_sq", weights),
            [],
            self._kept("step", weights),
            foreach=True,
            amsgrad=False,
            beta1=betas[0],
            beta2=betas[1],
            lr=lr,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )
