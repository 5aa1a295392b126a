"""Transitions that are products over the axes, and the gaps between grids that they join."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge.coupling.product_grid import MOST_AXES, ProductGrid
from torchbridge.coupling.separable_kernel import SeparableKernel
from torchbridge.linalg.blocks import dense, flat
from torchbridge.solvers.laws.timeline import Timeline

# Up to this many pairs of points, the kernel is as quick when it is formed whole.
FEW_PAIRS = 2**20
# A smaller share of a matrix off its diagonal is a rounding error.
_ROUNDING = 1e-12


class AxisTransition(NamedTuple):
    """A transition in which `end * y - start * x - shift` is standard normal, axis by axis."""

    start: Tensor
    end: Tensor
    shift: Tensor

    def sources(self, axes: Sequence[Tensor]) -> list[Tensor]:
        return [axis * start + shift for axis, start, shift in zip(axes, self.start, self.shift)]

    def targets(self, axes: Sequence[Tensor]) -> list[Tensor]:
        return [axis * end for axis, end in zip(axes, self.end)]

    def whiten(self, x: ProductGrid, y: ProductGrid) -> tuple[ProductGrid, ProductGrid]:
        return x._replace(axes=self.sources(x.axes)), y._replace(axes=self.targets(y.axes))


def _is_diagonal(matrix: Tensor) -> bool:
    scale = matrix.diagonal().abs().sqrt()
    beside = matrix - matrix.diagonal().diag()
    return bool((beside.abs() <= _ROUNDING * scale.outer(scale)).all())


def by_axis(timeline: Timeline, s: Tensor, t: Tensor) -> AxisTransition | None:
    """Return the transition from `s` to `t`, or None unless it is a product over a few axes."""
    if timeline.dim > MOST_AXES or timeline.hides_states or timeline.noise:
        return None
    kernel = timeline.kernel
    whitened = kernel.whitened(s, t)
    # A whitened form is fixed only up to a rotation, which these products do not see.
    root = dense(whitened.end, kernel.copies)
    precision = root.mT @ root
    pull = root.mT @ dense(whitened.start, kernel.copies)
    if not (_is_diagonal(precision) and _is_diagonal(pull)):
        return None
    end = precision.diagonal().sqrt()
    shift = torch.zeros_like(end)
    if whitened.shift is not None:
        shift = flat(whitened.shift, kernel.copies) @ root / end
    return AxisTransition(pull.diagonal() / end, end, shift)


def whitened_grids(
    timeline: Timeline, j: int, x: Tensor, y: Tensor
) -> tuple[ProductGrid, ProductGrid] | None:
    """Return the whitened grids of the points at both ends of gap `j`, if sums over them gain.

    They do not on one axis, for few points, or without a product form.
    """
    if timeline.dim == 1 or len(x) * len(y) <= FEW_PAIRS:
        return None
    transition = by_axis(timeline, *timeline.knots[j : j + 2])
    if transition is None:
        return None
    grids = (ProductGrid.of(x), ProductGrid.of(y))
    return transition.whiten(*grids) if all(grid.is_compact() for grid in grids) else None


def log_sums(a: ProductGrid, b: ProductGrid, log_weights: Tensor) -> Tensor:
    """Return what `kernel.log_sums` does, for the points of two whitened grids."""
    return a.read(SeparableKernel(a.axes, b.axes).log_sums(b.table(log_weights)))


def is_quicker_to_draw(a: ProductGrid, b: ProductGrid) -> bool:
    """Return whether the tables that `draw` needs are small, as they are if `a` is on a grid."""
    tables = (math.prod(b.shape[:k] + a.shape[k:]) for k in range(1, len(a.axes)))
    # The plain draw works out one row for each distinct point.
    is_large = min(a.points, a.size) * b.points > 16 * FEW_PAIRS
    return is_large and max(tables) <= max(16 * FEW_PAIRS, 4 * b.size)


@torch.no_grad()
def draw(
    a: ProductGrid, b: ProductGrid, log_weights: Tensor, generator: Generator | None
) -> Tensor:
    """Return what `kernel.draw` does, for the points of two whitened grids."""
    nodes = SeparableKernel(a.axes, b.axes).draw(a.indices(), b.table(log_weights), generator)
    return b.table(torch.arange(b.points, device=log_weights.device), 0)[nodes]
