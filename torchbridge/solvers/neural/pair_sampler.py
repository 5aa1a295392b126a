"""A run's batches: examples on the bridges of its pairs, which each round simulates anew."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.objective import BatchIndex
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural import pairing, teacher
from torchbridge.solvers.neural.design import NeuralSettings
from torchbridge.solvers.neural.drift_model import Regression
from torchbridge.solvers.neural.drift_models import DriftModels
from torchbridge.solvers.neural.network_law import drifts_of, network_laws
from torchbridge.solvers.neural.pairs import PairBuffer, Pairs, completed, joined
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.solvers.trainable import wide_states
from torchbridge.solvers.trainable.objective import SnapshotSampler
from torchbridge.storage.descriptions import Record

_SIMULATED_PAIRS = 20_000
_LEAST_TYPICAL = 8
_MOST_INTERVALS = 16

# One for each interval that a group crosses.
Buffers = list[PairBuffer | None]


class Drawn(NamedTuple):
    """Is a batch that the model drew itself, with examples for each direction."""

    examples: list[Regression]


class PairSampler(SnapshotSampler):
    """Draws from `buffers[direction][interval]`.

    `states` are the snapshots that were paired, and `starts` those of them that the model keeps.
    If it is `smoothed`, a mixture gave some of the pairs. If it `teaches`, the targets of a buffer
    come from its teacher, if it has one.
    """

    def __init__(
        self,
        forward: Buffers,
        states: Snapshots,
        starts: Snapshots | None,
        settings: NeuralSettings,
        report: Report,
        smoothed: bool,
    ) -> None:
        self.buffers = [forward, _turned(forward)] if settings.backward else [forward]
        self.states = states
        self.starts = starts
        self.settings = settings
        self.report = report
        self.round = 0
        self.smoothed = smoothed
        self.teaches = False
        self._ahead_key: object = None
        self._ahead: list[list[Regression]] = []

    def teach(self, drifts: DriftModels) -> None:
        """Use the teachers, if there are any and the networks learn the control that they know."""
        count = sum(buffer is not None and buffer.teacher is not None for buffer in self.buffers[0])
        learns_control = drifts.design is not None and drifts.design.prediction == "control"
        self.teaches = bool(count) and learns_control and not drifts.groups
        if self.teaches:
            self.report["mixture_targets"] = count

    def draw(self, fit: Fit, size: int, generator: Generator) -> Drawn:
        return Drawn([batches[0] for batches in self._examples(drifts_of(fit), size, 1, generator)])

    def for_step(self, fit: Fit, size: int, index: BatchIndex, seeds: Seeds) -> Drawn:
        drifts = drifts_of(fit)
        while self.round < min(index.step // self.settings.steps, self.settings.rounds):
            self.round += 1
            generator = seeds.generator("round", self.round)
            forward, backward = (_simulated(fit, direction, generator) for direction in (0, 1))
            self.buffers = [_turned(backward), _turned(forward)]
        rows = wide_states.block_rows(drifts[0].ahead * size, drifts.timelines[0].system.state_dim)
        ahead = max(1, rows // size)
        draw, place = divmod(index.step * index.parts + index.part, ahead)
        context = draw, self.round, index.rank
        if self._ahead_key != (context, size):
            self._ahead = self._examples(drifts, size, ahead, seeds.generator(*context))
            self._ahead_key = context, size
        return Drawn([batches[place] for batches in self._ahead])

    def record(self) -> Record:
        """The first pairs follow from the seed. Simulated ones came from weights that are gone."""
        if not self.round:
            return {}
        pairs = [[buffer and list(buffer.pairs) for buffer in side] for side in self.buffers]
        return {"round": self.round, "pools": pairs}

    def resume(self, record: Record, device: torch.device) -> None:
        self.round = record["round"]
        self.buffers = [
            [pairs and PairBuffer(Pairs(*pairs).to(device)) for pairs in side]
            for side in record["pools"]
        ]

    def _completed(
        self,
        timelines: Sequence[Timeline],
        direction: int,
        j: int,
        some: Pairs,
        batch: int,
        generator: Generator,
    ) -> Pairs:
        coupled = batch if self.settings.coupling == "minibatch" and not self.round else None
        if some.x0 is not None:
            return completed(timelines[direction], j, some, coupled, generator)
        whole = completed(timelines[0], j, some, coupled, generator)
        return whole.turned() if direction else whole

    def typical(
        self, timelines: Sequence[Timeline], direction: int, generator: Generator
    ) -> list[Pairs]:
        """Return pairs of full states for each interval, to take units from."""
        clouds = self.clouds(direction)
        width = timelines[0].system.state_dim
        found = []
        for j, buffer in enumerate(self.buffers[direction]):
            if buffer is None:
                picks = pairing.resampled_pairs(clouds[j], clouds[j + 1], True, generator)
                buffer = PairBuffer(Pairs(clouds[j][0], clouds[j + 1][0]), picks=picks)
            from_noise = buffer.pairs.x0 is None
            wanted = 2000 if from_noise else buffer.size
            size = wide_states.sample_rows(wanted, width, _LEAST_TYPICAL)
            if from_noise:
                some = buffer.draw(size, generator)
                found.append(self._completed(timelines, direction, j, some, 500, generator))
            elif size < buffer.size:
                found.append(buffer.draw(size, generator))
            else:
                found.append(buffer.take(slice(None), slice(None)))
        return found

    def clouds(self, direction: int) -> list[pairing.Cloud]:
        """Return the snapshots in the order in which that direction meets them."""
        clouds = list(zip(self.states.points, self.states.weights))
        return clouds[::-1] if direction else clouds

    def _examples(
        self, drifts: DriftModels, batch: int, steps: int, generator: Generator
    ) -> list[list[Regression]]:
        """Return some steps' batches for each direction. One large draw costs less than many."""
        timelines = drifts.timelines
        order = _random.permutation(len(self.buffers[0]), torch.device("cpu"), generator).tolist()
        generator = _random.beside(generator, timelines[0].knots.device)
        drawn = []
        for direction, drift in enumerate(drifts):
            shuffled = [(j, self.buffers[direction][j]) for j in order]
            crossed = [(j, buffer) for j, buffer in shuffled if buffer][:_MOST_INTERVALS]
            count = math.ceil(batch * steps / (drift.mirrored * len(crossed)))
            parts: dict[int, Pairs | Taught] = {}
            for j, buffer in crossed:
                if self.teaches and buffer.teacher is not None:
                    x0, x1 = buffer.draw(drift.mirrored * count, generator).ends()
                    parts[j] = teacher.taught(buffer.teacher, x0, x1, len(crossed), generator)
                    continue
                some = buffer.draw(count, generator)
                if drift.needs_states:
                    some = self._completed(timelines, direction, j, some, batch, generator)
                parts[j] = some
            drawn.append(drift.examples(timelines[direction], parts, generator).split(batch))
        return drawn


