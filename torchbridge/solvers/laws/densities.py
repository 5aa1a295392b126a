"""Closed-form densities of one time: sums of Gaussians that share their covariance."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.coupling import kernel
from torchbridge.linalg.blocks import apply, dense, eye, flat, total
from torchbridge.linalg.factors import is_singular, log_det, solve, tria

# Nodes resolve a Gaussian whose deviation is more than this share of their spacing.
RESOLVED = 0.6


class Density(NamedTuple):
    """A log-density at one time, with its cost and its resolution.

    `log` takes rows `(N, width)` and costs `terms` for each. No detail in a column is finer than
    its `blur`.
    """

    log: Callable[[Tensor], Tensor]
    terms: int
    blur: Tensor


def log_sums(a: Tensor, b: Tensor, log_weights: Tensor) -> Tensor:
    """Compute `kernel.log_sums`, with derivatives of any order if they are asked for."""
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in (a, b, log_weights))):
        return kernel.log_sums(a, b, log_weights)
    centre = b.detach().mean(0)
    a, b = a - centre, b - centre
    exponents = torch.addmm(log_weights - b.square().sum(-1) / 2, a, b.mT)
    return exponents.logsumexp(1) - a.square().sum(-1) / 2


def gaussians(means: Tensor, log_weights: Tensor, factor: Tensor, width: int) -> Density:
    """Return the density of the first `width` values of a Gaussian mixture of full states.

    The components have these `means`, and share a covariance whose factor has the blocks `factor`.
    """
    copies = means.shape[1] // factor.shape[-2]
    if width % copies:
        factor = dense(factor, copies)[None]
        copies = 1
    root = tria(factor[:, : width // copies])
    if is_singular(root).any():
        raise ValueError("There is no density at that time: the covariance is singular.")
    whitener = solve(root, eye(width // copies, root))
    centres = apply(whitener, means[:, :width])
    constant = total(log_det(root), copies) + width * math.log(2 * math.pi) / 2
    blur = flat(1 / whitener.norm(dim=-2)[..., None], copies)
    return Density(
        lambda x: log_sums(apply(whitener, x), centres, log_weights) - constant, len(means), blur
    )


def mixed(parts: Sequence[Density], log_weights: Sequence[float] | None = None) -> Density:
    """Return the sum of the parts, weighted by `exp(log_weights)` if those are given."""
    weighted = list(zip(parts, log_weights or [0.0] * len(parts)))
    return Density(
        lambda x: torch.stack([part.log(x) + weight for part, weight in weighted]).logsumexp(0),
        sum(part.terms for part in parts),
        torch.stack([part.blur for part in parts]).amin(0),
    )
