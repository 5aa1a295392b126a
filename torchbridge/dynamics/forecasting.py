"""Ways to carry the last snapshot on, and the choice among them by hiding the last snapshots given."""

import math
from collections.abc import Callable
from itertools import pairwise
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random, metrics
from torchbridge.data.snapshots import Snapshots
from torchbridge.dynamics import constant_drift, evidence, shooting, smooth_drift
from torchbridge.dynamics.series import Series, Units
from torchbridge.systems.learned import ConstantDrift, FollowedDrift
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.named import Brownian

# Carries states from one time to a later one, in standard units.
Mover = Callable[[Tensor, float, float, Generator | None], Tensor]

REPEAT = "the last snapshot"
_TESTS = 3
_SCORED, _FITTED = 400, 200
_MOST_FOR_CONSTANT, _MOST_FOR_DRIFT = 12, 200


def _repeat(series: Series) -> Mover:
    return lambda x, s, t, generator: x


def _spreading(series: Series) -> Mover:
    variances = [x.var(0, correction=0) for x in (series.clouds[0], series.clouds[-1])]
    rate = ((variances[1] - variances[0]) / (series.times[-1] - series.times[0])).clamp_min(0)
    return lambda x, s, t, generator: x + (rate * (t - s)).sqrt() * _random.normal(x.shape, x, generator)


def _steady(series: Series) -> Mover:
    velocity = (series.clouds[-1].mean(0) - series.clouds[-2].mean(0)) / (series.times[-1] - series.times[-2])
    return lambda x, s, t, generator: x + velocity * (t - s)


def _constant(series: Series) -> Mover:
    same = Units(series.clouds[0].new_zeros(series.dim), series.clouds[0].new_ones(series.dim), 0.0, 1.0)
    weights = [x.new_full((len(x),), 1 / len(x)) for x in series.clouds]
    seen = constant_drift.Moments.of(same.unit.new_tensor(series.times), series.clouds, weights, same)
    system = constant_drift.fit(seen, effort=0.3).system

    def move(x: Tensor, s: float, t: float, generator: Generator | None) -> Tensor:
        times = shooting.grid(s, t, 10_000)
        kicks = _random.normal((len(times) - 1, *x.shape), x, generator) @ system.B.mT
        return shooting.push(lambda _, x: x @ system.A.mT + system.offset, x, times, kicks)[-1]

    return move


def _smooth(series: Series) -> Mover:
    drift = smooth_drift.fit(series.first(_FITTED), _random.seeded(0)).drift
    return lambda x, s, t, generator: shooting.push(drift, x, shooting.grid(s, t, 10_000))[-1]


def _reference(system: LinearSystem, units: Units) -> Mover:
    def move(x: Tensor, s: float, t: float, generator: Generator | None) -> Tensor:
        start = torch.nn.functional.pad(units.centre + units.unit * x, (0, system.state_dim - x.shape[1]))
        times = [units.origin + units.gap * time for time in (s, t)]
        return units.points(system.sample(start, times, generator=generator)[1, :, : x.shape[1]])

    return move


def _is_testable(system: LinearSystem, dim: int) -> bool:
    """Hidden components and freely learned drifts know the snapshots that a test would hide."""
    kind = system.report["kind"] if isinstance(system, ConstantDrift | FollowedDrift) else None
    return kind == "own" or (kind is None and system.state_dim == dim and not isinstance(system, Brownian))


