"""Choosing the reference process, on one principle.

Brownian motion is the null, and anything more has to predict snapshots that it has not seen.
Inertia is a dial, set to its mean under that evidence, so thin evidence gives a blend. A learned
drift cannot be blended, so it has to win.
"""

from collections.abc import Callable, Sequence
from statistics import fmean
from typing import Any, NamedTuple

from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge._progress import track
from torchbridge.data.snapshots import Snapshots
from torchbridge.dynamics import evidence
from torchbridge.dynamics.series import StandardUnits
from torchbridge.references import families, learning
from torchbridge.references.folds import Folds
from torchbridge.systems.linear import LinearSystem

SYSTEMS = ("auto", *families.FAMILIES, "learned")
# Families are compared at this noise level. The winner's is then moved while each step gains
# enough.
_LEVEL = 0.1
_HIGHER = (0.3, 1.0)
_LOWER = (0.03, 0.01)
_WORTH_A_STEP = 0.02
# Less inertia than this is not worth a hidden state.
_LEAST_SHARE = 0.15
_MOST_LEARNED = 100


class Candidate(NamedTuple):
    """A reference process to try: its family, its noise level, and a blend's share of inertia.

    A `level` of None means that the user gave sigma.
    """

    family: str
    level: float | None
    inertia: float | None = None

    def __str__(self) -> str:
        name = f"{self.inertia:.0%} inertial" if self.inertia is not None else self.family
        if self.level is None:
            return f"{name} with the sigma given"
        return f"{name} at noise level {self.level:g}"


def _dial(share: float, level: float = _LEVEL) -> Candidate:
    return Candidate("inertial" if share else "brownian", level, share if 0 < share < 1 else None)


class Choice(NamedTuple):
    """The chosen system, a record of how it was chosen, and that record in words."""

    system: LinearSystem
    record: dict[str, Any]
    notes: list[str]


class _Search:
    """A search over candidate references, which remembers their scores on hidden snapshots."""

    def __init__(
        self, data: Snapshots, sigma: Any, shared: bool, growth: Any, generator: Generator | None
    ) -> None:
        self.data = data
        self.sigma = sigma
        self.generator = generator
        self.spreads = families.spreads(data, shared)
        self.units = StandardUnits.of(data, shared)
        self.folds = Folds.of(data, self.spreads, growth, generator)
        self.scores: dict[Candidate, list[float]] = {}
        # Candidates that were given up part-way. A mean over fewer snapshots compares with no
        # other.
        self.dropped: dict[Candidate, list[float]] = {}
        self.notes: list[str] = []
        self._tables: dict[int | None, Any] = {}

    def build(
        self, candidate: Candidate, hidden: int | None = None, shares: Sequence[float] = ()
    ) -> LinearSystem:
        """Build the candidate's system. A learned one never sees the snapshot `hidden`."""
        noise = (candidate.level or 1) * self.spreads
        if candidate.family == "learned":
            if self.sigma is not None:
                noise = self.sigma * self.units.gap**0.5
            return self._learned(hidden, noise)
        if shares or candidate.inertia is not None:
            return families.blended(self.data, shares or [candidate.inertia or 0.0], noise)
        return families.reference(candidate.family, self.data, noise, self.sigma)

    def _learned(self, hidden: int | None, noise: Tensor) -> LinearSystem:
        if hidden not in self._tables:
            given = self.data.only([k for k in range(len(self.data)) if k != hidden])
            generator = self.generator if self.folds is None else _random.seeded(self.folds.seed)
            self._tables[hidden] = learning.fit_drift(
                given, self.units, generator, trial=hidden is not None
            )
        table, _, report = self._tables[hidden]
        return learning.followed(table, self.units, noise, False, report)

    def score(
        self, candidate: Candidate, hopeless: Callable[[list[float]], bool] | None = None
    ) -> list[float]:
        assert self.folds is not None
        if candidate not in self.scores:
            found = []
            for value in self.folds.scores(lambda k: self.build(candidate, k)):
                found.append(value)
                if hopeless is not None and len(found) < len(self.folds.hidden) and hopeless(found):
                    self.dropped[candidate] = found
                    return found
            self.scores[candidate] = found
        return self.scores[candidate]

    def best_level(self, candidate: Candidate) -> Candidate:
        for ladder in (_HIGHER, _LOWER):
            best = candidate
            for step in (candidate._replace(level=level) for level in ladder):
                if fmean(self.score(step)) > (1 - _WORTH_A_STEP) * fmean(self.score(best)):
                    break
                best = step
            if best != candidate:
                return best
        return candidate

    def shares(self, progress: bool) -> list[float]:
        """Return inertia's share in each gap, from the folds that bear on a gap so long."""
        folds = self.folds
        shares = []
        assert folds is not None
        if folds.longest == 3:
            # The middle snapshot cannot show a bend when it is hidden, but the outer ones show
            # whether motion lasts.
            none, half, whole = map(folds.scores_of_the_ends, (0.0, 0.5, 1.0))
            supported = folds.bends() and evidence.wins(min(half, whole, key=fmean), none)
            self.notes.append(
                f"Each outer snapshot, predicted from the other two: W1 {fmean(none):.3f} at rest,"
                f" {fmean(half):.3f} with half their velocity, {fmean(whole):.3f} with all."
            )
        else:
            none, half, whole = (
                self.score(_dial(share)) for share in track((0.0, 0.5, 1.0), "Choosing", progress)
            )
            supported = folds.bends() or evidence.wins(min(half, whole, key=fmean), none)
        for j in range(len(self.data) - 1):
            bearing = folds.bearing_on(j) if supported else []
            share = 0.0
            if bearing:
                evidence_for_gap = ([scores[i] for i in bearing] for scores in (none, half, whole))
                share = evidence.blend(*evidence_for_gap)
            # Any one hidden snapshot may be a jump that only looks like a bend, so the null keeps
            # the say of one.
            share = min(share, 1 - 1 / max(2, len(bearing)))
            shares.append(0.0 if share < _LEAST_SHARE else round(20 * share) / 20)
        return shares

    def learned_wins(self) -> bool:
        rival = min(self.scores.values(), key=fmean)
        learned = Candidate("learned", _LEVEL)
        scores = self.score(learned, lambda so_far: evidence.lags(so_far, rival))
        return evidence.wins(scores, rival)

    def auto(self, progress: bool) -> tuple[Candidate, list[float]]:
        assert self.folds is not None
        shares = self.shares(progress)
        untested = [j for j in range(len(shares)) if not self.folds.bearing_on(j)]
        can_learn = not untested and self.folds.longest > 3 and self.data.dim <= _MOST_LEARNED
        if can_learn and self.learned_wins():
            return self.best_level(Candidate("learned", _LEVEL)), []
        share = max(shares)
        if share and untested:
            first, last = (
                self.data.schema.clock.show(float(t)) for t in self.data.times[untested[0] :][:2]
            )
            self.notes.append(
                f"Nothing tests a gap as long as that from {first} to {last}, so such gaps are"
                " Brownian."
            )
        # The nearest setting of the dial that has been scored stands in for it.
        scored_share = round(2 * share) / 2 if self.folds.longest > 3 else 0.0
        level = self.best_level(_dial(scored_share)).level
        return _dial(share, level or _LEVEL), shares


