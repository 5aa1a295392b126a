"""The product grid that a set of points lies on, found from the points themselves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

MOST_AXES = 3
# Points are worth treating as a grid if they take one in this many of its nodes.
_SPARSEST = 64


class ProductGrid(NamedTuple):
    """Holds a grid's axes, and the `places` of some points among its nodes in row-major order.

    `places` is None if the points are all the nodes, in that order.
    """

    axes: Sequence[Tensor]
    places: Tensor | None = None

    @classmethod
    def of(cls, points: Tensor) -> "ProductGrid":
        """Return the smallest grid that holds the points `(N, d)`."""
        points = points.detach().double()
        axes = _axes_in_order(points)
        if axes is not None:
            return cls(axes)
        # NumPy sorts several times as quickly as torch.
        distinct = (np.unique(column) for column in points.cpu().numpy().T)
        return cls.on([torch.from_numpy(axis).to(points.device) for axis in distinct], points)

    @classmethod
    def on(cls, axes: Sequence[Tensor], points: Tensor) -> "ProductGrid":
        """Place points that are nodes of the grid with these increasing axes."""
        places = torch.zeros_like(points[:, 0], dtype=torch.long)
        for axis, column in zip(axes, points.mT.contiguous()):
            places = places * len(axis) + torch.searchsorted(axis, column)
        return cls(axes, places)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def size(self) -> int:
        """The number of nodes."""
        return math.prod(self.shape)

    @property
    def points(self) -> int:
        """The number of points."""
        return self.size if self.places is None else len(self.places)

    def indices(self) -> list[Tensor]:
        """Return each point's index along each axis."""
        places = self.places
        if places is None:
            places = torch.arange(self.size, device=self.axes[0].device)
        shape = self.shape
        return [places // math.prod(shape[k + 1 :]) % length for k, length in enumerate(shape)]

    def is_compact(self) -> bool:
        """Return whether the points are distinct, and take a fair share of the nodes."""
        if self.places is None:
            return True
        return self.size <= _SPARSEST * self.points and bool(self.places.bincount().max() == 1)

    def table(self, values: Tensor, empty: float = -math.inf) -> Tensor:
        """Lay out one value for each point on the grid. The other nodes get `empty`."""
        if self.places is not None:
            values = values.new_full((self.size,), empty).scatter_(0, self.places, values)
        return values.reshape(self.shape)

    def read(self, table: Tensor) -> Tensor:
        """Return the values of a table at the points."""
        return table.flatten() if self.places is None else table.flatten().gather(0, self.places)


def _axes_in_order(points: Tensor) -> list[Tensor] | None:
    """Return the axes, without sorting, if the points are a whole grid in row-major order."""
    axes: list[Tensor] = []
    stride = 1
    for column in reversed(points.unbind(1)):
        values = column[::stride]
        turns = (values.diff() <= 0).nonzero()
        length = int(turns[0]) + 1 if len(turns) else len(values)
        axes.insert(0, values[:length].clone())
        stride *= length
    if stride != len(points):
        return None
    for column, expected in zip(points.unbind(1), torch.meshgrid(*axes, indexing="ij")):
        if not torch.equal(column.view_as(expected), expected):
            return None
    return axes
