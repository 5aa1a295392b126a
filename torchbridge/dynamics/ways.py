"""Ways to carry a snapshot on, each fitted to the snapshots up to it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.dynamics import constant_drift, shooting, smooth_drift
from torchbridge.dynamics.series import Series, StandardUnits
from torchbridge.systems.learned import ConstantDrift, FollowedDrift
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.named import Brownian

# Carries states from one time to a later one, in standard units.
Mover = Callable[[Tensor, float, float, Generator | None], Tensor]

REPEAT = "the last snapshot"
_FITTED = 200
_MOST_FOR_CONSTANT = 12
_MOST_FOR_DRIFT = 200


class Way(NamedTuple):
    """A way to forecast, whose `fit` needs at least `least` snapshots."""

    fit: Callable[[Series], Mover]
    least: int = 2


def _repeat(series: Series) -> Mover:
    return lambda x, s, t, generator: x


def _spreading(series: Series) -> Mover:
    variances = [x.var(0, correction=0) for x in (series.clouds[0], series.clouds[-1])]
    rate = ((variances[1] - variances[0]) / (series.times[-1] - series.times[0])).clamp_min(0)
    return lambda x, s, t, generator: (
        x + (rate * (t - s)).sqrt() * _random.normal(x.shape, x, generator)
    )


def _steady(series: Series) -> Mover:
    displacement = series.clouds[-1].mean(0) - series.clouds[-2].mean(0)
    velocity = displacement / (series.times[-1] - series.times[-2])
    return lambda x, s, t, generator: x + velocity * (t - s)


def _constant(series: Series) -> Mover:
    same = StandardUnits(
        series.clouds[0].new_zeros(series.dim), series.clouds[0].new_ones(series.dim), 0.0, 1.0
    )
    weights = [x.new_full((len(x),), 1 / len(x)) for x in series.clouds]
    seen = constant_drift.Moments.of(
        same.unit.new_tensor(series.times), series.clouds, weights, same
    )
    system = constant_drift.fit(seen, effort=0.3).system

    def move(x: Tensor, s: float, t: float, generator: Generator | None) -> Tensor:
        times = shooting.grid(s, t, 10_000)
        kicks = _random.normal((len(times) - 1, *x.shape), x, generator) @ system.B.mT
        return shooting.push(lambda _, x: x @ system.A.mT + system.offset, x, times, kicks)[-1]

    return move


def _smooth(series: Series) -> Mover:
    drift = smooth_drift.fit(series.first(_FITTED), _random.seeded(0)).drift
    return lambda x, s, t, generator: shooting.push(drift, x, shooting.grid(s, t, 10_000))[-1]


def _reference(system: LinearSystem, units: StandardUnits) -> Mover:
    def move(x: Tensor, s: float, t: float, generator: Generator | None) -> Tensor:
        start = torch.nn.functional.pad(
            units.centre + units.unit * x, (0, system.state_dim - x.shape[1])
        )
        times = [units.origin + units.gap * time for time in (s, t)]
        return units.points(system.sample(start, times, generator=generator)[1, :, : x.shape[1]])

    return move


def _is_testable(system: LinearSystem, dim: int) -> bool:
    """Return whether the system can be tested fairly on hidden snapshots.

    Hidden components and freely learned drifts know the snapshots that a test would hide.
    """
    kind = system.report["kind"] if isinstance(system, ConstantDrift | FollowedDrift) else None
    if kind is not None:
        return kind == "own"
    return system.state_dim == dim and not isinstance(system, Brownian)


def candidates(series: Series, reference: LinearSystem, units: StandardUnits) -> dict[str, Way]:
    """Return the ways that can be tested on these snapshots, by name, from the simplest."""
    ways = {REPEAT: Way(_repeat), "diffusion": Way(_spreading), "steady motion": Way(_steady)}
    if _is_testable(reference, series.dim):
        ways["the reference"] = Way(lambda _: _reference(reference, units))
    if len(series.times) > 3:
        if series.dim <= _MOST_FOR_CONSTANT:
            ways["a constant linear drift"] = Way(_constant, 3)
        if series.dim <= _MOST_FOR_DRIFT:
            ways["a learned drift"] = Way(_smooth, 3)
    return ways
