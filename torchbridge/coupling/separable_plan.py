"""The Sinkhorn plan between points on product grids.

A sweep over `n` nodes on each of `d` axes costs `n^(d + 1)`, in place of `n^(2d)`. The iteration is
on logarithms in float64, because a density's tails may be lighter than any float32.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchbridge.coupling.product_grid import ProductGrid
from torchbridge.coupling.separable_kernel import SeparableKernel
from torchbridge.coupling.sinkhorn_plan import Plan, check_spread, cool

_MEMORY = 8
# No extrapolation moves the logarithms by more than this, as a root mean square over the mass.
_LONGEST_LEAP = 5.0


class _Anderson:
    """Extrapolates a fixed-point iteration, and keeps its latest differences in place."""

    def __init__(self, mass: Tensor) -> None:
        self._metric = mass.sqrt()
        self._moves = mass.new_empty(_MEMORY, len(mass))
        self._changes = torch.empty_like(self._moves)
        self._gram = mass.new_zeros(_MEMORY, _MEMORY)
        self._last: tuple[Tensor, Tensor] | None = None
        self.steps = 0

    def retreat(self) -> Tensor:
        """Forget the differences, and return the last plain step."""
        assert self._last is not None
        self.steps = 0
        return self._last[0]

    def next(self, x: Tensor, residual: Tensor) -> Tensor:
        move = x + residual
        residual = residual * self._metric
        last = self._last
        self._last = (move, residual)
        if last is None:
            return move
        slot = self.steps % _MEMORY
        self.steps += 1
        held = min(self.steps, _MEMORY)
        torch.sub(move, last[0], out=self._moves[slot])
        torch.sub(residual, last[1], out=self._changes[slot])
        changes = self._changes[:held]
        self._gram[slot, :held] = self._gram[:held, slot] = changes @ changes[slot]
        gram = self._gram[:held, :held].clone()
        gram.diagonal().mul_(1 + 1e-6).add_(1e-300)
        leap = torch.linalg.solve(gram, changes @ residual) @ self._moves[:held]
        return move - leap * (_LONGEST_LEAP / (leap * self._metric).norm()).clamp_max(1)


def _iterate(
    a: ProductGrid,
    b: ProductGrid,
    mass_a: Tensor,
    mass_b: Tensor,
    g: Tensor,
    goal: float,
    budget: int,
) -> Plan:
    """Iterate from the log-weights `g`, and return the best plan that was met."""
    to_rows = SeparableKernel(a.axes, b.axes)
    to_columns = SeparableKernel(b.axes, a.axes)
    log_a = mass_a.log()
    log_b = mass_b.log()
    anderson = _Anderson(mass_b)
    best = g
    least = math.inf
    ceiling = math.inf
    steps = 0
    while steps < budget:
        steps += 1
        sums = a.read(to_rows.log_sums(b.table(g)))
        objective = float(mass_a @ sums - mass_b @ g)
        if anderson.steps and not objective <= ceiling + 1e-13 * (1 + abs(ceiling)):
            # A plain step always lowers the dual objective; the extrapolation did not.
            g = anderson.retreat()
            continue
        ceiling = objective
        columns = g + b.read(to_columns.log_sums(a.table(log_a - sums)))
        error = float((columns.exp() - mass_b).abs().sum())
        if error < least:
            best = g
            least = error
        if error <= goal:
            break
        g = anderson.next(g, log_b - columns)
    return Plan(best, least, steps)


def _points(grid: ProductGrid) -> Tensor:
    columns = torch.meshgrid(*grid.axes, indexing="ij")
    return torch.stack([grid.read(column) for column in columns]).mT


def _moved(grid: ProductGrid, centre: Sequence[Tensor], scale: float) -> ProductGrid:
    return grid._replace(axes=[(axis - mean) / scale for axis, mean in zip(grid.axes, centre)])


@torch.no_grad()
def separable_sinkhorn(
    a: ProductGrid,
    b: ProductGrid,
    mass_a: Tensor,
    mass_b: Tensor,
    tolerance: float,
    max_iterations: int,
) -> Plan:
    """Return what `sinkhorn` does for the distinct points of two grids, with whitened axes."""
    x = _points(a)
    y = _points(b)
    centre_a = mass_a @ x
    centre_b = mass_b @ y
    x = x - centre_a
    y = y - centre_b
    check_spread(x, y)
    squares = y.square().sum(-1) / 2

    def stage(potential: Tensor, temperature: float, goal: float, budget: int) -> Plan:
        rows = _moved(a, centre_a.unbind(), math.sqrt(temperature))
        columns = _moved(b, centre_b.unbind(), math.sqrt(temperature))
        start = (potential + squares) / temperature
        plan = _iterate(rows, columns, mass_a, mass_b, start, goal, budget)
        return plan._replace(log_weights=plan.log_weights * temperature - squares)

    potential, error, used = cool(stage, x, y, mass_a, mass_b, tolerance, max_iterations)
    return Plan(potential + squares + y @ (centre_b - centre_a), error, used)
