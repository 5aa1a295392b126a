"""Entropic couplings of Gaussians in closed form, for two snapshots or jointly for many.

Covariances are blocks `(c, k, k)`, one for each of a system's copies, or else one that spans them.
"""

from functools import partial

import torch
from torch import Tensor

from torchbridge.bridges import free_ends
from torchbridge.coupling.positions import PositionLaw
from torchbridge.linalg.blocks import affine, dense, join
from torchbridge.linalg.factors import psd_factor, solve, tria
from torchbridge.systems.linear import LinearSystem

TOLERANCE = 1e-6


def widened(blocks: Tensor, copies: int, apart: int) -> Tensor:
    """Return the blocks of a system's `copies` in the form of covariances with `apart` blocks."""
    return blocks if apart == copies else dense(blocks, copies)[..., None, :, :]


def couple(source: Tensor, end: Tensor, root: Tensor) -> tuple[Tensor, Tensor]:
    """Couple the centred `a = source e` and `y = root e'` for the cost `|a - end y|^2 / 2`.

    Returns `(regression, factor)`: given `a`, `y` has mean `regression a` and covariance
    `factor factor'`. With `M = source' end root`, the precision of `e'` given `a` is
    `(I + sqrt(I + 4 M' M)) / 2`.
    """
    M = source.mT @ end @ root
    if M.shape[-1] == 1:
        precision = (1 + (1 + 4 * M.square().sum(-2, keepdim=True)).sqrt()) / 2
        factor = root / precision.sqrt()
        return factor * (end * factor).mT, tria(factor)
    # The singular vectors are held fixed and the square root's derivative is written out, because
    # the gradient of an SVD is NaN at repeated values.
    _, values, directions = torch.linalg.svd(M.detach(), full_matrices=False)
    M = M @ directions.mT
    root = root @ directions.mT
    roots = (1 + 4 * values**2).sqrt()
    gram = M.mT @ M
    change = 2 * (gram - gram.detach()) / (roots[..., :, None] + roots[..., None, :])
    precision = torch.diag_embed((1 + roots) / 2) + change
    factor = solve(torch.linalg.cholesky(precision), root.mT).mT
    return factor @ (end @ factor).mT, tria(factor)


@torch.no_grad()
def lift_moments(
    law: PositionLaw, means: Tensor, roots: Tensor
) -> tuple[Tensor, Tensor, float, int]:
    """Lift the moments of Gaussian snapshots of positions to those of the full state.

    Returns means `(K, n)`, covariances `(K, c, k, k)`, the last sweep's change, and the number of
    sweeps made.

    This is the re-coupling of `recouple`, with each step in closed form.
    """
    count, apart, size, _ = roots.shape
    widen = partial(widened, copies=law.copies, apart=apart)
    joint = means.new_zeros(apart, count, size, count * size)
    joint[:, 0, :, :size] = roots[0]

    def redraw(j: int, source: Tensor, end: Tensor) -> Tensor:
        regression, factor = couple(source, end, roots[j])
        wider = torch.nn.functional.pad(joint, (0, size))
        wider[:, j] = torch.cat([regression @ source, factor], -1)
        return tria(wider.flatten(1, 2)).view_as(joint)

    for j in range(1, count):
        step = law.pairwise(j - 1)
        joint = redraw(j, widen(step.start) @ joint[:, j - 1], widen(step.end))
    redrawn = range(count) if law.constrained else range(0)
    others = [[widen(part) for part in law.given_others(j)[:2]] for j in redrawn]
    change = float(law.constrained)
    sweeps = 0
    while change > TOLERANCE / 1000 and sweeps < max(50, 10_000 // count):
        before = joint.flatten(1, 2)
        sweeps = sweeps + 1
        for j, (start, end) in enumerate(others):
            joint = redraw(j, start @ joint.flatten(1, 2), end)
        after = joint.flatten(1, 2)
        scale = before.norm(dim=-1, keepdim=True).clamp_min(1e-150)
        difference = after @ after.mT - before @ before.mT
        change = float((difference / scale.mT / scale).abs().max())

    noise = widen(law.hidden_factor)
    hidden = join([widen(law.hidden_gain) @ joint.flatten(1, 2), noise]).unflatten(1, (count, -1))
    seen = torch.nn.functional.pad(joint, (0, noise.shape[-1]))
    factors = torch.cat([seen, hidden], -2).movedim(1, 0)
    hidden_means = affine(law.hidden_shift, (law.hidden_gain, means.flatten())).view(count, -1)
    return torch.cat([means, hidden_means], -1), factors @ factors.mT, change, sweeps


@torch.no_grad()
def moments_from_noise(
    system: LinearSystem, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the full state's moments for a bridge from noise at time 0 to these positions at 1.

    The means have shape `(2, n)` and the covariances `(2, c, k, k)`.
    """
    kernel = system.current_flow()
    t0, t1 = kernel.time([0.0, 1.0])
    observed = len(mean) // system.copies

    def widen(blocks: Tensor) -> Tensor:
        return widened(blocks, system.copies, len(covariance)).to(mean)

    first = widen(torch.diag_embed(free_ends.start_spread(system)[..., 0]))
    whitened = free_ends.whitened(kernel, observed, t0, t1)
    last = free_ends.landing(kernel, observed, t0, t1)
    source = widen(whitened.start) @ first
    root = psd_factor(covariance, "The points' covariance")
    regression, factor = couple(source, widen(whitened.end), root)
    start, gain, free = map(widen, (last.start, last.end, last.factor))
    response = join([start @ first + gain @ regression @ source, gain @ factor, free])
    origin = mean.new_zeros(system.state_dim)
    means = torch.stack([origin, last.mean(origin, mean)])
    return means, torch.stack(torch.broadcast_tensors(first @ first, response @ response.mT))
