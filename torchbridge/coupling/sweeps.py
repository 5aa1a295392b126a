"""The Gibbs kernel that Sinkhorn's iteration sweeps over, whether stored or recomputed."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchbridge.coupling.kernel import FLOOR

# Thinning may drop this share of the tolerance, as judged on this many rows.
_DROPPED = 0.02
_PROBED = 64
# How far the log-scalings may stray: all of them in a whole kernel and in a thinned one, and nearly
# all at the end.
LEEWAY = 20.0
_THIN_LEEWAY = 8.0
_FINAL_LEEWAY = 2.0
# Turns an exponent into one to base 2.
BITS = math.log2(math.e)
# Up to this size, float32 gives exponents to a hundredth, which is enough to steer by.
ROUGH = 1e5


class GibbsKernel(ABC):
    """The kernel `exp((a_i . b_j + potential_j) / temperature)`, with row maxima scaled to 1.

    Absorbing the potential keeps the entries that matter near 1, so float32 holds them at any
    temperature. At a low temperature nearly all the entries are negligible, and the kernel is
    thinned to the others.
    """

    def __init__(self, a: Tensor, b: Tensor) -> None:
        self.a = a
        self.b = b
        # How much deeper than it had to the thinning went. Half of that is further leeway.
        self.spare = math.inf
        self._reach = float(a.norm(dim=1).max() * b.norm(dim=1).max())

    @property
    def leeway(self) -> float:
        """How far the log-scalings may stray before the entries rounded off could matter."""
        return min(LEEWAY, _THIN_LEEWAY + self.spare / 2)

    def is_exact_for(self, log_scalings: Tensor, mass: Tensor, tolerance: float) -> bool:
        """Return whether a sweep with these log-scalings is as good as the whole kernel's.

        `mass` is the mass of the columns.
        """
        strayed = (log_scalings - mass @ log_scalings).abs() > _FINAL_LEEWAY + self.spare / 2
        return bool(mass @ strayed.to(mass) < tolerance / 10)

    def absorb(self, potential: Tensor, temperature: float, tolerance: float) -> None:
        size = (self._reach + float(potential.abs().max())) / temperature
        dtype = torch.float32 if 1e-7 * size < 2 * tolerance else torch.float64
        left = torch.nn.functional.pad(self.a, (0, 1), value=1.0) / temperature
        self._build(left.to(dtype), torch.cat([self.b, potential[:, None]], 1).to(dtype), tolerance)

    @abstractmethod
    def _build(self, left: Tensor, right: Tensor, tolerance: float) -> None:
        """Take `left @ right.mT` as the exponents."""

    @abstractmethod
    def sweep(self, mass: Tensor, scaling: Tensor) -> tuple[Tensor, Tensor]:
        """Scale the columns, and then give each row its `mass`.

        Returns the rows' sums before the rows are scaled, and the columns' sums after.
        """


def depth_that_counts(left: Tensor, right: Tensor, tolerance: float) -> tuple[int, list[float]]:
    """Return how far below its row's maximum an exponent still counts.

    The second value is the share of the entries within each depth.
    """
    probe = left[:: max(1, len(left) // _PROBED)] @ right.mT
    probe = probe.sub_(probe.amax(1, keepdim=True)).clamp_min_(FLOOR).float()
    shares = probe.softmax(1).flatten() / len(probe)
    depths = probe.neg_().long().flatten()
    beyond = depths.bincount(shares, 1 - int(FLOOR)).flip(0).cumsum(0).flip(0)
    within = (depths + 1).bincount(minlength=2 - int(FLOOR)).cumsum(0) / len(depths)
    return int((beyond > _DROPPED * tolerance).sum()), within.tolist()
