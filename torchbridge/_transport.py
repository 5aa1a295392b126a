"""Exact transport under a matrix of costs from 0 to 1, in float64 on the CPU.

A small problem in which no row is split goes to SciPy's assignment solver. The rest go to POT's network simplex, whose
tolerances are absolute, and whose import takes longer than hundreds of small problems.
"""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

# An assignment repeats each column as often as it is used, and its work is up to cubic in the rows.
_MOST_ROWS, _MOST_REPEATS = 640, 12
# With fewer rows, prices cost more than they save.
_LEAST_PRICED = 150
# Of Sinkhorn's iteration for the prices, as shares of the mean cost.
_TEMPERATURES, _SWEEPS = (0.05, 0.01, 0.003), 10


def assignment(cost: Tensor, quotas: Tensor) -> Tensor:
    """The cheapest column for each row, such that column `j` is used `quotas[j]` times, which is at least once."""
    masses = cost.new_ones(len(cost)), quotas.double()
    if not _is_small(cost):
        return _simplex(cost, *masses).argmax(1)
    columns = torch.repeat_interleave(quotas)
    return columns[
        torch.from_numpy(
            linear_sum_assignment(_priced(cost, *masses).mT[columns].numpy())[1]
        ).argsort()
    ]


def plan(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The cheapest plan between these masses, which each sum to 1."""
    for matrix, whole, shared in ((cost, rows, columns), (cost.mT, columns, rows)):
        if _is_small(matrix) and (quotas := _quotas(whole, shared)) is not None:
            found = torch.zeros_like(matrix).scatter_(
                1, assignment(matrix, quotas)[:, None], whole[:, None]
            )
            return found if matrix is cost else found.mT
    return _simplex(cost, rows, columns)


def _is_small(cost: Tensor) -> bool:
    return len(cost) <= min(_MOST_ROWS, _MOST_REPEATS * cost.shape[1])


def _quotas(rows: Tensor, columns: Tensor) -> Tensor | None:
    """How many rows each column takes, if the rows have one mass and every column takes a whole number of them."""
    quotas = (columns * len(rows)).round().clamp_min(1)
    whole = (rows == rows[0]).all() and ((columns * len(rows) / quotas - 1).abs() < 1e-14).all()
    return quotas.long() if whole else None


def _priced(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The costs less a price for each row and column, which changes no optimum.

    Rough dual potentials make most rows' cheapest column the right one, so the solver's searches are short.
    """
    cost = cost - cost.amin(1, keepdim=True)
    cost -= cost.amin(0)
    rows, columns = rows.float(), columns.float()
    for share in _TEMPERATURES if len(cost) >= _LEAST_PRICED else ():
        temperature = max(share * float(cost.mean()), 1e-30)
        kernel, scaling = (
            cost.float().div_(-temperature).clamp_min_(-40).exp2_(),
            torch.ones_like(columns),
        )
        for _ in range(_SWEEPS):
            scaling = (columns / kernel.mT.mv(rows / kernel.mv(scaling))).clamp(1e-9, 1e9)
        cost -= temperature * scaling.log2().double()
        cost -= cost.amin(1, keepdim=True)
    return cost


def _simplex(cost: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    import ot

    return torch.from_numpy(
        ot.emd(
            rows.numpy(), columns.numpy(), _priced(cost, rows, columns).numpy(), numItermax=10**9
        )
    )
