"""Drawing from a plan so that every point is used exactly as often as its quota says."""

import torch
from torch import Generator, Tensor

from torchbridge import _random, _transport
from torchbridge.coupling.kernel import draw
from torchbridge.coupling.sinkhorn_plan import Plan, check_spread, sinkhorn

# Up to these sizes, exact transport is about as quick as Sinkhorn's iteration.
_MOST_ROWS = 2600
_MOST_ENTRIES = 10**6
_FEW_LEFT = 600


def assign(
    a: Tensor,
    b: Tensor,
    quotas: Tensor,
    tolerance: float,
    max_iterations: int,
    generator: Generator | None,
    like: Plan | None = None,
) -> tuple[Tensor, Plan]:
    """Draw from the plan an index `j` for each `a_i`, using `j` exactly `quotas[j]` times.

    `like` is the plan of a similar call with the same `b` and `quotas`. In a large problem, draws
    beyond a quota are made again among those left over and the places still free. Some are poor
    matches, since nobody makes way.
    """
    if len(a) <= _MOST_ROWS and len(a) * len(b) <= _MOST_ENTRIES:
        return _perturbed(a, b, quotas, generator), Plan(b[:0, 0], 0.0, 0)
    chosen = torch.empty(len(a), dtype=torch.long, device=a.device)
    waiting = _random.permutation(len(a), a.device, generator)
    room = quotas.clone()
    plans: list[Plan] = []
    while not plans or len(waiting) > _FEW_LEFT:
        free = room.nonzero()[:, 0]
        even = a.new_full((len(waiting),), 1 / len(waiting))
        if plans:
            goal = max(tolerance, 0.1)
            start = None
        else:
            goal = tolerance
            start = None if like is None else like.log_weights
        free_mass = room[free].to(a) / len(waiting)
        plan = sinkhorn(a[waiting], b[free], even, free_mass, goal, max_iterations, start=start)
        plans.append(plan)
        drawn = draw(a[waiting], b[free], plan.log_weights, generator)
        picks, order = free[drawn].sort(stable=True)
        place_in_queue = torch.arange(len(picks), device=a.device) - torch.searchsorted(
            picks, picks
        )
        fits = place_in_queue < room[picks]
        chosen[waiting[order[fits]]] = picks[fits]
        room -= torch.bincount(picks[fits], minlength=len(room))
        waiting = waiting[order[~fits].sort().values]
    if len(waiting):
        chosen[waiting] = _perturbed(a[waiting], b, room, generator)
    return chosen, plans[0]


def _perturbed(a: Tensor, b: Tensor, quotas: Tensor, generator: Generator | None) -> Tensor:
    """Draw from the plan under the quotas, by the Gumbel-max trick.

    The least cost plus Gumbel noise is a draw from the plan, and exact transport finds it under the
    quotas.
    """
    used = quotas.nonzero()[:, 0]
    a = a - a.mean(0)
    b = b[used] - b[used].mean(0)
    check_spread(a, b)
    uniform = _random.uniform((len(a), len(b)), a.device, generator)
    cost = uniform.clamp_min_(1e-300).log_().neg_().log_()
    cost.addmm_(a, b.mT, alpha=-1).add_(b.square().sum(1) / 2)
    # The solver's tolerances are absolute, and it takes no negative cost.
    cost.sub_(cost.amin(1, keepdim=True)).div_(cost.max().clamp_min(1))
    return used[_transport.assignment(cost.cpu(), quotas[used].cpu())]
