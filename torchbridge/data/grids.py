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
        below = torch.bucketize(x, axis[1:-1], right=True)
        fraction = (x - axis[below]) / (axis[below + 1] - axis[below])
        inside = inside * ((fraction - 0.5).abs() <= 1)
        corners.append([(below, 1 - fraction.clamp(0, 1)), (below + 1, fraction.clamp(0, 1))])
    cells = volumes(axes)
    mass = torch.zeros_like(cells)
    for corner in product(*corners):
        index, shares = zip(*corner)
        mass = mass.index_put(index, reduce(torch.mul, shares, inside), accumulate=True)
    return (mass / cells / len(points)).to(points.dtype)
