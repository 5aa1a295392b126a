"""Linearising a drift: regress it on the state over the moving population, cell by cell in time."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.dynamics import shooting
from torchbridge.dynamics.series import Series
from torchbridge.dynamics.shooting import Drift, Leg
from torchbridge.linalg.blocks import eye

# With more features than this, cells are twice as long, since each costs their cube.
_FINE_UP_TO = 20
_MOST_GAPS_BEYOND = 8


class DriftTable(NamedTuple):
    """A linear drift that is constant in each of `E` cells of time, in standard units.

    `A` is `(E, d, d)` and `offset` is `(E, d)`, between `E + 1` edges.
    """

    edges: Tensor
    A: Tensor
    offset: Tensor


def beyond(drift: Drift, series: Series) -> list[Leg]:
    """Carry the last snapshot on for as long again as the data lasts, or for a few gaps."""
    x = series.clouds[-1]
    legs = []
    last = series.times[-1]
    for gap in range(min(_MOST_GAPS_BEYOND, len(series.times) - 1)):
        times = shooting.grid(last + gap, last + gap + 1)
        paths = shooting.push(drift, x, times)
        legs.append(Leg(times, paths, 0 * x))
        x = paths[-1]
    return legs


def follow(drift: Drift, legs: Sequence[Leg]) -> DriftTable:
    dim = legs[0].paths.shape[-1]
    stride = 1 if dim <= _FINE_UP_TO else 2
    edges = [legs[0].times[:1]]
    slopes = []
    offsets = []
    for leg in legs:
        times = leg.times[::stride]
        paths = leg.paths[::stride]
        velocities = torch.stack(list(map(drift, times.tolist(), paths)))
        # The cubic through each cell's ends gives the states at its middle.
        middles = (paths[:-1] + paths[1:]) / 2 - velocities.diff(dim=0) * (times[1] - times[0]) / 8
        moving = torch.stack(list(map(drift, ((times[:-1] + times[1:]) / 2).tolist(), middles)))
        # Simpson's rule weighs the middle four times as much as each end.
        x = torch.cat([paths[:-1], *[middles] * 4, paths[1:]], 1)
        v = torch.cat([velocities[:-1], *[moving] * 4, velocities[1:]], 1)
        centre = x.mean(1, keepdim=True)
        mean = v.mean(1, keepdim=True)
        scatter = (x - centre).mT @ (x - centre)
        ridge = 1e-4 * scatter.diagonal(dim1=-2, dim2=-1).mean(-1)[:, None, None] + 1e-12
        A = torch.linalg.solve(scatter + ridge * eye(dim, x), (x - centre).mT @ (v - mean)).mT
        edges.append(times[1:])
        slopes.append(A)
        offsets.append((mean - centre @ A.mT)[:, 0])
    return DriftTable(torch.cat(edges), torch.cat(slopes), torch.cat(offsets))
