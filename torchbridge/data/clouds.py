"""Check one weighted cloud of points, and compute its moments."""

from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks, _devices


def cloud(points: Any, name: str) -> Tensor:
    """Check points, and return them as a tensor `(N, *shape)`."""
    x = _checks.finite(points, name)
    x = x if _devices.has_float64(x.device) else x.cpu()
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim == 0 or not x.numel():
        raise ValueError(
            f"{name} must have shape (N, d), or (N, *shape), and not be empty,"
            f" but its shape is {tuple(x.shape)}."
        )
    return x


def masses(weights: Any, x: Tensor, label: str) -> Tensor:
    """Check the weights of the points `x`, and normalise them in float64. None means equal."""
    if weights is None:
        mass = x.new_ones(len(x))
    else:
        mass = _checks.finite(weights, f"The array of weights {label}")
    if mass.shape != (len(x),):
        raise ValueError(
            f"The weights {label} must have shape ({len(x)},), but have {tuple(mass.shape)}."
        )
    if (mass < 0).any() or not mass.any():
        raise ValueError(f"The weights {label} must not be negative, nor all zero.")
    mass = mass.to(x.device, torch.float64)
    return mass / mass.sum()


def is_even(mass: Tensor) -> bool:
    return bool((mass == mass[0]).all())


def moments(x: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the unbiased covariance in float64. One point has zero covariance."""
    shifted = x.double() - x[0]
    centred = shifted - mass @ shifted
    freedom = 1 - mass.square().sum()
    mean = x[0] + mass @ shifted
    covariance = (centred.mT * mass) @ centred / freedom.clamp_min(1e-12)
    return mean, covariance
