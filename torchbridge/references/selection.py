"""Choosing the reference process by hiding inner snapshots of the data given."""

import warnings
from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random, metrics
from torchbridge._progress import track
from torchbridge.data.snapshots import Snapshots
from torchbridge.errors import ConvergenceWarning
from torchbridge.references import families
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.systems.linear import LinearSystem

LEVELS = (0.1, 0.3, 1.0)
# Tried in turn while each step down gains this much. Less noise is slower to couple, so it has to pay.
_LOWER_LEVELS, _WORTH_LOWERING = (0.03, 0.01), 0.03
_POINTS = 600
_MOST_FOLDS = 5
# Snapshots kept on each side of a hidden one. Those further off barely move a path.
_REACH = 3
# Inertia is the default. Two hidden snapshots are weak evidence against it, so it has to lose by this
# fraction, which is the loss that auto may cost. The margin shrinks as more are hidden.
_MARGIN = 0.1


class Candidate(NamedTuple):
    """A `level` of None means that the user gave sigma."""

    family: str
    level: float | None
    score: float | None = None

    def __str__(self) -> str:
        return self.family + (" with the sigma given" if self.level is None else f" at noise level {self.level:g}")


def choose(
    data: Snapshots, system: str, sigma: Any, shared_scale: bool, generator: Generator | None, progress: bool
) -> tuple[LinearSystem, dict[str, Any], list[str]]:
    """A system of the named family, or of any if `system` is "auto"; a record of the choice; and that in words."""
    names, notes = families.FAMILIES if system == "auto" else (system,), []
    if len(data) < 4 and system == "auto":
        names = ("brownian",)
        notes.append("It takes four snapshots to test whether inertia helps, so the reference is Brownian.")
    spreads = families.spreads(data, shared_scale)

    def build(candidate: Candidate) -> LinearSystem:
        return families.reference(candidate.family, data, (candidate.level or 1) * spreads, sigma)

    if len(data) == 2 or (sigma is not None and len(names) == 1):
        chosen = Candidate(names[0], families.DEFAULT_LEVEL if sigma is None else None)
        why = ", the default when two snapshots leave none to hide" if sigma is None else ""
        return build(chosen), {"chosen": chosen._asdict(), "candidates": []}, [*notes, f"Reference: {chosen}{why}."]

    hidden = torch.linspace(1, len(data) - 2, min(len(data) - 2, _MOST_FOLDS)).round().long().tolist()
    few, seed = data.subsample(_POINTS, generator=generator), int(torch.randint(2**62, (), generator=generator))
    scores: dict[Candidate, float] = {}
    for family in track(names, "Choosing a reference", progress):
        found: list[float] = []
        for level in (*LEVELS[::-1], *_LOWER_LEVELS) if sigma is None else (None,):
            if level in _LOWER_LEVELS and found[-1] >= (1 - _WORTH_LOWERING) * found[-2]:
                break
            found.append(_score(build(Candidate(family, level)), few, hidden, spreads, seed))
            scores[Candidate(family, level, found[-1])] = found[-1]

    ranked = sorted(scores, key=scores.__getitem__)
    inertial = next((candidate for candidate in ranked if candidate.family == "inertial"), ranked[0])
    chosen = inertial if scores[inertial] <= (1 + _MARGIN * 2 / max(2, len(hidden))) * scores[ranked[0]] else ranked[0]
    notes.append(f"Reference: {chosen}. W1 to {len(hidden)} hidden snapshot(s), in units of the spread:")
    for family in names:
        cells = [f"{c.score:.3f}" + (f" at {c.level:g}" if c.level else "") for c in scores if c.family == family]
        notes.append(f"  {family:<9}{', '.join(cells)}")
    if chosen != ranked[0]:
        notes.append("Inertia is the default, and the lowest score is not clearly lower.")
    record = {"chosen": chosen._asdict(), "candidates": [candidate._asdict() for candidate in scores]}
    return build(chosen), record | {"hidden_times": data.times[hidden].tolist()}, notes


def _score(system: LinearSystem, data: Snapshots, hidden: Sequence[int], spreads: Tensor, seed: int) -> float:
    """The mean distance to the hidden snapshots. Every candidate gets the same points and the same seed."""
    distances, generator = [], _random.seeded(seed)
    for j in hidden:
        keep = [k for k in range(max(0, j - _REACH), min(len(data), j + _REACH + 1)) if k != j]
        given = data.only(keep)
        with warnings.catch_warnings():
            # A rough plan ranks a candidate well enough, and the final fit reports its own convergence.
            warnings.simplefilter("ignore", ConvergenceWarning)
            solver = SinkhornBridge(system, tolerance=0.01, max_iterations=300, paths=_POINTS, sweeps=2)
            solver.fit(given, generator=generator)
        guess = solver.sample(data.times[j : j + 1], _POINTS, generator=generator)[0]
        distances.append(metrics.w1(guess / spreads, data.points[j] / spreads, None, data.weights[j]))
    return fmean(distances)
