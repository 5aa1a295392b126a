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
from torchbridge.solvers import references
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.systems.linear import LinearSystem

LEVELS = (0.1, 0.3, 1.0)
_POINTS = 600
_MOST_FOLDS = 5
# Snapshots kept on each side of a hidden one. Those further off barely move a path.
_REACH = 3
# Inertia is the default. Two hidden snapshots are weak evidence against it, so it has to lose by this
# fraction, which is the loss that auto may cost. The margin shrinks as more are hidden.
_MARGIN = 0.1


class Candidate(NamedTuple):
    family: str
    level: float | None
    system: LinearSystem

    def __str__(self) -> str:
        return self.family if self.level is None else f"{self.family} at noise level {self.level:g}"


def choose(
    data: Snapshots, system: str, sigma: Any, shared_scale: bool, generator: Generator | None, progress: bool
) -> tuple[LinearSystem, dict[str, Any], list[str]]:
    """A system of the named family, or of any if `system` is "auto"; a record of the choice; and that in words."""
    families, levels, notes = references.FAMILIES if system == "auto" else (system,), LEVELS, []
    if len(data) < 4 and system == "auto":
        families = ("brownian",)
        notes.append("It takes four snapshots to test whether inertia helps, so the reference is Brownian.")
    spreads = references.spreads(data, shared_scale)
    if sigma is not None:
        candidates = [Candidate(family, None, references.reference(family, data, None, sigma)) for family in families]
    else:
        candidates = [
            Candidate(family, level, references.reference(family, data, level * spreads))
            for family in families
            for level in (levels if len(data) > 2 else (references.DEFAULT_LEVEL,))
        ]
    if len(candidates) == 1:
        why = "as given" if sigma is not None else "the default, since two snapshots leave none to hide"
        record = {"chosen": {"family": candidates[0].family, "level": candidates[0].level}, "candidates": []}
        return candidates[0].system, record, [*notes, f"Reference: {candidates[0]} (noise {why})."]

    hidden = torch.linspace(1, len(data) - 2, min(len(data) - 2, _MOST_FOLDS)).round().long().tolist()
    few, seed = data.subsample(_POINTS, generator=generator), int(torch.randint(2**62, (), generator=generator))
    scores = [_score(c.system, few, hidden, spreads, seed) for c in track(candidates, "Choosing a reference", progress)]
    rows = [{"family": c.family, "level": c.level, "score": fmean(s), "folds": s} for c, s in zip(candidates, scores)]
    best = _pick(candidates, scores)
    record = {"chosen": rows[best], "candidates": rows, "hidden_times": data.times[hidden].tolist()}
    notes.append(f"Reference: {candidates[best]}. W1 to {len(hidden)} hidden snapshot(s), in units of the spread:")
    for family in families:
        cells = [
            f"{r['score']:.3f}" + (f" at {r['level']:g}" if r["level"] else "") for r in rows if r["family"] == family
        ]
        notes.append(f"  {family:<9}{', '.join(cells)}")
    if fmean(scores[best]) > min(map(fmean, scores)):
        notes.append("Inertia is the default, and the lowest score is not clearly lower.")
    return candidates[best].system, record, notes


def _pick(candidates: Sequence[Candidate], scores: Sequence[Sequence[float]]) -> int:
    """The best inertial candidate, unless hiding shows clearly that it does worse than the best of all."""
    ranked = sorted(range(len(scores)), key=lambda i: fmean(scores[i]))
    inertial = next((i for i in ranked if candidates[i].family == "inertial"), ranked[0])
    margin = _MARGIN * 2 / max(2, len(scores[0]))
    return inertial if fmean(scores[inertial]) <= (1 + margin) * fmean(scores[ranked[0]]) else ranked[0]


def _score(system: LinearSystem, data: Snapshots, hidden: Sequence[int], spreads: Tensor, seed: int) -> list[float]:
    """The distance to each hidden snapshot. Every candidate gets the same points and the same seed."""
    distances, generator = [], _random.seeded(seed)
    for j in hidden:
        keep = [k for k in range(max(0, j - _REACH), min(len(data), j + _REACH + 1)) if k != j]
        given = data._like(keep, [data.points[k] for k in keep], [data.weights[k] for k in keep])
        with warnings.catch_warnings():
            # A rough plan ranks a candidate well enough, and the final fit reports its own convergence.
            warnings.simplefilter("ignore", ConvergenceWarning)
            solver = SinkhornBridge(system, tolerance=0.01, max_iterations=300, paths=_POINTS, sweeps=2)
            solver.fit(given, generator=generator)
        guess = solver.sample(data.times[j : j + 1], _POINTS, generator=generator)[0]
        distances.append(metrics.w1(guess / spreads, data.points[j] / spreads, None, data.weights[j]))
    return distances
