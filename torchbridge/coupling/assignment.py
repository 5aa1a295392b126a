"""Drawing from a plan so that every point is used exactly as often as its quota says."""

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.coupling.kernel import draw
from torchbridge.coupling.sinkhorn_plan import Plan, check_spread, sinkhorn

# Up to these sizes, exact transport is about as quick as Sinkhorn's iteration.
_MOST_ROWS, _MOST_ENTRIES = 2600, 10**6


def assign(
    a: Tensor, b: Tensor, quotas: Tensor, tolerance: float, max_iterations: int, generator: Generator | None
) -> tuple[Tensor, Plan]:
    """Give each `a_i` an index `j` drawn from the plan, such that `j` is used exactly `quotas[j]` times."""
    if len(a) <= _MOST_ROWS and len(a) * len(b) <= _MOST_ENTRIES:
        return _perturbed(a, b, quotas, generator), Plan(b[:0, 0], 0.0, 0)
    return _redrawn(a, b, quotas, tolerance, max_iterations, generator)


def _perturbed(a: Tensor, b: Tensor, quotas: Tensor, generator: Generator | None) -> Tensor:
    """The least cost plus Gumbel noise is a draw from the plan. Exact transport finds it under the quotas."""
    import ot

    used = quotas.nonzero()[:, 0]
    a, b = a - a.mean(0), b[used] - b[used].mean(0)
    check_spread(a, b)
    cost = _random.uniform((len(a), len(b)), a.device, generator).clamp_min_(1e-300).log_().neg_().log_()
    cost.addmm_(a, b.mT, alpha=-1).add_(b.square().sum(1) / 2)
    # The solver's tolerances are absolute, and it takes no negative cost.
    cost.sub_(cost.amin(1, keepdim=True)).div_(cost.max().clamp_min(1))
    rows, columns = torch.ones_like(a[:, 0]).cpu().numpy(), quotas[used].double().cpu().numpy()
    return used[torch.from_numpy(ot.emd(rows, columns, cost.cpu().numpy(), numItermax=10**9).argmax(1))]


def _redrawn(
    a: Tensor, b: Tensor, quotas: Tensor, tolerance: float, max_iterations: int, generator: Generator | None
) -> tuple[Tensor, Plan]:
    """Draws beyond a quota are made again from the plan between those left over and the places still free.

    The last few of those are poor matches, since nobody makes way for them.
    """
    chosen = torch.empty(len(a), dtype=torch.long, device=a.device)
    waiting, room, plans = _random.permutation(len(a), a.device, generator), quotas.clone(), list[Plan]()
    while len(waiting):
        free, even = room.nonzero()[:, 0], a.new_full((len(waiting),), 1 / len(waiting))
        goal = max(tolerance, 0.1) if plans else tolerance
        plans.append(sinkhorn(a[waiting], b[free], even, room[free].to(a) / len(waiting), goal, max_iterations))
        picks, order = free[draw(a[waiting], b[free], plans[-1].log_weights, generator)].sort(stable=True)
        fits = torch.arange(len(picks), device=a.device) - torch.searchsorted(picks, picks) < room[picks]
        chosen[waiting[order[fits]]] = picks[fits]
        room -= torch.bincount(picks[fits], minlength=len(room))
        waiting = waiting[order[~fits].sort().values]
    return chosen, plans[0]
