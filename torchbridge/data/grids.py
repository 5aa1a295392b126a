"""Convert densities on rectangular grids to and from weighted points.

A node stands for the cell around it.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks, _limits


def axes(grid: Any, dim: int) -> list[Tensor]:
    """Return one increasing axis for each feature. A lone axis need not be in a list."""
    single = dim == 1 and _checks.as_tensor(grid, "grid").ndim == 1
    found = [
        _checks.grid(axis, "Each axis of the grid").double()
        for axis in ([grid] if single else grid)
    ]
    if len(found) != dim or min(map(len, found)) < 2:
        raise ValueError(f"grid must hold {dim} axes of two or more values, one for each feature.")
    size = reduce(float.__mul__, (float(len(axis)) for axis in found))
    _limits.check_values(2.0**dim * size, "The grid", "Coarsen it.")
    return found


def volumes(axes: Sequence[Tensor]) -> Tensor:
    """Return the volume of each node's cell.

    Cells meet half-way between nodes, and the outer ones reach as far outwards as inwards.
    """
    widths = torch.meshgrid(*(torch.gradient(axis)[0] for axis in axes), indexing="ij")
    return torch.stack(widths).prod(0)


def nodes(axes: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def binned(points: Tensor, axes: Sequence[Tensor]) -> Tensor:
    """Estimate the density of `points` `(N, d)` by linear binning.

    Each point is shared among its neighbouring nodes in proportion to nearness.
    """
    axes = [axis.to(points.device) for axis in axes]
    corners = []
    inside = torch.ones_like(points[:, 0], dtype=torch.float64)
    for x, axis in zip(points.double().mT.contiguous(), axes):
        below, fraction = _located(x, axis)
        inside = inside * ((fraction - 0.5).abs() <= 1)
        corners.append([(below, 1 - fraction.clamp(0, 1)), (below + 1, fraction.clamp(0, 1))])
    cells = volumes(axes)
    mass = torch.zeros_like(cells)
    for corner in product(*corners):
        index, shares = zip(*corner)
        mass = mass.index_put(index, reduce(torch.mul, shares, inside), accumulate=True)
    return (mass / cells / len(points)).to(points.dtype)


def coarsened(mass: Tensor, fine: Sequence[Tensor], axes: Sequence[Tensor]) -> Tensor:
    """Share the masses on a `fine` grid linearly among the nodes of a grid that spans it."""
    for k, (x, axis) in enumerate(zip(fine, axes)):
        below, fraction = _located(x, axis)
        lines = mass.movedim(k, -1)
        shared = lines.new_zeros(*lines.shape[:-1], len(axis))
        shared = shared.index_add(-1, below, lines * (1 - fraction))
        mass = shared.index_add(-1, below + 1, lines * fraction).movedim(-1, k)
    return mass


def regridded(mass: Tensor, own: Sequence[Tensor], axes: Sequence[Tensor]) -> Tensor:
    """Return the mean density in each cell of `axes`, of masses that fill the cells of `own`."""
    for k, (source, axis) in enumerate(zip(own, axes)):
        if torch.equal(source, axis):
            continue
        below, fraction = _located(_edges(axis), _edges(source))
        totals = torch.nn.functional.pad(mass.movedim(k, -1).cumsum(-1), (1, 0))
        at_edges = totals[..., below].lerp(totals[..., below + 1], fraction.clamp(0, 1))
        mass = at_edges.diff().clamp_min(0).movedim(-1, k)
    return mass / volumes(axes)


def _edges(axis: Tensor) -> Tensor:
    padded = torch.cat([2 * axis[:1] - axis[1:2], axis, 2 * axis[-1:] - axis[-2:-1]])
    return (padded[:-1] + padded[1:]) / 2


def _located(x: Tensor, axis: Tensor) -> tuple[Tensor, Tensor]:
    """Return the step of the axis that is nearest to each `x`, and how far along it that lies."""
    below = torch.bucketize(x, axis[1:-1], right=True)
    return below, (x - axis[below]) / (axis[below + 1] - axis[below])
