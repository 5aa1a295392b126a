"""A Schrödinger bridge or a generative model that is a neural network, learned by bridge matching.

`supply` pairs the snapshots, a `Field` turns pairs into examples and predictions into paths, and `design` says which
field that is.
"""

from collections.abc import Iterable, Mapping
from typing import Any, cast

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Generator, Tensor, nn

from torchbridge import _checks
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine import checkpoints, quiet_fit
from torchbridge.engine.module import TrainingSettings
from torchbridge.engine.run import Run, Seeds
from torchbridge.networks.ema import FirstWeights
from torchbridge.solvers import lifting
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.fit import layout_of
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.tensors import listed, under
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural import design, group_paths, kept_pairing, pairing, streams
from torchbridge.solvers.neural import pair_sampler as supply
from torchbridge.solvers.neural import pairs as pools
from torchbridge.solvers.neural.design import Design, NeuralSettings
from torchbridge.solvers.neural.drift_model import Examples, Field
from torchbridge.solvers.neural.network_law import Fields, NetworkLaw, directions
from torchbridge.solvers.neural.pair_sampler import Drawn, PairSupply
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.trainable import wide_states
from torchbridge.solvers.trainable.objective import STARTS, Solve, Trained
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem


class NeuralBridge(Trained):
    """Regresses a network on the controls or the ends of exact bridges between coupled points; a LightningModule.

    Args:
        system: The reference process.
        network: Any module called as `network(t, x)`, or `network(t, x, group)` if there are groups. `t` is `(N,)` in
            [0, 1), `x` holds standardised states in their own shape, and `group` holds places among the sorted groups.
            It returns standardised controls, `(N, system.noise_dim)`, or end points in the shape of the data.
        coupling: Where the pairs come from. `"sinkhorn"` is the system's own plan; `"minibatch"` solves one for
            each batch; `"independent"` pairs at random; `"paired"` takes row `i` of each snapshot as one path. Fresh
            noise and a loader's pairs are taken as they come, unless this is `"minibatch"`. A model that ends up
            losing given pairs warns of it; `DiffusionBridge` keeps them.
        prediction: `"control"` or `"end"`. By default the end point when generating from noise or following given
            pairs, and else the control. On pairs, your own network keeps the control if an end has another size.
        baseline: `"gaussian"` learns only the difference from the Gaussian bridge's control, and `"none"` all of it.
            By default the default network has the baseline when the snapshots determine it well.
        groups: The number of classes in a loader's labels. Snapshots bring their own groups.
        rounds: Rounds of iterative Markovian fitting after the first fit. In each, the forward and backward models
            train on pairs that the other one simulated.
        backward: Train a backward model for `pull`, even with no rounds.
        steps: Steps of Adam in the first fit, and in each round.
        batch_size: Examples in a step, on each device. Each pair gives two, with opposite noise.
        lr: The peak learning rate.
        averaging: The decay of the moving average of the weights, which is what samples. 0 switches it off.
        width: The default network's width.
        depth: The default network's number of hidden layers.
        resolution: The simulator's steps between two snapshots. A step takes one evaluation of an end point, or two
            of a control. It can be changed after the fit.
        seed: Fixes the default network, the pairs and the batches. None draws one when the fit begins.

    Examples:
        >>> import torch, torchbridge as tb
        >>> data = tb.Snapshots([0, 1], [torch.randn(200, 2), torch.randn(200, 2) + 3])
        >>> tb.NeuralBridge(tb.Brownian(2), steps=10).fit(data).sample([0.5], 50).shape
        torch.Size([1, 50, 2])
    """

    _method = "neural"
    settings: NeuralSettings

    def __init__(
        self,
        system: LinearSystem,
        network: nn.Module | None = None,
        coupling: str = "sinkhorn",
        *,
        prediction: str = "auto",
        baseline: str = "auto",
        groups: int | None = None,
        rounds: int = 0,
        backward: bool = False,
        steps: int = 3000,
        batch_size: int = 512,
        lr: float = 2e-3,
        averaging: float = 0.998,
        width: int = 256,
        depth: int = 3,
        resolution: int = 25,
        seed: int | None = None,
    ) -> None:
        if network is not None and not (isinstance(network, nn.Module) and list(network.parameters())):
            raise ValueError("network must be an nn.Module with parameters, called as network(t, x).")
        if not 0 <= averaging < 1:
            raise ValueError(f"averaging must be at least 0 and below 1, not {averaging}.")
        if prediction == "end" and baseline == "gaussian":
            raise ValueError('The Gaussian baseline is one of the control; it does not go with prediction="end".')
        settings = NeuralSettings(
            *TrainingSettings.checked(steps, batch_size, lr, seed),
            coupling=_checks.choice(coupling, "coupling", ("sinkhorn", "minibatch", "independent", "paired")),
            prediction=_checks.choice(prediction, "prediction", ("auto", "control", "end")),
            baseline=_checks.choice(baseline, "baseline", ("auto", "gaussian", "none")),
            groups=None if groups is None else _checks.count(groups, "groups"),
            rounds=_checks.count(rounds, "rounds", 0),
            backward=bool(backward or rounds),
            averaging=float(averaging),
            own_network=network is not None,
            width=_checks.count(width, "width"),
            depth=_checks.count(depth, "depth"),
            resolution=_checks.count(resolution, "resolution"),
        )
        super().__init__(system, settings)
        self.fields = Fields([] if network is None else [Field(network)])

    @property
    def resolution(self) -> int:
        """The simulator's steps between two snapshots."""
        return self.settings.resolution

    @resolution.setter
    def resolution(self, steps: int) -> None:
        self._change(resolution=_checks.count(steps, "resolution"))
        self.fields.resolution = self.resolution

    def total_steps(self) -> int:
        return self.settings.steps * (1 + self.settings.rounds)

    def _new_fields(self, chosen: Design, timeline: Timeline, schema: Schema, groups: int, seeds: Seeds) -> Fields:
        settings = self.settings
        own = (self.fields[0].network, layout_of(self.system, schema)) if settings.own_network else None
        first = None if own is None else self.fields.first_weights or FirstWeights(own[0])
        if first is not None:
            first.restore()
        with seeds.lent("network"):
            built = design.build_fields(chosen, settings, timeline, groups, own, bool(schema.shape))
        fields = Fields(built, chosen, directions(timeline, settings.backward), groups, settings.resolution)
        fields.first_weights = first
        return fields if own else fields.to(self.device, self.dtype if isinstance(self.dtype, torch.dtype) else None)

    # Preparing a run.

    def _preview(self, loader: Iterable[object]) -> Snapshots:
        if self.settings.rounds:
            raise ValueError("Rounds of iterative fitting need whole snapshots, not a loader.")
        return streams.preview(loader, self.settings.groups or 0)

    def _subsample(self, data: Snapshots, size: int, generator: Generator) -> Snapshots:
        if self.settings.coupling == "paired" and not data.schema.noise:
            return lifting.subsample_paths(data, size, generator)
        return super()._subsample(data, size, generator)

    def _sketch(self, draft: Draft, run: Run) -> Design:
        return design.sketch(self.settings, draft.timeline, draft.outline.schema, run.streamed)

    def _suits(self, draft: Draft, run: Run) -> bool:
        fields, schema = self.fields, draft.outline.schema
        same = fields.timelines[0].times == draft.outline.times and fields.groups == len(schema.groups)
        # A loader's pairs start with hidden states from the prior, and snapshots with those that they lead to.
        free = self._sketch(draft, run).free_ends
        same_ends = not draft.timeline.hides_states or free == cast(Design, fields.design).free_ends
        return super()._suits(draft, run) and same and same_ends

    def _full_states(self, draft: Draft, run: Run, generator: Generator) -> tuple[Snapshots, bool, Report]:
        """Snapshots of the whole state; whether row `i` of each belongs to one path; and a report."""
        data, sketch = draft.data, self._sketch(draft, run)
        if sketch.free_ends:
            lifting.observed_components(self.system, data.dim)
            if sketch.statistic:
                return data, True, {}
            ends = Pairs(*(x.to(draft.timeline.knots) for x in data.points))
            return data.changed(points=list(pools.completed(draft.timeline, 0, ends, None, generator).ends())), True, {}
        common = data.schema.common is not None
        if self.settings.coupling == "paired":
            if common:
                raise ValueError(
                    'coupling="paired" gives each row one path, so rows cannot be common to several groups.'
                )
            return lifting.given_paths(self.system, data, generator), True, {}
        if common or (
            data.schema.groups and (draft.timeline.hides_states or group_paths.has_holes(draft.outline.shares))
        ):
            return group_paths.coupled_apart(self.system, data, generator), True, {}
        return lifting.full_states(self.system, data, generator, quiet_fit.request_of(self.trainer).progress)

    def _supply(self, draft: Draft, run: Run, generator: Generator) -> PairSupply:
        settings, (states, paired, report) = self.settings, self._full_states(draft, run, generator)
        # A generative model holds no training point, unless it also runs backwards from them.
        kept = wide_states.sample_rows(STARTS, self.system.state_dim) if run.streamed else STARTS
        starts = None if draft.timeline.noise and not settings.backward else states.subsample(kept, generator=generator)
        source = "paired" if paired and settings.coupling == "sinkhorn" else settings.coupling
        smoothing = run.seeds.generator("smoothing") if run.smooths else None
        progress = quiet_fit.request_of(self.trainer).progress
        stocked = supply.first_pools(draft.timeline, states, source, generator, smoothing, progress)
        report |= lifting.convergence(stocked.plans, pairing.TOLERANCE) if stocked.plans else {}
        report |= {"mixture_pairs": stocked.smoothed} if stocked.smoothed else {}
        return PairSupply(stocked.pools, states, starts, settings, report)

    def _learner(self, draft: Draft, run: Run, generator: Generator, goes_on: bool) -> Solve:
        stock, schema = cast(PairSupply, run.supply), draft.outline.schema
        if run.streamed and schema.groups:
            stock.report["rows"] = 0
        if not goes_on:
            clouds = list(zip(stock.states.points, stock.states.weights))
            chosen = design.with_baseline(self._sketch(draft, run), self.settings, schema, clouds)
            self.fields = self._new_fields(chosen, draft.timeline, schema, len(schema.groups), run.seeds)
            for direction, (field, timeline) in enumerate(zip(self.fields, self.fields.timelines)):
                pairs = stock.typical(self.fields.timelines, direction, generator) if field.needs_states else []
                field.calibrate(timeline, clouds[::-1] if direction else clouds, pairs, generator)
            stock.report |= {"prediction": chosen.prediction, "baseline": chosen.baseline}
        stock.teach(self.fields)
        return lambda code, own: NetworkLaw.of(own, self.fields, code if schema.groups else None, stock.starts)

    # Training.

    def _examples_of(self, batch: object) -> list[Examples]:
        """Examples from a batch of the user's own loader."""
        timelines, generator = self.fields.timelines, torch.default_generator
        pairs = streams.flat_pairs(batch, self.fields.groups, self.data_schema)
        pairs = pairs.to(timelines[0].knots.device)
        if pairs.groups is not None and self.trainer.training:
            streams.count_groups(self._fit(), pairs.groups)
        with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
            if self.fields[0].needs_states:
                coupled = len(pairs.x1) if self.settings.coupling == "minibatch" else None
                pairs = pools.completed(timelines[0], 0, pairs, coupled, generator)
            views = zip(self.fields, timelines, (pairs, pairs.turned()) if len(timelines) > 1 else (pairs,))
            examples = [field.examples(timeline, {0: seen}, generator) for field, timeline, seen in views]
        return move_data_to_device(examples, self.device)

    def _loss(self, batch: object) -> Tensor:
        examples = batch.examples if isinstance(batch, Drawn) else self._examples_of(batch)
        losses = [
            field.loss(some, False, self.report["steps"]) if self.trainer.training else _validation_loss(field, some)
            for field, some in zip(self.fields, examples)
        ]
        return sum(losses[1:], losses[0])

    def _after_step(self) -> None:
        for field in self.fields:
            field.update_average(self.settings.averaging, self.report["steps"])

    def on_train_end(self) -> None:
        run, note = self._running(), None
        # The Tuner sets the callbacks aside for its trials, whose weights it then throws away.
        trial = run not in self.trainer.callbacks  # type: ignore[attr-defined]
        if not trial and design.follows_given_pairs(self.settings, self.data_schema, run.streamed):
            with run.seeds.lent("pairing"):
                states = cast(PairSupply, run.supply).states
                note = kept_pairing.note_of_loss(self._fit(), states, run.seeds.generator("pairing"))
        kept_pairing.tell(self.report, note, aloud=self.trainer.is_global_zero)

    # Storage.

    def _exact_tensors(self) -> list[Tensor]:
        networks = (network for field in self.fields for network in (field.network, field.average))
        learned = {id(x) for network in networks for x in (*network.parameters(), *network.buffers())}
        return [x for x in super()._exact_tensors() if id(x) not in learned]

    def _description(self) -> Record:
        description, fields = super()._description(), self.fields
        if fields.design is not None and self.fitted is not None:
            built = {"design": fields.design._asdict(), "times": fields.timelines[0].times, "groups": fields.groups}
            description["fit"] |= built
        return description

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        if not description["times"]:
            self.fields = Fields([Field(self.fields[0].network)] if self.settings.own_network else [])
            return super()._restore(description, state)
        built, schema = description["fit"], Schema.from_record(description["schema"])
        chosen = Design(**built["design"])
        timeline = Timeline(self.system, tuple(built["times"]), len(schema.columns), schema.noise)
        # An optimizer may hold the present parameters, so they stay if they can.
        if chosen == self.fields.design and self.fields[0].has_shapes_of(under(state, "fields.0.")):
            self.fields.timelines, self.fields.groups = directions(timeline, self.settings.backward), built["groups"]
        else:
            self.fields = self._new_fields(chosen, timeline, schema, built["groups"], Seeds(built["seed"]))
        if self.fitted is None:
            for direction, field in enumerate(self.fields):
                field.take_dtypes(under(state, f"fields.{direction}."))
            self._dtype = self.fields[0].dtype
        super()._restore(description, state)

    def _restored_law(self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]) -> Law:
        parts: dict[str, Any] = listed(state, timeline.knots.device) | facts
        return NetworkLaw(timeline, self.fields, **parts)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.settings.own_network and self._trainer is not None:
            checkpoints.check_tensors(self.state_dict(), checkpoint["state_dict"], "fields.0.network.", values=False)

    def _resume(self, run: Run, record: Record) -> None:
        super()._resume(run, record)
        run.smooths = "mixture_pairs" not in self.report.keys() - record["report"].keys()
        if not run.smooths or (cast(PairSupply, run.supply).round and not record.get("round")):
            self._begin(run, None)
        stock = cast(PairSupply, run.supply)
        # Runs of saved formats 1 and 2 had no teacher, and go on without.
        stock.teaches &= "mixture_targets" in record["report"]
        if record.get("round"):
            stock.resume(record, self._knots().device)


def _validation_loss(field: Field, examples: Examples) -> Tensor:
    """That of the moving average, which is given wide states a block at a time."""
    blocks = examples.split(wide_states.block_rows(*examples.x.shape))
    return torch.stack([len(block.t) / len(examples.t) * field.loss(block, True) for block in blocks]).sum()
