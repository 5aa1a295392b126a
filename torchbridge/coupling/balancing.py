"""Scaling the rows and columns of a dense plan until it has given marginals."""

import torch
from torch import Tensor

TOLERANCE = 1e-3
_TINY = 1e-300
_ROUNDS = 50
_ROUNDS_IN_A_STAGE = 400
# At the first, even entries that have underflowed are within reach of a few rounds.
_TEMPERATURES = [2.0**power for power in range(7, -1, -1)]


def miss(sums: Tensor, wanted: Tensor) -> float:
    """Return the L1 error of a marginal."""
    return float((sums - wanted).abs().sum())


def _scalings(
    plan: Tensor, rows: Tensor, columns: Tensor, rounds: int, goal: float
) -> tuple[Tensor, Tensor]:
    """Return scaling factors for the rows and the columns, under which the columns are exact."""
    right = torch.ones_like(columns)
    sums = plan.sum(1)
    for _ in range(rounds):
        left = rows / sums.clamp_min(_TINY)
        right = columns / (left @ plan).clamp_min(_TINY)
        sums = plan @ right
        if miss(left * sums, rows) <= goal:
            break
    return left, right


def _fit_rows(plan: Tensor, rows: Tensor) -> Tensor:
    return plan.mul_((rows / plan.sum(1).clamp_min(_TINY))[:, None])


def _cooled(plan: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Balance the plan by annealing, starting from a flattened copy of it.

    Plain scaling takes thousands of rounds to move mass between far clusters.
    """
    logs = plan.clamp_min_(_TINY).log_()
    for temperature in _TEMPERATURES:
        kernel = logs.sub_(logs.amax(1, keepdim=True)).div(temperature).exp_()
        left, right = _scalings(kernel, rows, columns, _ROUNDS_IN_A_STAGE, TOLERANCE / 4)
        logs += temperature * right.clamp_min(_TINY).log()
    return _fit_rows(kernel.mul_(right).mul_(left[:, None]), rows)


def balanced(plan: Tensor, rows: Tensor, columns: Tensor, free_rows: bool) -> Tensor:
    """Return the plan scaled to these marginals. The argument `plan` may be overwritten.

    With `free_rows`, the rows give way where meeting both would take mass to where the plan sends
    none.
    """
    left, right = _scalings(plan, rows, columns, _ROUNDS, 0.0)
    scaled = _fit_rows(plan * right, rows)
    if miss(scaled.sum(0), columns) <= TOLERANCE:
        return scaled
    del scaled
    if free_rows:
        return plan.mul_(right).mul_(left[:, None])
    return _cooled(plan, rows, columns)
