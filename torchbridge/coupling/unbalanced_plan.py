"""The plan of a population whose parts grow at different rates.

Every target has an ancestor, so their marginal is kept. A source may have more or fewer descendants
than expected, at a penalty on the KL divergence. This is semi-relaxed unbalanced transport.
"""

import torch
from torch import Tensor

from torchbridge import _random
from torchbridge.coupling.links import Link
from torchbridge.coupling.sinkhorn_plan import Plan, sinkhorn

_PROBED = 500
_PROBES = 4
# The penalty, as a multiple of the balanced plan's mean cost.
_STIFFNESS = 0.75


def strength(a: Tensor, b: Tensor, expected: Tensor, mass_b: Tensor) -> tuple[float, Tensor]:
    """Return a penalty on the scale of what balance would cost, and the mass's common displacement.

    That displacement is free, as it is for a balanced plan. Otherwise the leading edge of a cloud
    that merely moves would seem to grow.
    """
    generator = _random.seeded(0)

    def probe(points: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        index, counts = _random.resample(mass, _PROBED, generator).unique(return_counts=True)
        return points[index], counts.to(points) / _PROBED

    x, p = probe(a, expected)
    y, q = probe(b, mass_b)
    shift = q @ y - p @ x
    plan = sinkhorn(x + shift, y, p, q, 0.02, 300)
    conditional = Link(x + shift, y, p, plan.log_weights).conditional()
    moves = conditional * torch.cdist(x + shift, y).square() / 2
    # Rounded, so that a change of units cannot change it.
    penalty = float(f"{max(1.0, _STIFFNESS * float(p @ moves.sum(1))):.3g}")
    for _ in range(_PROBES):
        shift = q @ y - solve(x, y, p, q, penalty, shift, 0.02, 300)[0].log_mass().exp() @ x
    return penalty, shift


def solve(
    a: Tensor,
    b: Tensor,
    expected: Tensor,
    mass_b: Tensor,
    penalty: float,
    shift: Tensor,
    tolerance: float,
    limit: int,
) -> tuple[Link, Plan]:
    """Solve for the plan whose targets keep `mass_b`, and return it also as a link.

    `expected` is each source's share of the descendants before the targets are seen.
    """
    plan = sinkhorn(b, a + shift, mass_b, expected, tolerance, limit, penalty)
    return Link.of(b, a, mass_b.log(), plan.log_weights - a @ shift).turned(), plan