class Forecaster(NamedTuple):
    """In its last test, the mean went `astray` and the variance fell short by `lacking`, each per unit of time."""

    units: Units
    last: float
    move: Mover
    astray: Tensor
    lacking: Tensor
    probes: Tensor
    report: dict[str, Any]

    def _widening(self, t: float) -> Tensor:
        """The noise to add so that, if those errors go on, each feature's central 90% holds at least 80% of the truth.

        No more is asked, since the test had one snapshot fewer to learn from.
        """
        if not (self.astray.any() or self.lacking.any()):
            return self.astray
        own, ahead = self.move(self.probes, self.last, t, _random.seeded(0)).var(0, correction=0), t - self.last
        true = (own + self.lacking * ahead).sqrt()
        needed = torch.maximum((self.astray * ahead + 0.85 * true) / 1.645, 0.9 * true)
        return (needed.square() - own).clamp_min(0).sqrt()

    def __call__(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        """Paths `(len(times), N, d)` from points of the last snapshot, in the data's units."""
        wanted, here = self.units.time(times).tolist(), self.units.points(x)
        found, noise = {self.last: here}, _random.normal(here.shape, here, generator)
        for s, t in pairwise(sorted({self.last, *wanted})):
            here = self.move(here, s, t, generator)
            found[t] = here + self._widening(t) * noise
        return (self.units.centre + self.units.unit * torch.stack([found[t] for t in wanted])).to(x)


@torch.no_grad()
def choose(data: Snapshots, reference: LinearSystem) -> Forecaster:
    """The `reference` is a candidate too, if it can be tested."""
    units, generator = Units.of(data), _random.seeded(0)
    series = Series.of(data, units, _SCORED, generator)
    count, none = len(series.times), 0 * units.unit
    hidden = list(range(count - 1, max(1, count - 1 - _TESTS), -1))
    ways: dict[str, Callable[[Series], Mover]] = {REPEAT: _repeat, "diffusion": _spreading, "steady motion": _steady}
    if _is_testable(reference, series.dim):
        ways["the reference"] = lambda _: _reference(reference, units)
    if count > 3:
        ways |= {"a constant linear drift": _constant} if series.dim <= _MOST_FOR_CONSTANT else {}
        ways |= {"a learned drift": _smooth} if series.dim <= _MOST_FOR_DRIFT else {}

    guesses: dict[str, list[Tensor]] = {name: [] for name in ways}
    scores: dict[str, list[float]] = {name: [] for name in ways}
    for k in hidden:
        for name, way in ways.items():
            # A law of motion takes three snapshots to fit.
            if k < 3 and way in (_constant, _smooth):
                continue
            move = way(series.only(range(k)))
            guesses[name].append(move(series.clouds[k - 1], series.times[k - 1], series.times[k], generator))
            scores[name].append(_distance(guesses[name][-1], series.clouds[k]))
    common = min(map(len, scores.values()))
    winners = [name for name in ways if evidence.wins(scores[name], scores[REPEAT])]
    chosen = max(winners, key=lambda name: evidence.log_odds(scores[name][:common], scores[REPEAT]), default=REPEAT)
    means = {name: fmean(values[:common]) for name, values in scores.items() if values}
    report = {
        "chosen": chosen,
        "scores": means,
        "hidden_times": data.times[hidden].tolist(),
        "notes": _notes(chosen, means),
    }
    missing = (none, none) if chosen == REPEAT else _missing(series, guesses[chosen][0])
    return Forecaster(units, series.times[-1], ways[chosen](series), *missing, series.clouds[-1], report)


def repeating(cloud: Tensor) -> Forecaster:
    """For a population that has been seen only once."""
    note = "Forecast: one snapshot shows no motion, so it repeats that."
    report, none = (
        {"chosen": REPEAT, "scores": {}, "hidden_times": [], "notes": [note]},
        cloud.new_zeros(cloud.shape[1]),
    )
    return Forecaster(
        Units(none, none + 1, 0.0, 1.0), -math.inf, lambda x, s, t, generator: x, none, none, cloud, report
    )


def _distance(guess: Tensor, truth: Tensor) -> float:
    """Sliced W2, whose sampling error does not grow with the features. A floor keeps that error from deciding."""
    floor = 4 * float(truth.var(0, correction=0).mean() / min(len(guess), len(truth))) ** 0.5
    return math.hypot(metrics.sliced_wasserstein(guess, truth, generator=_random.seeded(0)), floor)


def _missing(series: Series, guess: Tensor) -> tuple[Tensor, Tensor]:
    """The error of the mean and the lack of variance in the last test, which is the one most like a forecast."""
    truth, gap = series.clouds[-1], series.times[-1] - series.times[-2]
    ours, theirs = guess.var(0, correction=0), truth.var(0, correction=0)
    astray = (guess.mean(0) - truth.mean(0)).square() - ours / len(guess) - theirs / len(truth)
    # A cloud that is merely turned lacks variance in one feature and has too much in another.
    lacking = (theirs - ours).clamp_min(0)
    lacking = lacking * ((theirs - ours).sum().clamp_min(0) / lacking.sum().clamp_min(1e-300))
    return astray.clamp_min(0).sqrt() / gap, lacking / gap


def _notes(chosen: str, scores: dict[str, float]) -> list[str]:
    if not scores:
        return ["Forecast: two snapshots leave none to test a forecast on, so it repeats the last snapshot."]
    verdict = (
        "nothing clearly beat repeating the last snapshot, so it repeats that" if chosen == REPEAT else f"by {chosen}"
    )
    listed = ", ".join(f"{name} {score:.3f}" for name, score in scores.items())
    return [f"Forecast: {verdict}. Sliced W2 to the last snapshots when hidden, in spreads: {listed}."]
