"""Scoring methods on hidden snapshots, beside controls that need no model."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _random, metrics
from torchbridge.data.snapshots import Snapshots
from torchbridge.references.interpolation import interpolate

# Exact W1 takes minutes beyond this many points.
SCORED = 5000
CONTROLS = ("previous snapshot", "exact OT")


def control(name: str, given: Snapshots, time: float, size: int, generator: Generator | None) -> Tensor:
    """`size` points at `time`: of the snapshot before it, or on the straight lines of the exact W2 plan across it.

    Past the last snapshot, those lines are the last two snapshots', carried on.
    """
    place = int(torch.searchsorted(given.times, time))
    if name == "previous snapshot":
        return given.points[place - 1][_random.resample(given.weights[place - 1], size, generator)]
    after = min(place, len(given) - 1)
    (x, y), (p, q), (t0, t1) = (part[after - 1 : after + 1] for part in (given.points, given.weights, given.times))
    plan = metrics.exact_plan(x, y, p, q, 2)[0].to(x.device)
    pairs = plan.nonzero()
    i, j = pairs[_random.resample(plan[plan != 0], size, generator)].mT
    return torch.lerp(x[i], y[j], float((time - t0) / (t1 - t0)))


def predict(
    method: str, given: Snapshots, times: Sequence[float], seed: int, **settings: Any
) -> tuple[list[Tensor], Any]:
    """Samples at each time, as many as the snapshot before it has up to `SCORED`; and the model, if any."""
    generator, given = _random.seeded(seed), given.flattened()
    sizes = [min(SCORED, len(given.points[int(torch.searchsorted(given.times, time)) - 1])) for time in times]
    if method in CONTROLS:
        return [control(method, given, time, size, generator) for time, size in zip(times, sizes)], None
    model = interpolate(given, method, seed=seed, **settings)
    with torch.no_grad():
        draws = [model.forecast if time > model.times[-1] else model.sample for time in times]
        return [draw([time], size, generator=generator)[0] for draw, time, size in zip(draws, times, sizes)], model
