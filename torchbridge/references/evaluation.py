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
    """Draw `size` points at `time` from a baseline that needs no model.

    They come from the snapshot before `time`, or lie on the straight lines of the exact W2 plan
    across it.

    Past the last snapshot, those lines are the last two snapshots', carried on.
    """
    place = int(torch.searchsorted(given.times, time))
    if name == "previous snapshot":
        return given.points[place - 1][_random.resample(given.weights[place - 1], size, generator)]
    after = min(place, len(given) - 1)
    pair = slice(after - 1, after + 1)
    x, y = given.points[pair]
    p, q = given.weights[pair]
    t0, t1 = given.times[pair]
    plan = metrics.exact_plan(x, y, p, q, 2)[0].to(x.device)
    pairs = plan.nonzero()
    i, j = pairs[_random.resample(plan[plan != 0], size, generator)].mT
    return torch.lerp(x[i], y[j], float((time - t0) / (t1 - t0)))


class _Predictor:
    """A control, or a method's model of the snapshots `given`."""

    def __init__(self, method: str, given: Snapshots, seed: int, **settings: Any) -> None:
        self.method = method
        self.given = unwrapped(given).flattened()
        self.generator = _random.seeded(seed)
        self.model: Model | None = None
        if method not in CONTROLS:
            self.model = interpolate(self.given, method, seed=seed, **settings)

    @torch.no_grad()
    def __call__(self, time: float, group: Hashable | None = None) -> Tensor:
        """Draw as many samples as the snapshot before `time` has, up to `SCORED`."""
        given: Snapshots | None = self.given
        if group is not None:
            given = self.given.of_group(self.given.schema.groups.index(group))
        assert given is not None
        size = min(SCORED, len(given.points[int(torch.searchsorted(given.times, time)) - 1]))
        if self.model is None:
            return control(self.method, given, time, size, self.generator)
        draw = self.model.forecast if time > self.model.times[-1] else self.model.sample
        return draw([time], size, group=group, generator=self.generator)[0]


def predict(
    method: str, given: Snapshots, times: Sequence[float], seed: int, **settings: Any
) -> tuple[list[Tensor], Model | None]:
    """Return samples of the whole population at each time, and the model if there is one."""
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
    """Return the exact W1 distance to each snapshot of `truth` at the places `hidden`.

    With groups, a snapshot's distance is the mean of theirs, weighted by their shares.
    """
    predictor = _Predictor(method, given, seed, **settings)

    def distance(k: int, group: Hashable | None, points: Tensor, weights: Tensor) -> float:
        predicted = predictor(float(truth.times[k]), group)
        return metrics.w1(*side_by_side(predicted, points, truth.schema.periods), None, weights)

    return [
        sum(
            share * distance(k, group, points, weights)
            for group, share, points, weights in targets(truth, k, given)
        )
        for k in hidden
    ]
