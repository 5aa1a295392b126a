"""Entropic couplings of Gaussians in closed form, for two snapshots or jointly for many."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbridge.bridges import free_ends
from torchbridge.coupling.positions import PositionLaw
from torchbridge.linalg.blocks import affine, dense, flat
from torchbridge.linalg.factors import psd_factor, solve, tria
from torchbridge.systems.linear import LinearSystem

TOLERANCE = 1e-6


def couple(source: Tensor, end: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Couple the centred `a = source e` and `y = root e'` for the cost `|a - end y|^2 / 2`.

    Returns `(regression, factor)`: given `a`, `y` has mean `regression a` and covariance
    `factor factor'`. With `M = source' end root`, the precision of `e'` given `a` is
    `(I + sqrt(I + 4 M' M)) / 2`.
    """
    M = source.mT @ end @ root
    # The singular vectors are held fixed and the square root's derivative is written out, because
    # the gradient of an SVD is NaN at repeated values.
    _, values, directions = torch.linalg.svd(M.detach(), full_matrices=False)
    M = M @ directions.mT
    root = root @ directions.mT
    roots = (1 + 4 * values**2).sqrt()
    gram = M.mT @ M
    precision = torch.diag((1 + roots) / 2) + 2 * (gram - gram.detach()) / (roots[:, None] + roots)
    factor = solve(torch.linalg.cholesky(precision), root.mT).mT
    return factor @ (end @ factor).mT, tria(factor)


@torch.no_grad()
def lift_moments(
    law: PositionLaw, means: Tensor, roots: Sequence[Tensor]
) -> tuple[Tensor, Tensor, float, int]:
    """Lift the moments of Gaussian snapshots of positions to those of the full state.

    Returns means `(K, n)`, covariances `(K, n, n)`, the last sweep's change, and the number of
    sweeps made.

    This is the re-coupling of `recouple`, with each step in closed form.
    """
    count = law.count
    dim = law.dim
    copies = law.copies
    joint = means.new_zeros(count, dim, count * dim)
    joint[0, :, :dim] = roots[0]

    def redraw(j: int, source: Tensor, end: Tensor) -> Tensor:
        regression, factor = couple(source, end, roots[j])
        wider = torch.nn.functional.pad(joint, (0, dim))
        wider[j] = torch.cat([regression @ source, factor], -1)
        return tria(wider.flatten(0, 1)).view_as(joint)

    for j in range(1, count):
        step = law.pairwise(j - 1)
        joint = redraw(j, dense(step.start, copies) @ joint[j - 1], dense(step.end, copies))
    redrawn = range(count) if law.constrained else range(0)
    others = [[dense(part, copies) for part in law.given_others(j)[:2]] for j in redrawn]
    change = float(law.constrained)
    sweeps = 0
    while change > TOLERANCE / 1000 and sweeps < max(50, 10_000 // count):
        before = joint.flatten(0, 1)
        sweeps = sweeps + 1
        for j, (start, end) in enumerate(others):
            joint = redraw(j, start @ joint.flatten(0, 1), end)
        after = joint.flatten(0, 1)
        scale = before.norm(dim=1).clamp_min(1e-150)
        difference = after @ after.mT - before @ before.mT
        change = float((difference / scale / scale[:, None]).abs().max())

    gain = dense(law.hidden_gain, copies)
    noise = dense(law.hidden_factor, copies)
    hidden = torch.cat([gain @ joint.flatten(0, 1), noise], -1).unflatten(0, (count, -1))
    factors = torch.cat([torch.nn.functional.pad(joint, (0, len(noise))), hidden], 1)
    hidden_means = affine(law.hidden_shift, (law.hidden_gain, means.flatten())).view(count, -1)
    return torch.cat([means, hidden_means], -1), factors @ factors.mT, change, sweeps


@torch.no_grad()
def moments_from_noise(
    system: LinearSystem, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the full state's moments for a bridge from noise at time 0 to these positions at 1.

    The means have shape `(2, n)` and the covariances `(2, n, n)`.
    """
    kernel = system.current_flow()
    copies = system.copies
    t0, t1 = kernel.time([0.0, 1.0])
    observed = len(mean) // copies
    first = flat(free_ends.start_spread(system), copies).diag().to(mean)
    whitened = free_ends.whitened(kernel, observed, t0, t1)
    last = free_ends.landing(kernel, observed, t0, t1)
    source = dense(whitened.start, copies).to(mean) @ first
    end = dense(whitened.end, copies).to(mean)
    regression, factor = couple(source, end, psd_factor(covariance, "The points' covariance"))
    start, gain, free = (
        dense(part, copies).to(mean) for part in (last.start, last.end, last.factor)
    )
    response = torch.cat([start @ first + gain @ regression @ source, gain @ factor, free], -1)
    origin = torch.zeros_like(first[0])
    means = torch.stack([origin, last.mean(origin, mean)])
    covariances = torch.stack([first @ first, response @ response.mT])
    return means, covariances