@without_autocast()
def choose(
    data: Snapshots,
    system: str,
    sigma: Any,
    shared_scale: bool,
    growth: Any,
    generator: Generator | None,
    progress: bool,
) -> Choice:
    """Choose a system of the named family, or of any family if `system` is "auto"."""
    if system == "learned":
        learning.check_learnable(data)
        if sigma is not None:
            sigma = families.reference("brownian", data, data.times, sigma).get_buffer("sigma")
    search = _Search(data, sigma, shared_scale, growth, generator)
    shares: list[float] = []
    family = "brownian" if system == "auto" else system
    if search.folds is None or (
        sigma is not None and (system != "auto" or search.folds.longest == 3)
    ):
        chosen = Candidate(family, families.DEFAULT_LEVEL if sigma is None else None)
    elif sigma is not None:
        # One sigma means something else in each family, so they cannot be blended.
        null, *others = (Candidate(name, None) for name in families.FAMILIES)
        best = min(others, key=lambda candidate: fmean(search.score(candidate)))
        chosen = best if evidence.wins(search.score(best), search.score(null)) else null
    elif system == "auto":
        chosen, shares = search.auto(progress)
    else:
        chosen = search.best_level(Candidate(family, _LEVEL))
    built = search.build(chosen, None, shares)
    notes = [
        *_summary(chosen, search),
        *search.notes,
        *getattr(built, "report", {}).get("notes", []),
    ]
    candidates = [
        c._asdict() | {"score": fmean(scores), "scores": scores}
        for c, scores in search.scores.items()
    ]
    dropped = [c._asdict() | {"scores": scores} for c, scores in search.dropped.items()]
    score = fmean(search.scores[chosen]) if chosen in search.scores else None
    record = {
        "chosen": chosen._asdict() | {"score": score},
        "candidates": candidates,
        "dropped": dropped,
    }
    if search.folds is not None and candidates:
        record |= {
            "hidden_times": data.times[search.folds.hidden].tolist(),
            "inertia_by_gap": shares,
        }
    return Choice(built, record, notes)


def _summary(chosen: Candidate, search: _Search) -> list[str]:
    if search.folds is None or not search.scores:
        if len(search.data) == 2:
            few = "two snapshots leave none to hide"
        else:
            few = "no group is in three snapshots"
        why = f", the default when {few}" if chosen.level is not None else ""
        return [f"Reference: {chosen}{why}."]
    count = len(search.folds.hidden)
    width = max(len(str(candidate)) for candidate in search.scores)
    lines = [f"Reference: {chosen}. W1 to {count} hidden snapshot(s), in units of the spread:"]
    lines += [
        f"  {candidate!s:<{width}}  {fmean(scores):.3f}"
        for candidate, scores in search.scores.items()
    ]
    for candidate, scores in search.dropped.items():
        lines.append(f"  {candidate!s:<{width}}  dropped: no clear gain on the first {len(scores)}")
    return lines
