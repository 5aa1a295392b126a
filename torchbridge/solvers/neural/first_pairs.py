"""The pairs that a run starts with: from a plan, from a mixture, at random or as given."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge._progress import track
from torchbridge.coupling.sinkhorn_plan import Plan
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.neural import pairing, smooth_pairs, teacher
from torchbridge.solvers.neural.pairing import Cloud, Picks
from torchbridge.solvers.neural.pairs import PairBuffer, Pairs, buffered


class GroupRows(NamedTuple):
    """Holds a group's place, its mean share, and its rows at the two ends of an interval."""

    code: int | None
    share: float
    rows: list[Tensor | slice]


def group_rows(states: Snapshots, j: int) -> list[GroupRows]:
    """Return each group that is at both ends of interval `j`."""
    first, last = (tags.groups for tags in states.tags[j : j + 2])
    if first is None or last is None:
        return [GroupRows(None, 1.0, [slice(None)] * 2)]
    found = []
    for code in sorted(set(first.unique().tolist()) & set(last.unique().tolist())):
        rows: list[Tensor | slice] = [first == code, last == code]
        share = sum(float(mass[mine].sum()) for mass, mine in zip(states.weights[j:], rows)) / 2
        found.append(GroupRows(code, share, rows))
    return found


class _GroupPairs(NamedTuple):
    """Holds one group's points and picks, and the mixture or the plans that they came from."""

    x0: Tensor
    x1: Tensor
    picks: Picks
    mixture: MixtureLaw | None = None
    plans: tuple[Plan, ...] = ()


class FirstPairs:
    """Pairs each group apart. Without a generator for `smoothing`, every plan is between points."""

    def __init__(self, coupling: str, generator: Generator, smoothing: Generator | None) -> None:
        self.coupling = coupling
        self.shuffled = coupling in ("independent", "minibatch")
        self.generator = generator
        self.smoothing = smoothing
        self._plans: list[Plan] = []
        self.mixtures = 0

    def buffers(
        self, timeline: Timeline, states: Snapshots, progress: bool
    ) -> list[PairBuffer | None]:
        """Return a buffer for each interval that a group crosses."""
        if states.schema.noise:
            ends = Pairs(None, states.points[1][:, : states.dim], states.tags[1].groups)
            weights = states.weights[1].to(timeline.knots)
            return [PairBuffer(ends.to(weights.device), weights=weights)]
        intervals = track(range(len(states) - 1), "Pairing snapshots", progress)
        return [self._buffer(timeline, states, j) for j in intervals]

    def report(self) -> Report:
        """Say whether the plans converged, and how often a mixture stood in for one."""
        report = lifting.convergence(self._plans, pairing.TOLERANCE) if self._plans else {}
        if self.mixtures:
            report["mixture_pairs"] = self.mixtures
        return report

    def _couple(self, interval: Timeline, source: Cloud, target: Cloud) -> _GroupPairs:
        if self.coupling != "sinkhorn":
            picks = pairing.resampled_pairs(source, target, self.shuffled, self.generator)
            return _GroupPairs(source[0], target[0], picks)
        if self.smoothing is not None and smooth_pairs.is_starved(interval, source, target):
            smooth = smooth_pairs.smooth_pairs(interval, source, target, self.smoothing)
            if smooth is not None:
                x0, x1, mixture = smooth
                every = torch.arange(len(x0), device=x0.device)
                return _GroupPairs(x0, x1, Picks(every, every), mixture)
        whitened = interval.kernel.whitened(*interval.knots)
        first, last, plans = pairing.plan_pairs(whitened, source, target, self.generator)
        return _GroupPairs(source[0], target[0], Picks(first, last), plans=tuple(plans))

    def _buffer(self, timeline: Timeline, states: Snapshots, j: int) -> PairBuffer | None:
        """Each group weighs in by its share."""
        interval = timeline._replace(times=timeline.times[j : j + 2])
        parts = []
        weights = []
        for code, share, rows in group_rows(states, j):
            source, target = (
                (x[mine], mass if code is None else mass[mine] / mass[mine].sum())
                for x, mass, mine in zip(states.points[j:], states.weights[j:], rows)
            )
            x0, x1, picks, mixture, plans = self._couple(interval, source, target)
            self._plans += plans
            self.mixtures += mixture is not None
            size = len(picks.first)
            groups = None if code is None else torch.full((size,), code)
            parts.append((Pairs(x0, x1, groups), picks))
            weights.append(timeline.knots.new_full((size,), share / size))
        if not parts:
            return None
        device = timeline.knots.device
        if len(parts) > 1:
            mass = torch.cat(weights)
            return buffered(parts, self.shuffled, mass / mass.sum(), device)
        buffer = buffered(parts, self.shuffled, None, device)
        if mixture is not None and teacher.is_affordable(mixture):
            return buffer._replace(teacher=mixture)
        return buffer
