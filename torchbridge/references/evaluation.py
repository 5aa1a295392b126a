"""Scoring methods on hidden snapshots, beside controls that need no model."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _random, metrics
from torchbridge.data.circles import side_by_side
from torchbridge.data.hiding import targets
from torchbridge.data.snapshots import Snapshots
from torchbridge.data.unwrapping import unwrapped
from torchbridge.references.interpolation import interpolate
from torchbridge.solvers.model import Model

# Exact W1 takes minutes beyond this many points.
SCORED = 5000
CONTROLS = ("previous snapshot", "exact OT")


def control(
    name: str, given: Snapshots, time: float, size: int, generator: Generator | None
) -> Tensor:
    """`size` points at `time`: of the snapshot before it, or on the straight lines of the exact W2 plan across it.

    Past the last snapshot, those lines are the last two snapshots', carried on.
    """
    place = int(torch.searchsorted(given.times, time))
    if name == "previous snapshot":
        return given.points[place - 1][_random.resample(given.weights[place - 1], size, generator)]
    after = min(place, len(given) - 1)
    (x, y), (p, q), (t0, t1) = (
        part[after - 1 : after + 1] for part in (given.points, given.weights, given.times)
    )
    plan = metrics.exact_plan(x, y, p, q, 2)[0].to(x.device)
    pairs = plan.nonzero()
    i, j = pairs[_random.resample(plan[plan != 0], size, generator)].mT
    return torch.lerp(x[i], y[j], float((time - t0) / (t1 - t0)))


class _Predictor:
    """A control, or a method's model of the snapshots `given`."""

    def __init__(self, method: str, given: Snapshots, seed: int, **settings: Any) -> None:
        self.method, self.given, self.generator = (
            method,
            unwrapped(given).flattened(),
            _random.seeded(seed),
        )
        self.model = (
            None if method in CONTROLS else interpolate(self.given, method, seed=seed, **settings)
        )

    @torch.no_grad()
    def __call__(self, time: float, group: Hashable | None = None) -> Tensor:
        """As many samples as the snapshot before `time` has, up to `SCORED`."""
        given = (
            self.given
            if group is None
            else self.given.of_group(self.given.schema.groups.index(group))
        )
        assert given is not None
        size = min(SCORED, len(given.points[int(torch.searchsorted(given.times, time)) - 1]))
        if self.model is None:
            return control(self.method, given, time, size, self.generator)
        draw = self.model.forecast if time > self.model.times[-1] else self.model.sample
        return draw([time], size, group=group, generator=self.generator)[0]


def predict(
    method: str, given: Snapshots, times: Sequence[float], seed: int, **settings: Any
) -> tuple[list[Tensor], Model | None]:
    """Samples of the whole population at each time; and the model, if any."""
    predictor = _Predictor(method, given, seed, **settings)
    return [predictor(time) for time in times], predictor.model


def distances(
    method: str,
    given: Snapshots,
    truth: Snapshots,
    hidden: Sequence[int],
    seed: int,
    **settings: Any,
) -> list[float]:
    """The exact W1 to the snapshots of `truth` at the places `hidden`: with groups, the mean of theirs by share."""
    predictor = _Predictor(method, given, seed, **settings)
    return [
        sum(
            share
            * metrics.w1(
                *side_by_side(
                    predictor(float(truth.times[k]), group), points, truth.schema.periods
                ),
                None,
                weights,
            )
            for group, share, points, weights in targets(truth, k, given)
        )
        for k in hidden
    ]
