"""One joint coupling of many snapshots of positions, for a system with hidden state.

Paths start from pairwise couplings. Then each snapshot in turn is re-drawn from the Sinkhorn plan
between its points and the paths' laws there given their other positions. Each such step maximises
the entropic objective over one snapshot's coupling to the rest, and uses every point as often as
its weight says.
"""

from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._progress import track
from torchbridge.coupling.assignment import assign
from torchbridge.coupling.positions import PositionLaw
from torchbridge.coupling.sinkhorn_plan import Plan
from torchbridge.linalg.blocks import apply

# The quotas, not the plan, make the marginals exact, so a rough plan is enough.
TOLERANCE = 0.02


def default_paths(sizes: Sequence[int], states: int) -> int:
    """Return a number of paths that is a whole multiple of the largest snapshot's size.

    It is at least a few thousand, unless the states are very wide.
    """
    return max(sizes) * -(-min(2000, 10**6 // states + 1) // max(sizes))


def default_sweeps(sizes: Sequence[int], paths: int) -> int:
    """Return the number of sweeps: three, or up to twenty where they are cheap."""
    return max(3, min(20, int(6e7 / (paths * sum(sizes) + 3e5 * len(sizes)))))


def paths_for_a_blend(sizes: Sequence[int], states: int) -> int:
    """Return four paths for each point of the largest snapshot, and at least a few hundred.

    The result is never more than `default_paths`.
    """
    return min(default_paths(sizes, states), max(sizes) * max(4, 400 // max(sizes)))


def sweeps_for_a_blend(sizes: Sequence[int], paths: int) -> int:
    """Return the number of sweeps for a blend: two, or up to four where they are cheap.

    With noise on the positions, the first sweep does most of the work.
    """
    return max(2, default_sweeps(sizes, paths) // 5)


@torch.no_grad()
def recouple(
    law: PositionLaw,
    points: Sequence[Tensor],
    weights: Sequence[Tensor],
    paths: int,
    sweeps: int,
    max_iterations: int,
    generator: Generator | None,
    progress: bool = False,
) -> tuple[Tensor, list[Tensor], list[Plan]]:
    """Couple the float64 `points` of all the snapshots jointly.

    Returns the full states `(K, paths, n)`, the points on each path, and each snapshot's last plan.
    """
    picks = [_random.resample(mass, paths, generator) for mass in weights]
    quotas = [torch.bincount(pick, minlength=len(cloud)) for pick, cloud in zip(picks, points)]
    positions = torch.stack([cloud[pick] for cloud, pick in zip(points, picks)], 1)
    first = [(j, True) for j in range(1, law.count)]
    later = [(j, False) for _ in range(sweeps if law.constrained else 0) for j in range(law.count)]
    plans: dict[int, Plan] = {}
    redrawn: set[int] = set()
    for j, pairwise in track(first + later, "Coupling snapshots", progress):
        if pairwise:
            whitened = law.pairwise(j - 1)
            source = whitened.source(positions[:, j - 1])
        else:
            whitened = law.given_others(j)
            source = whitened.source(positions.flatten(1))
        target = apply(whitened.end, points[j])
        like = plans.get(j) if j in redrawn else None
        picks[j], plans[j] = assign(
            source, target, quotas[j], TOLERANCE, max_iterations, generator, like
        )
        if not pairwise:
            redrawn.add(j)
        positions[:, j] = points[j][picks[j]]
    return law.complete(positions.flatten(1), generator), picks, [plans[j] for j in sorted(plans)]
