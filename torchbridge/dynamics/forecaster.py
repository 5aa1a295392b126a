"""A chosen forecast: how points move on, how parts grow, and the report of that."""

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
    """The speed at which a way of forecasting is followed.

    It is followed for this `share` of the first typical gap. Each later gap has `kept` times the
    share of the one before.
    """

    share: float
    kept: float

    def elapsed(self, ahead: float) -> float:
        if math.isclose(self.kept, 1):
            return self.share * ahead
        return self.share * (1 - self.kept**ahead) / (1 - self.kept)


class ForecastErrors(NamedTuple):
    """The errors of a forecast in its last test, each per unit of time.

    The mean was off by `astray`, and the variance fell short by `lacking`.
    """

    astray: Tensor
    lacking: Tensor


class Motion(NamedTuple):
    """How points move on, in standard units. The `probes` are points of the last snapshot."""

    move: Mover
    pace: Pace
    region: Region
    errors: ForecastErrors
    probes: Tensor

    def _widening(self, last: float, ahead: float) -> Tensor:
        """Return the noise to add to the forecast, on the view that its errors go on.

        With it, each feature's central 90% holds at least 80% of the truth.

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
        """Return the displacements `(len(times), N, d)` of points at `start` at the time `last`."""
        here = start
        found = {last: 0 * start}
        noise = _random.normal(start.shape, start, generator)
        for s, t in pairwise(sorted({last, *times})):
            before, now = (self.pace.elapsed(time - last) for time in (s, t))
            if last + now > last + before:
                here = self.move(here, last + before, last + now, generator)
            widening = self._widening(last, now) * noise if last + now > last else 0
            step = here - start + widening
            found[t] = step * self.region.trust(start, start + step, t - last)[:, None]
        return torch.stack([found[t] for t in times])


class Forecaster(NamedTuple):
    """A chosen forecast, which takes points and times in the data's units.

    `last` is the last snapshot's time in the standard `units`.
    """

    report: dict[str, Any]
    units: StandardUnits
    last: float
    motion: Motion | None
    growth: Growth | None

    def lineages(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Draw paths `(len(times), N, d)` from points of the last snapshot.

        What does not move keeps its exact value.
        """
        if self.motion is None:
            return x.repeat(len(times), 1, 1)
        steps = self.motion.steps(
            self.units.points(x), self.last, self.units.time(times).tolist(), generator
        )
        return (x.double().cpu() + self.units.unit * steps).to(x)

    def gains(self, x: Tensor, times: Tensor) -> Tensor:
        """Return the log-growth `(len(times), N)` of the lineages from `x`.

        The growth is known only up to a common factor.
        """
        assert self.growth is not None
        return (self.units.time(times) - self.last)[:, None] * self.growth.at(self.units.points(x))

    def outside(self, paths: Tensor) -> float:
        """Return the greatest share of the points, at any one time, outside all the snapshots."""
        if self.motion is None:
            return 0.0
        return max(self.motion.region.outside(self.units.points(cloud)) for cloud in paths)
