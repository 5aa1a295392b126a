"""Choosing a way to forecast, and how far to trust it, by hiding the last snapshots."""

import math
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge import _random, metrics
from torchbridge.data.snapshots import Snapshots
from torchbridge.dynamics import evidence, mix, ways
from torchbridge.dynamics.forecaster import Forecaster, ForecastErrors, Motion, Pace
from torchbridge.dynamics.region import Region
from torchbridge.dynamics.series import Series, StandardUnits
from torchbridge.dynamics.ways import REPEAT, Mover, Way
from torchbridge.systems.linear import LinearSystem

GROWTH = "growth in place"
_TESTS = 3
_SCORED = 400
# A population is slowing if it kept less than this share of its speed, and of the speed that was
# predicted.
_SLOWING = 0.85


class _Trial(NamedTuple):
    """A way that was fitted to the snapshots before `k`, and asked for snapshot `k`."""

    series: Series
    k: int
    move: Mover

    def guess(self, share: float) -> Tensor:
        """Predict where this share of the gap takes the snapshot before `k`."""
        s, t = self.series.times[self.k - 1 : self.k + 1]
        return self.move(
            self.series.clouds[self.k - 1], s, s + share * (t - s), _random.seeded(self.k)
        )

    def score(self, share: float) -> float:
        return _distance(self.guess(share), self.series.clouds[self.k])

    def kept_speed(self) -> float:
        """Return how far the population went, as a share of how far it was expected to go.

        The expectation is the lesser of the predicted distance and what its former speed gives.
        """
        (r, s, t), (before, start, truth), _ = self.series.only(range(self.k - 2, self.k + 1))
        expected = min(
            _distance(self.guess(1), start), _distance(before, start) * (t - s) / (s - r)
        )
        went = _distance(truth, start)
        return went / expected if expected - went > _floor(start, truth) / 2 else 1.0


@torch.no_grad()
def choose(data: Snapshots, reference: LinearSystem, grows: bool = False) -> Forecaster:
    """Choose a forecaster by how well each candidate predicts the last snapshots.

    The `reference` is a candidate too, if it can be tested. If the population `grows`, so do its
    parts.
    """
    units = StandardUnits.of(data)
    generator = _random.seeded(0)
    seen = Series.of(data, units, _SCORED, generator)
    hidden = list(range(len(data) - 1, max(1, len(data) - 1 - _TESTS), -1))
    if not hidden:
        return repeating(
            "two snapshots leave none to test a forecast on, so it repeats the last snapshot"
        )
    found = mix.track(seen)
    series = found.levelled(seen) if found.is_divided else _on_their_means(seen, data, units)
    candidates = ways.candidates(series, reference, units)
    trials = {
        name: [_Trial(series, k, way.fit(series.only(range(k)))) for k in hidden if k >= way.least]
        for name, way in candidates.items()
    }
    scores = {name: [trial.score(1) for trial in own] for name, own in trials.items()}
    common = min(map(len, scores.values()))
    winners = [name for name in candidates if evidence.wins(scores[name], scores[REPEAT])]
    chosen = max(
        winners,
        key=lambda name: evidence.log_odds(scores[name][:common], scores[REPEAT]),
        default=REPEAT,
    )

    growth = found.growth(seen, hidden) if grows else None
    motion = None
    if chosen != REPEAT:
        motion = _motion(
            candidates[chosen],
            trials[chosen],
            scores[REPEAT],
            scores[chosen],
            Region.of(seen, hidden),
        )
    elif growth is not None:
        chosen = GROWTH
    means = {name: fmean(values[:common]) for name, values in scores.items()}
    report = {
        "chosen": chosen,
        "scores": means,
        "hidden_times": data.times[hidden].tolist(),
        "share": 0.0 if motion is None else motion.pace.share,
        "parts": len(found.shares[-1]),
        "notes": _notes(chosen, means, motion, found.is_divided, growth is not None),
    }
    return Forecaster(report, units, series.times[-1], motion, growth)


def repeating(reason: str) -> Forecaster:
    """Return a forecaster that repeats the last snapshot, for data too short to test any."""
    notes = [f"Forecast: {reason}."]
    report = {
        "chosen": REPEAT,
        "scores": {},
        "hidden_times": [],
        "share": 0.0,
        "parts": 1,
        "notes": notes,
    }
    return Forecaster(
        report, StandardUnits(torch.zeros(1), torch.ones(1), 0.0, 1.0), -math.inf, None, None
    )


