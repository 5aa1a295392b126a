"""Where a run's pairs come from, and its examples from those."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._progress import track
from torchbridge.coupling.sinkhorn_plan import Plan
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.neural import pairing, pools, smooth_pairs
from torchbridge.solvers.neural.field import Examples, Field
from torchbridge.solvers.neural.pools import Course, Pairs, Pool


def _group_rows(states: Snapshots, j: int) -> list[tuple[int | None, float, list[Tensor | slice]]]:
    """For each group at both ends of interval `j`: its place, its mean share, and its rows at those ends."""
    first, last = (tags.groups for tags in states.tags[j : j + 2])
    if first is None or last is None:
        return [(None, 1.0, [slice(None)] * 2)]
    found: list[tuple[int | None, float, list[Tensor | slice]]] = []
    for code in sorted(set(first.unique().tolist()) & set(last.unique().tolist())):
        share = sum(float(mass[codes == code].sum()) for mass, codes in zip(states.weights[j:], (first, last))) / 2
        found.append((code, share, [first == code, last == code]))
    return found


class Stocked(NamedTuple):
    """A pool for each interval, the plans solved on the way, and how many times a mixture stood in for one."""

    pools: list[Pool]
    plans: list[Plan]
    smoothed: int = 0


def first_pools(
    course: Course, states: Snapshots, coupling: str, generator: Generator, smoothing: Generator | None, progress: bool
) -> Stocked:
    """Each group is paired apart, and weighs in by its share. Without `smoothing`, every plan is between points."""
    if states.schema.noise:
        ends = Pairs(None, states.points[1][:, : states.dim], states.tags[1].groups)
        return Stocked([Pool(ends.to(course.knots.device), weights=states.weights[1].to(course.knots))], [])
    shuffled, found, plans, smoothed = coupling in ("independent", "minibatch"), [], [], 0
    for j in track(range(len(states) - 1), "Pairing snapshots", progress):
        parts, weights = [], []
        for code, share, rows in _group_rows(states, j):
            source, target = (
                (x[mine], mass if code is None else mass[mine] / mass[mine].sum())
                for x, mass, mine in zip(states.points[j:], states.weights[j:], rows)
            )
            problem, smooth = (course.flow, course.knots[j], course.knots[j + 1], source, target), None
            if coupling == "sinkhorn" and smoothing is not None and smooth_pairs.is_starved(*problem):
                smooth = smooth_pairs.smooth_pairs(*problem, smoothing)
            if smooth is not None:
                (x0, x1), smoothed = smooth, smoothed + 1
            elif coupling == "sinkhorn":
                whitened = course.flow.whitened(*course.knots[j : j + 2])
                x0, x1, solved = pairing.plan_pairs(whitened, source, target, generator)
                plans += solved
            else:
                x0, x1 = pairing.resampled_pairs(source, target, shuffled, generator)
            parts.append(Pairs(x0, x1, None if code is None else torch.full((len(x0),), code)))
            weights.append(course.knots.new_full((len(x0),), share / len(x0)))
        mass = torch.cat(weights) if len(parts) > 1 else None
        found.append(
            Pool(pools.joined(parts).to(course.knots.device), shuffled, None if mass is None else mass / mass.sum())
        )
    return Stocked(found, plans, smoothed)


class Supply:
    """`pools[direction][interval]`. Pools that start from noise run forwards, and their draws are turned if need be."""

    def __init__(self, forward: list[Pool], directions: int, minibatch: bool) -> None:
        self.pools, self.minibatch, self.round = [forward, turned(forward)][:directions], minibatch, 0
        self.ahead: tuple[Any, list[list[Examples]]] = None, []

    def _pairs(
        self, courses: Sequence[Course], direction: int, j: int, some: Pairs, batch: int, generator: Any
    ) -> Pairs:
        coupled = batch if self.minibatch and not self.round else None
        if some.x0 is not None:
            return pools.completed(courses[direction], j, some, coupled, generator)
        whole = pools.completed(courses[0], j, some, coupled, generator)
        return whole.turned() if direction else whole

    def typical(self, courses: Sequence[Course], direction: int, generator: Generator) -> list[Pairs]:
        """Pairs of full states for each interval, to take units from."""
        return [
            pool.pairs
            if pool.pairs.x0 is not None
            else self._pairs(courses, direction, j, pool.draw(2000, generator), 500, generator)
            for j, pool in enumerate(self.pools[direction])
        ]

    def examples(
        self, fields: Sequence[Field], courses: Sequence[Course], batch: int, steps: int, generator: Generator
    ) -> list[list[Examples]]:
        """For each direction, the batches of some steps. One large draw costs less than many small ones."""
        intervals = _random.permutation(len(self.pools[0]), torch.device("cpu"), generator)[:16].tolist()
        size, drawn = -(-batch * steps // (fields[0].mirrored * len(intervals))), []
        for direction, field in enumerate(fields):
            pairs = {}
            for j in intervals:
                pairs[j] = self.pools[direction][j].draw(size, generator)
                if field.needs_states:
                    pairs[j] = self._pairs(courses, direction, j, pairs[j], batch, generator)
            drawn.append(field.examples(courses[direction], pairs, generator).split(batch))
        return drawn


def turned(forward: list[Pool]) -> list[Pool]:
    """The same pools as the other direction of time sees them."""
    return [pool if pool.pairs.x0 is None else pool._replace(pairs=pool.pairs.turned()) for pool in reversed(forward)]