@torch.no_grad()
def _simulated(fit: Fit, direction: int, generator: Generator) -> Buffers:
    """Return pairs that start on real points, and end where one direction's network takes them."""
    drifts = drifts_of(fit)
    knots = drifts.timelines[direction].knots
    times = fit.outline.times[::-1] if direction else fit.outline.times
    found: Buffers = []
    for j, (begin, end) in enumerate(pairwise(times)):
        laws = {code: law for code, law in network_laws(fit).items() if begin in law.timeline.times}
        places = {code: law.timeline.times.index(begin) for code, law in laws.items()}
        kept = sum(len(law.points[places[code]]) for code, law in laws.items())
        size = min(_SIMULATED_PAIRS, 10 * kept)
        shares = fit.groups.followed(begin, begin) if fit.groups.names else {0: 1.0}
        parts = []
        for code, law in laws.items():
            if end not in law.timeline.times:
                continue
            x = law.start(places[code], max(1, round(shares[code] * size)), generator)
            paths = drifts.simulate(direction, x, knots[j], knots[j + 1, None], law.code, generator)
            groups = None if law.code is None else torch.full_like(x[:, 0], code).long()
            parts.append(Pairs(x, paths[0], groups))
        found.append(PairBuffer(joined(parts)) if parts else None)
    return found


def _turned(forward: Buffers) -> Buffers:
    """Return the same buffers as the other direction of time sees them."""
    return [buffer and buffer.turned() for buffer in reversed(forward)]
