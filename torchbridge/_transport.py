"""Exact transport under a matrix of costs from 0 to 1, in float64 on the CPU.

A small problem in which no row is split goes to SciPy's assignment solver. The rest go to POT's
network simplex, whose tolerances are absolute, and whose import takes longer than hundreds of small
problems.
"""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

# An assignment repeats each column as often as it is used, and its work is up to cubic in the rows.
_MOST_ROWS = 640
_MOST_REPEATS = 12
# With fewer rows, prices cost more than they save.
_LEAST_PRICED = 150
# Sinkhorn's iteration finds the prices, at temperatures that are shares of the mean cost.
_TEMPERATURES = (0.05, 0.01, 0.003)
_SWEEPS = 10


def assignment(cost: Tensor, quotas: Tensor) -> Tensor:
    """Return the cheapest column for each row, such that column `j` is used `quotas[j]` times.

    Every quota is at least one.
    """
    masses = cost.new_ones(len(cost)), quotas.double()
    if not _is_small(cost):
        return _simplex(cost, *masses).argmax(1)
    columns = torch.repeat_interleave(quotas)
    repeated = _priced(cost, *masses).mT[columns]
    _, rows = linear_sum_assignment(repeated.numpy())
    return columns[torch.from_numpy(rows).argsort()]


def plan(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the cheapest plan between these masses, which each sum to 1."""
    found = _plan_by_assignment(cost, rows, columns)
    if found is not None:
        return found
    found = _plan_by_assignment(cost.mT, columns, rows)
    if found is not None:
        return found.mT
    return _simplex(cost, rows, columns)


def _plan_by_assignment(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor | None:
    """Return the cheapest plan if the problem is small and splits no row, and None otherwise."""
    if not _is_small(cost):
        return None
    quotas = _quotas(rows, columns)
    if quotas is None:
        return None
    chosen = assignment(cost, quotas)
    return torch.zeros_like(cost).scatter_(1, chosen[:, None], rows[:, None])


def _is_small(cost: Tensor) -> bool:
    return len(cost) <= min(_MOST_ROWS, _MOST_REPEATS * cost.shape[1])


def _quotas(rows: Tensor, columns: Tensor) -> Tensor | None:
    """Return how many rows each column takes, or None if rows would have to be split.

    The rows must have one mass, and every column must take a whole number of them.
    """
    quotas = (columns * len(rows)).round().clamp_min(1)
    whole = (rows == rows[0]).all() and ((columns * len(rows) / quotas - 1).abs() < 1e-14).all()
    return quotas.long() if whole else None


def _priced(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the costs less a price for each row and column, which changes no optimum.

    Rough dual potentials make most rows' cheapest column the right one, so the solver's searches
    are short.
    """
    cost = cost - cost.amin(1, keepdim=True)
    cost -= cost.amin(0)
    rows = rows.float()
    columns = columns.float()
    if len(cost) < _LEAST_PRICED:
        return cost
    for share in _TEMPERATURES:
        temperature = max(share * float(cost.mean()), 1e-30)
        kernel = cost.float().div_(-temperature).clamp_min_(-40).exp2_()
        scaling = torch.ones_like(columns)
        for _ in range(_SWEEPS):
            scaling = (columns / kernel.mT.mv(rows / kernel.mv(scaling))).clamp(1e-9, 1e9)
        cost -= temperature * scaling.log2().double()
        cost -= cost.amin(1, keepdim=True)
    return cost


def _simplex(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    import ot

    priced = _priced(cost, rows, columns)
    found = ot.emd(rows.numpy(), columns.numpy(), priced.numpy(), numItermax=10**9)
    return torch.from_numpy(found)
