"""Where a run's pairs come from, and its examples from those."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, cast

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._progress import track
from torchbridge.coupling.sinkhorn_plan import Plan
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.run import Seeds, Step, Supply
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural import pairing, smooth_pairs, teacher
from torchbridge.solvers.neural import pairs as pools
from torchbridge.solvers.neural.design import Design, NeuralSettings
from torchbridge.solvers.neural.drift_model import Examples
from torchbridge.solvers.neural.network_law import Fields, network_laws
from torchbridge.solvers.neural.pairing import Picks
from torchbridge.solvers.neural.pairs import Pairs, Pool
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.solvers.trainable import wide_states
from torchbridge.storage.descriptions import Record

_SIMULATED_PAIRS = 20_000
_LEAST_TYPICAL = 8


def group_rows(states: Snapshots, j: int) -> list[tuple[int | None, float, list[Tensor | slice]]]:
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
    """A pool for each interval that a group crosses, the plans solved, and how often a mixture stood in for one."""

    pools: list[Pool | None]
    plans: list[Plan]
    smoothed: int = 0


def first_pools(
    timeline: Timeline,
    states: Snapshots,
    coupling: str,
    generator: Generator,
    smoothing: Generator | None,
    progress: bool,
) -> Stocked:
    """Each group is paired apart, and weighs in by its share. Without `smoothing`, every plan is between points."""
    if states.schema.noise:
        ends = Pairs(None, states.points[1][:, : states.dim], states.tags[1].groups)
        return Stocked([Pool(ends.to(timeline.knots.device), weights=states.weights[1].to(timeline.knots))], [])
    shuffled, found, plans, smoothed = coupling in ("independent", "minibatch"), list[Pool | None](), [], 0
    for j in track(range(len(states) - 1), "Pairing snapshots", progress):
        parts, weights = [], []
        for code, share, rows in group_rows(states, j):
            source, target = (
                (x[mine], mass if code is None else mass[mine] / mass[mine].sum())
                for x, mass, mine in zip(states.points[j:], states.weights[j:], rows)
            )
            problem, smooth = (timeline._replace(times=timeline.times[j : j + 2]), source, target), None
            if coupling == "sinkhorn" and smoothing is not None and smooth_pairs.is_starved(*problem):
                smooth = smooth_pairs.smooth_pairs(*problem, smoothing)
            x0, x1, law = smooth or (source[0], target[0], None)
            if smooth is not None:
                every = torch.arange(len(x0), device=x0.device)
                picks, smoothed = Picks(every, every), smoothed + 1
            elif coupling == "sinkhorn":
                whitened = timeline.flow.whitened(*timeline.knots[j : j + 2])
                first, last, solved = pairing.plan_pairs(whitened, source, target, generator)
                picks = Picks(first, last)
                plans += solved
            else:
                picks = pairing.resampled_pairs(source, target, shuffled, generator)
            size = len(picks.first)
            parts.append((Pairs(x0, x1, None if code is None else torch.full((size,), code)), picks))
            weights.append(timeline.knots.new_full((size,), share / size))
        if not parts:
            found.append(None)
            continue
        mass = torch.cat(weights) if len(parts) > 1 else None
        pool = pools.pooled(parts, shuffled, None if mass is None else mass / mass.sum(), timeline.knots.device)
        known = law is not None and len(parts) == 1 and teacher.is_affordable(law)
        found.append(pool._replace(teacher=law) if known else pool)
    return Stocked(found, plans, smoothed)


class Drawn(NamedTuple):
    """A batch that the model drew itself: examples for each direction."""

    examples: list[Examples]


class PairSupply(Supply):
    """`pools[direction][interval]`. Pools that start from noise run forwards, and their draws are turned if need be.

    `states` are the snapshots that were paired, and `starts` those of them that the model keeps. If it `teaches`, the
    targets of a pool come from its teacher, if it has one.
    """

    def __init__(
        self,
        forward: list[Pool | None],
        states: Snapshots,
        starts: Snapshots | None,
        settings: NeuralSettings,
        report: Report,
    ) -> None:
        self.pools, self.round = [forward, turned(forward)][: 1 + settings.backward], 0
        self.states, self.starts, self.settings, self.report = states, starts, settings, report
        self.teaches = False
        self._ahead: tuple[object, list[list[Examples]]] = None, []

    def teach(self, fields: Fields) -> None:
        """Use the teachers, if there are any and the networks learn the one control that they know."""
        count = sum(pool is not None and pool.teacher is not None for pool in self.pools[0])
        self.teaches = bool(count) and not fields.groups and cast(Design, fields.design).prediction == "control"
        self.report |= {"mixture_targets": count} if self.teaches else {}

    def draw(self, fit: Fit, size: int, generator: Generator) -> Drawn:
        return Drawn([batches[0] for batches in self._examples(_fields(fit), size, 1, generator)])

    def for_step(self, fit: Fit, size: int, step: Step, seeds: Seeds) -> Drawn:
        fields = _fields(fit)
        while self.round < min(step.number // self.settings.steps, self.settings.rounds):
            self.round += 1
            generator = seeds.generator("round", self.round)
            self.pools = [turned(_simulated(fit, direction, generator)) for direction in (0, 1)][::-1]
        rows = wide_states.block_rows(fields[0].ahead * size, fields.timelines[0].system.state_dim)
        ahead = max(1, rows // size)
        draw, place = divmod(step.number * step.parts + step.part, ahead)
        key = draw, self.round, step.rank
        if self._ahead[0] != (key, size):
            self._ahead = (key, size), self._examples(fields, size, ahead, seeds.generator(*key))
        return Drawn([batches[place] for batches in self._ahead[1]])

    def record(self) -> Record:
        """The first pairs follow from the seed. Simulated ones came from weights that are gone."""
        if not self.round:
            return {}
        return {"round": self.round, "pools": [[pool and list(pool.pairs) for pool in side] for side in self.pools]}

    def resume(self, record: Record, device: torch.device) -> None:
        self.round = record["round"]
        self.pools = [[pairs and Pool(Pairs(*pairs).to(device)) for pairs in side] for side in record["pools"]]

    def _pairs(
        self, timelines: Sequence[Timeline], direction: int, j: int, some: Pairs, batch: int, generator: Generator
    ) -> Pairs:
        coupled = batch if self.settings.coupling == "minibatch" and not self.round else None
        if some.x0 is not None:
            return pools.completed(timelines[direction], j, some, coupled, generator)
        whole = pools.completed(timelines[0], j, some, coupled, generator)
        return whole.turned() if direction else whole

    def typical(self, timelines: Sequence[Timeline], direction: int, generator: Generator) -> list[Pairs]:
        """Pairs of full states for each interval, to take units from."""
        found, clouds = [], list(zip(self.states.points, self.states.weights))[:: -1 if direction else 1]
        width = timelines[0].system.state_dim
        for j, pool in enumerate(self.pools[direction]):
            if pool is None:
                picks = pairing.resampled_pairs(clouds[j], clouds[j + 1], True, generator)
                pool = Pool(Pairs(clouds[j][0], clouds[j + 1][0]), picks=picks)
            size = wide_states.sample_rows(2000 if pool.pairs.x0 is None else pool.size, width, _LEAST_TYPICAL)
            if pool.pairs.x0 is None:
                found.append(self._pairs(timelines, direction, j, pool.draw(size, generator), 500, generator))
            else:
                found.append(pool.draw(size, generator) if size < pool.size else pool.take(slice(None), slice(None)))
        return found

    def _examples(self, fields: Fields, batch: int, steps: int, generator: Generator) -> list[list[Examples]]:
        """For each direction, the batches of some steps. One large draw costs less than many small ones."""
        timelines, drawn = fields.timelines, []
        order = _random.permutation(len(self.pools[0]), torch.device("cpu"), generator).tolist()
        for direction, field in enumerate(fields):
            crossed = [(j, pool) for j in order if (pool := self.pools[direction][j])][:16]
            count, parts = -(-batch * steps // (field.mirrored * len(crossed))), dict[int, Pairs | Taught]()
            for j, pool in crossed:
                if self.teaches and pool.teacher is not None:
                    x0, x1 = pool.draw(field.mirrored * count, generator).ends()
                    parts[j] = teacher.taught(pool.teacher, x0, x1, len(crossed), generator)
                else:
                    some = pool.draw(count, generator)
                    parts[j] = (
                        self._pairs(timelines, direction, j, some, batch, generator) if field.needs_states else some
                    )
            drawn.append(field.examples(timelines[direction], parts, generator).split(batch))
        return drawn


def _fields(fit: Fit) -> Fields:
    return next(iter(network_laws(fit).values())).fields


@torch.no_grad()
def _simulated(fit: Fit, direction: int, generator: Generator) -> list[Pool | None]:
    """For each interval of one direction, pairs that start on real points and end where its network takes them."""
    fields, groups, times, found = _fields(fit), fit.groups, fit.outline.times, []
    knots, order = fields.timelines[direction].knots, times[::-1] if direction else times
    for j, (begin, end) in enumerate(pairwise(order)):
        laws = {code: law for code, law in network_laws(fit).items() if begin in law.timeline.times}
        size = min(
            _SIMULATED_PAIRS, 10 * sum(len(law.points[law.timeline.times.index(begin)]) for law in laws.values())
        )
        shares, parts = groups.followed(begin, begin) if groups.names else {0: 1.0}, []
        for code, law in laws.items():
            if end in law.timeline.times:
                x = law.start(law.timeline.times.index(begin), max(1, round(shares[code] * size)), generator)
                ends = fields.simulate(direction, x, knots[j], knots[j + 1 : j + 2], law.code, generator)[0]
                parts.append(Pairs(x, ends, None if law.code is None else torch.full_like(x[:, 0], code).long()))
        found.append(Pool(pools.joined(parts)) if parts else None)
    return found


def turned(forward: list[Pool | None]) -> list[Pool | None]:
    """The same pools as the other direction of time sees them."""
    return [pool if pool is None or pool.pairs.x0 is None else pool.turned() for pool in reversed(forward)]
