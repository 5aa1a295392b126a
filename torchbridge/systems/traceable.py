"""Matching targets for `vmap`, the compiler and devices that run ahead.

They use no cache and never branch on a value. That rules out the adaptive square-root arithmetic of
`linalg`. These are the covariance forms, in float64, arranged so that nothing is subtracted. They
suit the small blocks of the named systems.

With `(F, P)` the transition into `t`, `(G, V)` the one out of it, `C` the rows that are pinned and
`W = V + G P G'`, the multiplier `m = C' inv(C W C') (x1 - C free end)` gives the mean
`F x0 + P G' m` and the mean control `B' G' m`.
"""

import torch
from torch import Tensor

from torchbridge.linalg.blocks import column, eye, flat
from torchbridge.linalg.factors import solve, thin_qr
from torchbridge.systems.scalar import traceable_targets
from torchbridge.systems.transition_kernel import Coefficients

LONGEST_CHAIN = 5
# These suffice for about a thousand of the system's fastest time scale in one interval.
_DOUBLINGS = 14
_TERMS = 6


def _transition(system: Coefficients, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the transition matrix, its integral and the covariance, by a series and doubling."""
    A, B, _ = system
    h = h[..., None, None, None] / 2**_DOUBLINGS
    power = eye(A.shape[-1], A) * h
    spread = B @ B.mT * h
    integral = power
    covariance = spread
    for order in range(2, _TERMS + 2):
        power = A @ power * (h / order)
        spread = (A @ spread + spread @ A.mT) * (h / order)
        integral = integral + power
        covariance = covariance + spread
    matrix = eye(A.shape[-1], A) + A @ integral
    for _ in range(_DOUBLINGS):
        integral = integral + matrix @ integral
        covariance = covariance + matrix @ covariance @ matrix.mT
        matrix = matrix @ matrix
    return matrix, integral, covariance


def _whitener(covariance: Tensor) -> Tensor:
    return solve(torch.linalg.cholesky_ex(covariance).L, eye(covariance.shape[-1], covariance))


def targets(
    system: Coefficients,
    scale: Tensor,
    gone: Tensor,
    left: Tensor,
    x0: Tensor,
    x1: Tensor,
    noise: Tensor,
    copies: int,
) -> tuple[Tensor, Tensor]:
    """Return states and controls after the time `gone` and with the time `left`.

    The system has unit noise, which `scale` `(c, 1, 1)` multiplies.
    """
    if system.A.shape[-1] == 1:
        return traceable_targets(system, scale, gone, left, x0, x1, noise)
    seen = x1.shape[-1] // copies
    start, end, kick = (column(x.to(scale), copies) for x in (x0, x1, noise))
    F, early, P = _transition(system, gone.clamp_min(1e-24 * left))
    G, late, V = _transition(system, left)
    free = F @ start
    G_seen = G[..., :seen, :]
    V_seen = V[..., :seen, :seen]
    miss = end
    if system.offset is not None:
        free = free + early @ system.offset
        miss = miss - late[..., :seen, :] @ system.offset
    whole = _whitener(V_seen + G_seen @ P @ G_seen.mT)
    pull = (whole @ G_seen).mT @ (whole @ (miss - G_seen @ free))
    # The precision is `ahead' ahead + inv(P)`. Reversing the coordinates makes its inverse's factor
    # lower triangular.
    ahead = _whitener(V_seen) @ G_seen
    behind = _whitener(P)
    root = thin_qr(torch.cat([ahead, behind], -2).flip(-1))[1].flip(-2, -1)
    wander = solve(root, kick)
    x = free + P @ pull + scale * wander
    control = system.B.mT @ (pull / scale - ahead.mT @ (ahead @ wander))
    return flat(x, copies).to(x0), flat(control, copies).to(x0)
