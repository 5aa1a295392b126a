"""Distances between point clouds `(N, *shape)` and between Gaussians. Each returns a float."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random, _transport
from torchbridge.data.clouds import cloud, masses
from torchbridge.linalg.factors import is_singular, log_det, psd_factor, solve, tria

__all__ = ["bures_wasserstein", "energy_distance", "gaussian_kl", "sliced_wasserstein", "w1", "w2"]

# Exact transport holds the whole cost matrix several times over.
_MOST_PAIRS = 4 * 10**8
_MOST_BY_DIFFERENCES = 16


def _clouds(
    x: Any, y: Any, x_weights: Any, y_weights: Any
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return both clouds in float64, and their masses.

    One shift moves both, so that distances do not cancel.
    """
    x = cloud(x, "x").detach().double().flatten(1)
    y = cloud(y, "y").detach().double().flatten(1)
    if x.shape[1] != y.shape[1]:
        raise ValueError(
            f"x and y must have the same number of features, but have {x.shape[1]} and"
            f" {y.shape[1]}."
        )
    return (
        x - x.mean(0),
        y.to(x) - x.mean(0),
        masses(x_weights, x, "of x"),
        masses(y_weights, x.new_empty(len(y)), "of y"),
    )


def _distances(x: Tensor, y: Tensor) -> Tensor:
    if x.shape[1] <= _MOST_BY_DIFFERENCES:
        return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")
    # Products are much quicker, and only the distances that they leave with few digits are taken
    # again.
    found = torch.cdist(x, y, compute_mode="use_mm_for_euclid_dist")
    sizes = x.norm(dim=1)[:, None] + y.norm(dim=1)
    for pairs in (found < 1e-3 * sizes).nonzero().split(max(1, 2**22 // x.shape[1])):
        found[pairs[:, 0], pairs[:, 1]] = (x[pairs[:, 0]] - y[pairs[:, 1]]).norm(dim=1)
    return found


def exact_plan(x: Any, y: Any, x_weights: Any, y_weights: Any, power: int) -> tuple[Tensor, float]:
    """Return the optimal plan for the cost `|x - y|^power`, and its cost."""
    x, y, p, q = _clouds(x, y, x_weights, y_weights)
    if len(x) * len(y) > _MOST_PAIRS:
        raise ValueError(
            f"Exact transport between {len(x)} and {len(y)} points is too large; subsample them."
        )
    cost = _distances(x, y).pow_(power).cpu()
    ceiling = float(cost.max())
    masses = (p.cpu(), q.cpu())
    # The solver's tolerance is relative to the largest cost, which a far outlier makes useless. So
    # costs that the plan does not use are cut down; a plan that is optimal for those and still
    # avoids them is optimal for the true ones.
    best = None
    while True:
        plan = _transport.plan(cost.clamp_max(ceiling).div_(ceiling or 1.0), *masses)
        used = plan > 1e-13 / len(x)
        total = float(plan[used] @ cost[used])
        if best is not None and total >= best[1]:
            return best
        best = (plan, total)
        lower = 1e3 * float(cost[used].max())
        if not 0 < lower < ceiling / 1e3:
            return best
        ceiling = lower


def w1(x: Any, y: Any, x_weights: Any = None, y_weights: Any = None) -> float:
    """Return the exact Wasserstein-1 distance, for the Euclidean metric."""
    return exact_plan(x, y, x_weights, y_weights, 1)[1]


def w2(x: Any, y: Any, x_weights: Any = None, y_weights: Any = None) -> float:
    """Return the exact Wasserstein-2 distance (not its square)."""
    return math.sqrt(exact_plan(x, y, x_weights, y_weights, 2)[1])


def sliced_wasserstein(
    x: Any,
    y: Any,
    x_weights: Any = None,
    y_weights: Any = None,
    *,
    projections: int = 256,
    generator: Generator | None = None,
) -> float:
    """Return the root mean square of the Wasserstein-2 distance along random directions."""
    import ot

    x, y, p, q = _clouds(x, y, x_weights, y_weights)
    count = _checks.count(projections, "projections")
    directions = _random.normal((x.shape[1], count), x, generator)
    directions = directions / directions.norm(dim=0)
    return math.sqrt(ot.wasserstein_1d(x @ directions, y @ directions, p, q, p=2).mean())


def energy_distance(x: Any, y: Any, x_weights: Any = None, y_weights: Any = None) -> float:
    """Return `2 E|x - y| - E|x - x'| - E|y - y'|` between the two empirical distributions."""
    x, y, p, q = _clouds(x, y, x_weights, y_weights)
    points = torch.cat([x, y])
    signs = torch.cat([p, -q])
    parts = (
        s @ _distances(block, points) @ signs
        for block, s in zip(points.split(512), signs.split(512))
    )
    return max(0.0, -float(sum(parts)))


def _gaussians(mean0: Any, cov0: Any, mean1: Any, cov1: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Check two Gaussians; return the gap between their means, and their covariance factors."""
    m0 = _checks.finite(mean0, "mean0")
    c0 = _checks.finite(cov0, "cov0")
    m1 = _checks.finite(mean1, "mean1")
    c1 = _checks.finite(cov1, "cov1")
    if m0.ndim != 1 or m1.shape != m0.shape or not c0.shape == c1.shape == (len(m0), len(m0)):
        raise ValueError("The means must have one shape (d,) and the covariances (d, d).")
    return (
        (m0.double() - m1.double()).detach(),
        psd_factor(c0.detach(), "cov0"),
        psd_factor(c1.detach(), "cov1"),
    )


def bures_wasserstein(mean0: Any, cov0: Any, mean1: Any, cov1: Any) -> float:
    """Return the Wasserstein-2 distance between two Gaussians (not its square)."""
    gap, first, second = _gaussians(mean0, cov0, mean1, cov1)
    U, _, Vh = torch.linalg.svd(second.mT @ first)
    return math.sqrt(gap.square().sum() + (first - second @ U @ Vh).square().sum())


def gaussian_kl(mean0: Any, cov0: Any, mean1: Any, cov1: Any) -> float:
    """Return `KL(N(mean0, cov0) || N(mean1, cov1))`. The second covariance must be nonsingular."""
    gap, first, second = _gaussians(mean0, cov0, mean1, cov1)
    first = tria(first)
    second = tria(second)
    if is_singular(second):
        raise ValueError("cov1 is singular, so the divergence is not defined.")
    squares = solve(second, torch.cat([first, gap[:, None]], 1)).square().sum()
    return float((squares - len(gap)) / 2 + log_det(second) - log_det(first))
