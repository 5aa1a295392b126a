"""Matching targets with no cache and no branch on a value, for `vmap`, the compiler and devices that run ahead.

That rules out the adaptive square-root arithmetic of `linalg`. These are the covariance forms, in float64, arranged so
that nothing is subtracted. They suit the small blocks of the named systems.

With `(F, P)` the transition into `t`, `(G, V)` the one out of it, `C` the rows that are pinned and `W = V + G P G'`,
the multiplier `m = C' inv(C W C') (x1 - C free end)` gives the mean `F x0 + P G' m` and the mean control `B' G' m`.
"""

import torch
from torch import Tensor

from torchbridge.linalg.blocks import column, eye, flat
from torchbridge.linalg.factors import solve, thin_qr
from torchbridge.systems.flow import Coefficients

LONGEST_CHAIN = 5
# Good for about a thousand of the system's fastest time scale in one interval.
_DOUBLINGS, _TERMS = 14, 6


def _transition(system: Coefficients, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The matrix, the integral of the matrix, and the covariance: a short series, then doubling."""
    A, B, _ = system
    h = h[..., None, None, None] / 2**_DOUBLINGS
    power, spread = eye(A.shape[-1], A) * h, B @ B.mT * h
    integral, covariance = power, spread
    for order in range(2, _TERMS + 2):
        power, spread = A @ power * (h / order), (A @ spread + spread @ A.mT) * (h / order)
        integral, covariance = integral + power, covariance + spread
    matrix = eye(A.shape[-1], A) + A @ integral
    for _ in range(_DOUBLINGS):
        integral, covariance = (
            integral + matrix @ integral,
            covariance + matrix @ covariance @ matrix.mT,
        )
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
    """States and controls for unit noise times `scale` `(c, 1, 1)`, after the time `gone` and with the time `left`."""
    seen = x1.shape[-1] // copies
    start, end, kick = (column(x.to(scale), copies) for x in (x0, x1, noise))
    (F, early, P), (G, late, V) = (
        _transition(system, h) for h in (gone.clamp_min(1e-24 * left), left)
    )
    free, G_seen, V_seen = F @ start, G[..., :seen, :], V[..., :seen, :seen]
    miss = end
    if system.offset is not None:
        free, miss = free + early @ system.offset, miss - late[..., :seen, :] @ system.offset
    whole = _whitener(V_seen + G_seen @ P @ G_seen.mT)
    pull = (whole @ G_seen).mT @ (whole @ (miss - G_seen @ free))
    # The precision is `ahead' ahead + inv(P)`. Reversing the coordinates makes its inverse's factor lower triangular.
    ahead, behind = _whitener(V_seen) @ G_seen, _whitener(P)
    root = thin_qr(torch.cat([ahead, behind], -2).flip(-1))[1].flip(-2, -1)
    wander = solve(root, kick)
    x, control = (
        free + P @ pull + scale * wander,
        system.B.mT @ (pull / scale - ahead.mT @ (ahead @ wander)),
    )
    return flat(x, copies).to(x0), flat(control, copies).to(x0)
