"""Transitions of constant systems, in square-root form.

Over a short step the factor of the Gramian is a QR of `sqrt(w_i) exp(A s_i) B` at Gauss-Legendre
nodes, and doubling reaches any length. Compare Stillfjord and Tronarp, arXiv 2310.13462.
"""

import math
import warnings
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg.blocks import constant, eye
from torchbridge.linalg.factors import tria
from torchbridge.linalg.steps import Step


@cache
def gauss_legendre(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


def rate(A: Tensor) -> float:
    """Return how fast any of the blocks `(*, k, k)` can act: the least norm in any units."""
    bound = A.detach().abs().reshape(-1, *A.shape[-2:]).amax(0)
    return float(np.abs(np.linalg.eigvals(_derivatives.values(bound))).max())


def constant_step(A: Tensor, B: Tensor, offset: Tensor | None, h: Tensor, speed: float) -> Step:
    """Return the transition over each duration in `h`, where `speed` is `rate(A)`."""
    doublings = torch.log2(2 * speed * h.detach()).ceil().clamp_min(0)
    step = _short_step(A, B, offset, h / 2**doublings)
    squarings = int(doublings.max()) if h.numel() else 0
    if squarings > 3 and A.shape[-1] > 1:
        longest = step.matrix.detach().reshape(-1, *A.shape)[h.argmax()]
        _check_squaring(longest, squarings)
    for done in range(squarings):
        step = step.then(step).where(doublings > done, step)
    return step


def _check_squaring(Phi: Tensor, squarings: int) -> None:
    """Warn if squaring `Phi` repeatedly would let rounding errors grow too much.

    The estimate carries errors of their size and of mixed sign through the squarings.
    """
    entries = torch.arange(1, Phi.shape[-1] ** 2 + 1).to(Phi)
    signs = entries.square().sin().sign().view(Phi.shape[-2:])
    error = 1e-16 * signs * Phi.abs()
    worst = Phi.new_zeros(())
    for _ in range(squarings):
        error = Phi @ error + error @ Phi + 1e-16 * signs * (Phi.abs() @ Phi.abs())
        Phi = Phi @ Phi
        worst = torch.fmax(worst, error.abs().max() / Phi.abs().max().clamp_min(1e-100))
    if 1e-9 < worst < math.inf:
        warnings.warn(
            "The interval is so long for this system's fastest time scale, or for its basis, that"
            f" results may have relative errors of {10 ** round(math.log10(worst)):.0e}. Shorten"
            " it, or write A in triangular form.",
            PrecisionWarning,
            stacklevel=2,
        )


def _short_step(A: Tensor, B: Tensor, offset: Tensor | None, h: Tensor) -> Step:
    """Return the transition over durations `h` that are short enough for a Taylor series."""
    size, inputs = B.shape[-2:]
    # The series outlasts twice the longest chain, so that derivatives in entries that are zero are
    # exact too.
    depth = min(size, 16)
    order = torch.arange(2 * depth + 16, dtype=A.dtype, device=A.device)
    count = max(depth + max(7, depth // 2 + 1), math.ceil(size / inputs))
    nodes, weights = map(partial(constant, A), gauss_legendre(count))
    longest = float(h.detach().max()) if h.numel() else 0.0
    unit = longest or 1.0

    powers = eye(size, A).expand_as(A)[None]
    leap = A * unit
    while len(powers) < len(order):
        powers = torch.cat([powers, powers[: len(order) - len(powers)] @ leap])
        leap = leap @ leap
    terms = powers / order.clamp_min(1).cumprod(0)[:, None, None, None]
    monomials = (h / unit)[..., None] ** order
    h = h[..., None, None, None]

    at_nodes = nodes ** order[:, None] * weights.sqrt()
    responses = ((terms @ B)[..., None] * at_nodes[:, None, None, None, :]).flatten(-2)
    factor = tria(torch.tensordot(monomials, responses, 1)) * h.sqrt()
    shift = None
    if offset is not None:
        shift = h * torch.tensordot(monomials / (order + 1), terms @ offset, 1)
    return Step(torch.tensordot(monomials, terms, 1), factor, shift)
