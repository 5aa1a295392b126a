"""Where the snapshots have been, and how far beyond that the tests of a forecast went.

Everything here is in standard units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.dynamics.series import Series

_MOST_POINTS = 4000
_CHUNK = 1000
# Distances are summed up by this quantile, and may be exceeded by this factor.
_NEARLY_ALL = 0.95
_SLACK = 1.5


def nearest(x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `x`, return the distance to the nearest of the `points`, and its index."""
    distances, places = zip(
        *(torch.cdist(part, points).min(1) for part in x.detach().split(_CHUNK))
    )
    return torch.cat(distances), torch.cat(places)


def _pooled(clouds: Sequence[Tensor]) -> Tensor:
    """Pool the whole last cloud, where forecasts start, with an affordable part of the others."""
    return torch.cat([*(x[: max(1, _MOST_POINTS // len(clouds))] for x in clouds[:-1]), clouds[-1]])


class Region(NamedTuple):
    """The `points` of the snapshots, with the distances from them that a forecast may go.

    Nearly all points of the last snapshot have another within `spacing`.

    In the boldest test, nearly all of the hidden snapshot lay within `reach` of the earlier ones,
    per unit of time.
    """

    points: Tensor
    spacing: float
    reach: float

    @classmethod
    def of(cls, series: Series, hidden: Sequence[int]) -> "Region":
        times, clouds, _ = series
        last = clouds[-1].unique(dim=0)
        spacing = torch.cdist(last, last).kthvalue(min(2, len(last))).values.quantile(_NEARLY_ALL)
        reach = max(
            float(nearest(clouds[k], _pooled(clouds[:k]))[0].quantile(_NEARLY_ALL))
            / (times[k] - times[k - 1])
            for k in hidden
        )
        return cls(_pooled(clouds), float(spacing) + 1e-5, reach)

    def trust(self, start: Tensor, end: Tensor, ahead: float) -> Tensor:
        """Return the share `(N,)` to keep of each step.

        It is less than 1 if the step ends farther out than the tests went.
        """
        allowed = nearest(start, self.points)[0] + _SLACK * max(self.spacing, self.reach * ahead)
        return allowed / nearest(end, self.points)[0].maximum(allowed)

    def outside(self, x: Tensor) -> float:
        """Return the share of `x` that is near no snapshot."""
        distances = nearest(x[:_MOST_POINTS], self.points)[0]
        return float((distances > _SLACK * self.spacing).double().mean())