def _on_their_means(series: Series, data: Snapshots, units: StandardUnits) -> Series:
    """Move each cloud back onto the mean of its snapshot.

    Drawing rows by weight moves a cloud's mean a little, which would be taken for motion.
    """
    means = [mass.cpu() @ units.points(x) for x, mass in zip(data.points, data.weights)]
    clouds = [
        x + ((mean - x.mean(0)) * 2**20).round() / 2**20 for x, mean in zip(series.clouds, means)
    ]
    return series._replace(clouds=clouds)


def _motion(
    way: Way,
    trials: Sequence[_Trial],
    none: Sequence[float],
    whole: Sequence[float],
    region: Region,
) -> Motion:
    """Fit the way, at the pace that its trials support. The latest trial comes first."""
    series = trials[0].series
    last = trials[0].series.times[-1]
    move = way.fit(series)
    probes = series.clouds[-1]
    share = evidence.blend(none, [trial.score(0.5) for trial in trials], whole)
    kept = trials[0].kept_speed()
    if kept < _SLOWING:
        # If the slowing has itself grown since the trial before, it is taken to grow again.
        earlier = trials[1].kept_speed() if len(trials) > 1 else 1.0
        pace = Pace(min(share, kept * kept / max(kept, earlier)), kept)
        errors = _missing(series, trials[0].guess(min(share, kept)))
        return Motion(move, pace, region, errors, probes)
    # The way may yet be right, so what is held back of it widens the forecast as an error does.
    astray, lacking = _missing(series, trials[0].guess(1))
    full, held = (move(probes, last, last + part, _random.seeded(0)).mean(0) for part in (1, share))
    errors = ForecastErrors(astray.hypot(full - held) / share, lacking / share)
    return Motion(move, Pace(share, 1.0), region, errors, probes)


def _floor(x: Tensor, truth: Tensor) -> float:
    return 4 * float(truth.var(0, correction=0).mean() / min(len(x), len(truth))) ** 0.5


def _distance(guess: Tensor, truth: Tensor) -> float:
    """Return the sliced W2 distance, whose sampling error does not grow with the features.

    A floor keeps that error from deciding between candidates.
    """
    distance = metrics.sliced_wasserstein(guess, truth, generator=_random.seeded(0))
    return math.hypot(distance, _floor(guess, truth))


def _missing(series: Series, guess: Tensor) -> ForecastErrors:
    """Return the error of the mean and the lack of variance in the last test.

    That test is the one most like a forecast.
    """
    truth = series.clouds[-1]
    gap = series.times[-1] - series.times[-2]
    ours = guess.var(0, correction=0)
    theirs = truth.var(0, correction=0)
    astray = (guess.mean(0) - truth.mean(0)).square() - ours / len(guess) - theirs / len(truth)
    # A cloud that is merely turned lacks variance in one feature and has too much in another.
    lacking = (theirs - ours).clamp_min(0)
    lacking = lacking * ((theirs - ours).sum().clamp_min(0) / lacking.sum().clamp_min(1e-300))
    return ForecastErrors(astray.clamp_min(0).sqrt() / gap, lacking / gap)


def _notes(
    chosen: str, scores: dict[str, float], motion: Motion | None, divided: bool, grows: bool
) -> list[str]:
    if chosen == REPEAT:
        verdict = "nothing clearly beat repeating the last snapshot, so it repeats that"
    else:
        verdict = f"by {chosen}"
    if motion is not None:
        verdict += f", at {motion.pace.share:.0%} of full speed"
        if motion.pace.kept < 1:
            verdict += " and slowing"
    listed = ", ".join(f"{name} {score:.3f}" for name, score in scores.items())
    notes = [
        f"Forecast: {verdict}. Errors in predicting the last snapshots (sliced W2, standardised):"
        f" {listed}."
    ]
    if divided:
        if grows:
            fate = "go on changing at their rates of growth"
        else:
            fate = "stay as in the last snapshot"
        notes.append(f"Forecast: the population has separate clusters, whose shares {fate}.")
    return notes
