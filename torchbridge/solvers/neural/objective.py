"""What `NeuralBridge` learns: the drift of the bridges between coupled points."""

from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers import lifting
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.neural import design, group_paths, kept_pairing, streams
from torchbridge.solvers.neural.design import Design, NeuralSettings
from torchbridge.solvers.neural.drift_model import DriftModel, Regression
from torchbridge.solvers.neural.drift_models import Blueprint, DriftModels
from torchbridge.solvers.neural.first_pairs import FirstPairs
from torchbridge.solvers.neural.network_law import NetworkLaw
from torchbridge.solvers.neural.pair_sampler import Drawn, PairSampler
from torchbridge.solvers.neural.pairs import Pairs, completed
from torchbridge.solvers.trainable import wide_states
from torchbridge.solvers.trainable.objective import STARTS, SnapshotObjective, Solve
from torchbridge.storage.descriptions import Record
from torchbridge.systems.frames import frame_of


class BridgeMatching(SnapshotObjective[PairSampler]):
    """Regresses the model's drift models on exact bridges.

    Attributes:
        smooths: Whether a mixture may stand in for a plan. A resumed run does as it did before.
        rows: How many labelled rows of a loader have trained.
    """

    model: Any

    def __init__(self, model: Any, progress: bool) -> None:
        super().__init__(model, progress)
        self.smooths = True
        self.rows = 0

    @property
    def settings(self) -> NeuralSettings:
        return self.model.settings

    @property
    def drifts(self) -> DriftModels:
        return self.model.fields

    # Preparing.

    def preview(self, loader: Iterable[object]) -> Snapshots:
        if self.settings.rounds:
            raise ValueError("Rounds of iterative fitting need whole snapshots, not a loader.")
        return streams.preview(loader, self.settings.groups or 0)

    def subsample(self, data: Snapshots, size: int, generator: Generator) -> Snapshots:
        if self.settings.coupling == "paired" and not data.schema.noise:
            return lifting.subsample_paths(data, size, generator)
        return super().subsample(data, size, generator)

    def _sketch(self, draft: Draft) -> Design:
        return design.sketch(self.settings, draft.timeline, draft.outline.schema, self.streamed)

    def suits(self) -> bool:
        drifts = self.drifts
        draft = self.draft
        assert drifts.design is not None
        same_times = drifts.timelines[0].times == draft.outline.times
        same_groups = drifts.groups == len(draft.outline.schema.groups)
        # A loader's pairs start with hidden states from the prior, and snapshots with those that
        # they lead to.
        same_ends = self._sketch(draft).free_ends == drifts.design.free_ends
        if draft.timeline.hides_states and not same_ends:
            return False
        return super().suits() and same_times and same_groups

    def _full_states(self, draft: Draft, generator: Generator) -> tuple[Snapshots, bool, Report]:
        """Return snapshots of full states, whether their rows line up as paths, and a report."""
        system = draft.timeline.system
        data = draft.data
        sketch = self._sketch(draft)
        if sketch.free_ends:
            lifting.observed_components(system, data.dim)
            if sketch.statistic:
                return data, True, {}
            ends = Pairs(*(x.to(draft.timeline.knots) for x in data.points))
            whole = completed(draft.timeline, 0, ends, None, generator)
            return data.changed(points=list(whole.ends())), True, {}
        common = data.schema.common is not None
        if self.settings.coupling == "paired":
            if common:
                raise ValueError(
                    'coupling="paired" gives each row one path, so rows cannot be common to several'
                    " groups."
                )
            return lifting.given_paths(system, data, generator), True, {}
        if data.schema.groups:
            has_holes = group_paths.has_holes(draft.outline.shares)
            if common or draft.timeline.hides_states or has_holes:
                return group_paths.coupled_apart(system, data, generator), True, {}
        return lifting.full_states(system, data, generator, self.progress)

    def new_sampler(self, draft: Draft, seeds: Seeds, generator: Generator) -> PairSampler:
        settings = self.settings
        states, paired, report = self._full_states(draft, generator)
        starts = None
        # A generative model holds no training point, unless it also runs backwards from them.
        if settings.backward or not draft.timeline.noise:
            kept = STARTS
            if self.streamed:
                kept = wide_states.sample_rows(STARTS, self.model.system.state_dim)
            starts = states.subsample(kept, generator=generator)
        coupling = "paired" if paired and settings.coupling == "sinkhorn" else settings.coupling
        smoothing = seeds.generator("smoothing") if self.smooths else None
        first = FirstPairs(coupling, generator, smoothing)
        buffers = first.buffers(draft.timeline, states, self.progress)
        report |= first.report()
        return PairSampler(buffers, states, starts, settings, report, first.mixtures > 0)

    def solver(self, seeds: Seeds, generator: Generator, goes_on: bool) -> Solve:
        sampler = self.sampler
        groups = self.draft.outline.schema.groups
        if self.streamed and groups:
            sampler.report["rows"] = 0
        if not goes_on:
            self._renew_drifts(seeds, generator)
        drifts = self.drifts
        sampler.teach(drifts)
        return lambda code, own: NetworkLaw.of(
            own, drifts, code if groups else None, sampler.starts
        )

    def _renew_drifts(self, seeds: Seeds, generator: Generator) -> None:
        model = self.model
        sampler = self.sampler
        schema = self.draft.outline.schema
        sketch = self._sketch(self.draft)
        chosen = design.with_baseline(sketch, self.settings, schema, sampler.clouds(0))
        timeline = self.draft.timeline
        blueprint = Blueprint(chosen, self.settings, timeline, schema, len(schema.groups))
        blueprint = blueprint._replace(basis=frame_of(model.system).basis)
        drifts = model.fields = self.drifts.renewed(blueprint, seeds, model.device, model.dtype)
        for direction, (drift, own) in enumerate(zip(drifts, drifts.timelines)):
            pairs = []
            if drift.needs_states:
                pairs = sampler.typical(drifts.timelines, direction, generator)
            drift.calibrate(own, sampler.clouds(direction), pairs, generator)
        sampler.report |= {"prediction": chosen.prediction, "baseline": chosen.baseline}

    # Training.

    @torch.no_grad()
    @without_autocast()
    def _examples_of(self, batch: object, training: bool) -> list[Regression]:
        """Return examples for each direction from a batch of the user's own loader."""
        drifts = self.drifts
        timelines = drifts.timelines
        generator = _random.beside(torch.default_generator, timelines[0].knots.device)
        pairs = streams.flat_pairs(batch, drifts.groups, self.fit.outline.schema)
        pairs = pairs.to(timelines[0].knots.device)
        pairs = pairs.in_modes(frame_of(self.model.system), timelines[0].times)
        if pairs.groups is not None and training:
            streams.count_groups(self.fit, self.rows, pairs.groups)
            self.rows += len(pairs.groups)
        if drifts[0].needs_states:
            coupled = len(pairs.x1) if self.settings.coupling == "minibatch" else None
            pairs = completed(timelines[0], 0, pairs, coupled, generator)
        views = [pairs, pairs.turned()] if len(timelines) > 1 else [pairs]
        examples = [
            drift.examples(timeline, {0: view}, generator)
            for drift, timeline, view in zip(drifts, timelines, views)
        ]
        return move_data_to_device(examples, self.model.device)

    def loss(self, batch: object, steps: int | None) -> Tensor:
        if isinstance(batch, Drawn):
            examples = batch.examples
        else:
            examples = self._examples_of(batch, steps is not None)
        losses = [
            _validation_loss(drift, some) if steps is None else drift.loss(some, steps)
            for drift, some in zip(self.drifts, examples)
        ]
        return sum(losses[1:], losses[0])

    def finish(self, seeds: Seeds, aloud: bool) -> None:
        fit = self.fit
        note = None
        if design.follows_given_pairs(self.settings, fit.outline.schema, self.streamed):
            with seeds.fork_rng("pairing"):
                note = kept_pairing.note_of_loss(
                    fit, self.sampler.states, seeds.generator("pairing")
                )
        kept_pairing.tell(fit.report, note, aloud)

    # Checkpoints.

    def record(self) -> Record:
        if not self.built:
            return {}
        sampler = self.sampler
        began = {"mixture_pairs": sampler.smoothed, "mixture_targets": sampler.teaches}
        return began | {"rows": self.rows} | sampler.record()

    def resume(self, record: Record, seeds: Seeds, goes_on: bool) -> None:
        """Runs of earlier formats had no mixture for their pairs or targets, and go on without."""
        self.rows = record.get("rows", 0)
        self.smooths = record.get("mixture_pairs", True) or not self.sampler.smoothed
        # The Tuner goes back to a checkpoint from before the rounds of its trial.
        is_ahead = self.sampler.round and not record.get("round")
        if is_ahead or not self.smooths:
            self.build(seeds, goes_on)
        self.sampler.teaches &= record.get("mixture_targets", True)
        if record.get("round"):
            self.sampler.resume(record, self.draft.timeline.knots.device)


def _validation_loss(drift: DriftModel, examples: Regression) -> Tensor:
    """Return the loss of the moving average, which is given wide states a block at a time."""
    blocks = examples.split(wide_states.block_rows(*examples.x.shape))
    losses = [len(block.t) / len(examples.t) * drift.loss(block, None) for block in blocks]
    return torch.stack(losses).sum()
