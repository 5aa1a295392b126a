"""A forecast as it has been chosen: how points move on, how parts grow, and the report of that."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.dynamics.mix import Growth
from torchbridge.dynamics.region import Region
from torchbridge.dynamics.series import StandardUnits
from torchbridge.dynamics.ways import Mover


class Pace(NamedTuple):
    """A way is followed for this `share` of the first typical gap. Each later gap has `kept` times that of the last."""

    share: float
    kept: float

    def elapsed(self, ahead: float) -> float:
        if math.isclose(self.kept, 1):
            return self.share * ahead
        return self.share * (1 - self.kept**ahead) / (1 - self.kept)


class ForecastErrors(NamedTuple):
    """In the last test, the mean went `astray` and the variance fell short by `lacking`, each per unit of time."""

    astray: Tensor
    lacking: Tensor


class Motion(NamedTuple):
    """In standard units. The `probes` are points of the last snapshot."""

    move: Mover
    pace: Pace
    region: Region
    errors: ForecastErrors
    probes: Tensor

    def _widening(self, last: float, ahead: float) -> Tensor:
        """The noise to add so that, if the errors go on, each feature's central 90% holds at least 80% of the truth.

        No more is asked, since the test had one snapshot fewer to learn from.
        """
        astray, lacking = self.errors
        if not (astray.any() or lacking.any()):
            return astray
        own = self.move(self.probes, last, last + ahead, _random.seeded(0)).var(0, correction=0)
        true = (own + lacking * ahead).sqrt()
        needed = torch.maximum((astray * ahead + 0.85 * true) / 1.645, 0.9 * true)
        return (needed.square() - own).clamp_min(0).sqrt()

    def steps(
        self, start: Tensor, last: float, times: list[float], generator: Generator | None
    ) -> Tensor:
        """The displacements `(len(times), N, d)` of points that are at `start` at the time `last`."""
        here, found, noise = start, {last: 0 * start}, _random.normal(start.shape, start, generator)
        for s, t in pairwise(sorted({last, *times})):
            before, now = (self.pace.elapsed(time - last) for time in (s, t))
            if last + now > last + before:
                here = self.move(here, last + before, last + now, generator)
            step = here - start + (self._widening(last, now) * noise if last + now > last else 0)
            found[t] = step * self.region.trust(start, start + step, t - last)[:, None]
        return torch.stack([found[t] for t in times])


class Forecaster(NamedTuple):
    """`last` is the last snapshot's time in the standard `units`. Points and times are given in the data's."""

    report: dict[str, Any]
    units: StandardUnits
    last: float
    motion: Motion | None
    growth: Growth | None

    def lineages(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Paths `(len(times), N, d)` from points of the last snapshot. What does not move keeps its exact value."""
        if self.motion is None:
            return x.repeat(len(times), 1, 1)
        steps = self.motion.steps(
            self.units.points(x), self.last, self.units.time(times).tolist(), generator
        )
        return (x.double().cpu() + self.units.unit * steps).to(x)

    def gains(self, x: Tensor, times: Tensor) -> Tensor:
        """The logarithms `(len(times), N)` of how much the lineages from `x` have grown, up to a common factor."""
        assert self.growth is not None
        return (self.units.time(times) - self.last)[:, None] * self.growth.at(self.units.points(x))

    def outside(self, paths: Tensor) -> float:
        """The greatest share of the points, at any one time, that lie outside all the snapshots."""
        if self.motion is None:
            return 0.0
        return max(self.motion.region.outside(self.units.points(cloud)) for cloud in paths)
