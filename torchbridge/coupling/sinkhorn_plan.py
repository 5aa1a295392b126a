"""Entropic optimal transport for the cost `|a - b|^2 / 2` with regularisation 1.

Whitened by a system's transition, that is the Schrödinger coupling for the system. The iteration is
Sinkhorn's, on a kernel with the potential absorbed, with the temperature lowered in stages and
Anderson acceleration under a safeguard. A problem too large for a stored kernel starts from subsets
instead of cooling, and most of its sweeps are of a sample of the kernel.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.coupling.corrections import iterate_by_samples
from torchbridge.coupling.iteration import Columns, iterate
from torchbridge.coupling.stored_kernel import StoredKernel
from torchbridge.coupling.subsets import extend, spread_subset
from torchbridge.coupling.sweeps import GibbsKernel
from torchbridge.coupling.tiled_kernel import TiledKernel

# Entries of a kernel that is kept, in float32. A larger one is recomputed on every sweep.
KEPT_UP_TO = 2**27
# The first temperature is this fraction of the typical difference between costs.
_START = 0.25
# A stage that took no more sweeps than this is followed by a longer drop.
_EASY = 10
_ROUGH = 0.03
# A warm start that has not converged in this many sweeps was no good one.
_WARM_SWEEPS = 150
# Nor is one with this error, where subsets give a start at little cost.
_WARM_ERROR = 0.7
# A problem too large to keep starts from one with this share of its pairs.
_SUBSET = 0.02


class Plan(NamedTuple):
    """Given `a_i`, the plan picks `j` in proportion to `exp(log_weights_j - |a_i - b_j|^2 / 2)`.

    The rows' marginal is exact, and `error` is the L1 error of the columns'.
    """

    log_weights: Tensor
    error: float
    iterations: int


@torch.no_grad()
def sinkhorn(
    a: Tensor,
    b: Tensor,
    mass_a: Tensor,
    mass_b: Tensor,
    tolerance: float,
    max_iterations: int,
    penalty: float = math.inf,
    start: Tensor | None = None,
) -> Plan:
    """Couple the float64 points `a` and `b`, whose positive masses each sum to 1.

    With a finite `penalty`, the marginal of `b` may depart from `mass_b` at that price for each nat
    of KL divergence. `start` holds the `log_weights` of a similar plan, and saves the cooling.
    """
    with torch.autocast(a.device.type, enabled=False):
        # Moving either set leaves the plan as it is, and centring keeps the exponents small.
        centre_a = mass_a @ a
        centre_b = mass_b @ b
        a, b = a - centre_a, b - centre_b
        check_spread(a, b)
        # The iteration amplifies rounding errors. Snapping the points to a grid far finer than the
        # tolerance gives the same plan, and so the same draws, for the same data in other units.
        grid = 2.0 ** math.floor(math.log2(tolerance / 64))
        near_a, near_b = ((x / grid).round() * grid for x in (a, b))
        columns = Columns(mass_b, penalty, b.square().sum(-1) / 2 + b @ (centre_b - centre_a))
        error = math.inf
        used = 0
        if start is not None:
            warm = ((start - columns.lean) / grid).round() * grid
            limit = min(_WARM_SWEEPS, max_iterations // 2)
            potential, error, used = _resume(
                _kernel(near_a, near_b), mass_a, columns, warm, tolerance, limit
            )
        if error > tolerance:
            potential, error, more = _solve(
                near_a, near_b, mass_a, columns, tolerance, max_iterations - used
            )
            used += more
        return Plan(potential + columns.lean, error, used)


def check_spread(a: Tensor, b: Tensor) -> None:
    if not all(x.abs().max() < 1e15 for x in (a, b)):
        raise ValueError(
            "The noise is too small beside the spread of the points to couple them; raise sigma."
        )


def _kernel(a: Tensor, b: Tensor) -> GibbsKernel:
    return StoredKernel(a, b) if len(a) * len(b) <= KEPT_UP_TO else TiledKernel(a, b)


def _resume(
    kernel: GibbsKernel,
    mass_a: Tensor,
    columns: Columns,
    start: Tensor,
    tolerance: float,
    budget: int,
) -> tuple[Tensor, float, int]:
    if isinstance(kernel, TiledKernel):
        return iterate_by_samples(
            kernel, mass_a, columns, start, tolerance, budget, hopeless=_WARM_ERROR
        )
    return iterate(kernel, mass_a, columns, start, 1.0, tolerance, budget)


def _solve(
    a: Tensor, b: Tensor, mass_a: Tensor, columns: Columns, tolerance: float, budget: int
) -> tuple[Tensor, float, int]:
    kernel = _kernel(a, b)
    if isinstance(kernel, TiledKernel):
        start = _from_subsets(a, b, mass_a, columns, budget)
        return iterate_by_samples(kernel, mass_a, columns, start, tolerance, budget)
    stage = partial(iterate, kernel, mass_a, columns)
    return cool(stage, a, b, mass_a, columns.mass, tolerance, budget)


def cool(
    stage: Callable[[Tensor, float, float, int], tuple[Tensor, float, int]],
    a: Tensor,
    b: Tensor,
    mass_a: Tensor,
    mass_b: Tensor,
    tolerance: float,
    budget: int,
) -> tuple[Tensor, float, int]:
    """Lower the temperature to 1 in stages, for the centred points `a` and `b`.

    `stage(potential, temperature, goal, budget)` iterates at one temperature. Like this function,
    it returns the potential, its error and the sweeps made.
    """
    spread_a, spread_b = (
        float(mass @ x.square().sum(-1)) for mass, x in ((mass_a, a), (mass_b, b))
    )
    typical_difference = math.sqrt(spread_a * spread_b / a.shape[1])
    temperature = 2.0 ** round(math.log2(max(1.0, typical_difference * _START)))
    potential = (
        temperature * mass_b.log()
        - math.sqrt(spread_a / (spread_b or 1.0)) * b.square().sum(-1) / 2
    )
    used = 0
    warmer: tuple[float, Tensor] | None = None
    while temperature > 1:
        # Errors that a warm stage leaves take far longer to remove in a cold one, so a long descent
        # is made with care.
        goal = max(tolerance, _ROUGH / temperature)
        solved, _, steps = stage(potential, temperature, goal, (budget - used) // 4)
        colder = max(1.0, temperature / (4 if steps <= _EASY else 2))
        if warmer is None:
            slope = mass_b.log()
        else:
            warmer_temperature, warmer_solved = warmer
            slope = (warmer_solved - solved) / (warmer_temperature - temperature)
        used += steps
        warmer = (temperature, solved)
        potential = solved + slope * (colder - temperature)
        temperature = colder
    potential, error, steps = stage(potential, 1.0, tolerance, budget - used)
    return potential, error, used + steps


def _from_subsets(a: Tensor, b: Tensor, mass_a: Tensor, columns: Columns, budget: int) -> Tensor:
    """Find a start for a problem too large to keep: solve on subsets, and extend to every `b`."""
    size = math.isqrt(min(KEPT_UP_TO // 4, math.ceil(_SUBSET * len(a) * len(b))))
    i, p = spread_subset(a, mass_a, size)
    j, q = spread_subset(b, columns.mass, size)
    potential = _solve(a[i], b[j], p, Columns(q, columns.penalty, columns.lean[j]), 0.01, budget)[0]
    return extend(a[i], p, b[j], potential, b, columns)
