"""What `DiffusionBridge` learns: to denoise the ends of its examples."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchbridge import _devices, _random
from torchbridge._autocast import without_autocast
from torchbridge.data import batches
from torchbridge.data.batches import Batch
from torchbridge.data.model_scales import files_record, warn_of_other_maps
from torchbridge.denoising.normaliser import Normaliser
from torchbridge.diffusion import defaults
from torchbridge.diffusion.axes import AxesRule
from torchbridge.diffusion.classes import numbered
from torchbridge.diffusion.defaults import Decided
from torchbridge.diffusion.feed import NO_DATA, Examples, examples_of, rereadable_of, statistics_of
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.request import Request
from torchbridge.diffusion.snapshot_pairs import NamedBatch
from torchbridge.diffusion.statistics import DataStatistics
from torchbridge.diffusion.task import Task
from torchbridge.engine.identity import Match
from torchbridge.engine.objective import BatchIndex, Broadcast, Objective, Scores
from torchbridge.engine.seeds import Seeds
from torchbridge.storage.descriptions import Record
from torchbridge.systems.sde import modal_kernel
from torchbridge.systems.signature import signature

NOT_FITTED = "This DiffusionBridge has not been fitted; call fit(data) first."
ONE_IS_DISTILLED = (
    "Of the checkpoint and the model, only one is distilled. Resume with teacher.distil()."
)


def new_denoiser(
    model: Any, task: Task, units: dict[str, Tensor], seeds: Seeds, stages: list[float]
) -> LearnedDenoiser:
    """Return an untrained one, with its normaliser beside the model's system."""
    dtype = model.dtype if isinstance(model.dtype, torch.dtype) else None
    with seeds.fork_rng("network"):
        network = model.maker.make(task, model.device, dtype)
    place = modal_kernel(model.system).like.device
    normaliser = Normaliser({name: x.to(place, copy=True) for name, x in units.items()})
    learned = LearnedDenoiser(network, task, normaliser, stages)
    learned.follow(model.system)
    return learned


def axes_rule(model: Any) -> AxesRule:
    asked = model.settings.crop is not None or model.maker.needs_images
    known = None if model.predictor is None else model.predictor.task
    return AxesRule(asked, model.settings.own_network, known)


class Denoising(Objective):
    """Regresses a network on the standardised ends, at the levels of noise of its focus."""

    mismatch = "This model was trained on other shapes, columns, classes, groups or periods"
    how_to_go_on = "To go on from trained weights, use finetune(data)."
    # This is set by `read`.
    found: DataStatistics

    def __init__(self, model: Any) -> None:
        self.model = model
        self.rule = axes_rule(model)
        self.examples: Examples | None = None

    @property
    def learned(self) -> LearnedDenoiser:
        """What the model holds now, which a checkpoint may have replaced."""
        if self.model.predictor is None:
            raise ValueError(NOT_FITTED)
        return self.model.predictor

    def read(self, data: object, broadcast: Broadcast) -> str:
        model = self.model
        if getattr(data, "hold_out", ()):
            warnings.warn(
                "The times in hold_out are kept from training, but DiffusionBridge learns only the"
                " ends and logs no val_w1 for them. To score it, hold back pairs with validation=.",
                stacklevel=2,
            )
        classes = model.settings.classes or 0
        found = statistics_of(model.system, data, classes, self.rule)
        self.rereadable = rereadable_of(model.system, data, classes, found)
        self.found = broadcast(found)
        self.examples = examples_of(data, held=False)
        if self.examples is not None and not isinstance(self.examples.data, Batch):
            self.dataset = self.examples.data
        self._files = data if self.examples is None else self.examples.data
        return self.found.digest

    def match(self, digest: str, sketch: Record | None) -> Match:
        """A digest ends with the number of examples."""
        if not digest.endswith(f"-{self.found.examples}"):
            return Match.OTHER
        return super().match(digest, sketch)

    def suits(self) -> bool:
        return self.learned.task.is_like(self.found.task)

    def check_finetuning(self) -> None:
        self.learned.task.check_serves(self.found.task)
        far = self.learned.units.far_parts(self.found.units) if self.suits() else []
        if far:
            warnings.warn(
                f"The data's {' and '.join(far)} values are far outside the range that the model"
                " first trained on, whose means and spreads it keeps. Bring them to those units,"
                " or fit a new model.",
                stacklevel=2,
            )

    def build(self, seeds: Seeds, goes_on: bool) -> dict[str, int]:
        model = self.model
        settings = model.settings
        has_trained = model.training_state.steps > 0
        if not goes_on:
            model.predictor = new_denoiser(model, self.found.task, self.found.units, seeds, [])
            model.predictor.focus = defaults.focus(settings, self.found)
            model.report = {}
        warn_of_other_maps(model.report, self._files)
        if not self.pretrained:
            self.learned.task = self.learned.task.after(self.found.task)
            model.report |= files_record(self._files, model.report)
        else:
            taught = model.teacher[0].task.narrowed(self.found.task)
            self.learned.task = taught.after(self.learned.task) if has_trained else taught
        self.learned.follow(model.system)
        dropout = settings.unconditional
        if dropout is None:
            dropout = model.maker.dropout(self.learned.task)
        crop = defaults.crop(settings, self.found)
        defaults.warn_of_unused(settings, self.found)
        model.decided = Decided(signature(model.system, (0.0, 1.0)), crop, dropout)
        model.left_open = defaults.sizes(settings, model.left_open, self.found)
        return model.left_open

    def decided(self) -> dict[str, Any]:
        return {"crop": self.model.decided.crop}

    def _draw(self, examples: Examples | None, size: int, seeds: Seeds, *context: object) -> Batch:
        if examples is None:
            raise ValueError(NO_DATA)
        axes = self.learned.task.axes
        drawn = examples.draw(size, axes, self.model.decided.crop, seeds.generator(*context))
        batch = examples.named(drawn)
        if isinstance(batch, NamedBatch):
            return batch.for_task(self.learned.task)
        return numbered(self.learned.task, batch)

    def draw(self, size: int, index: BatchIndex, seeds: Seeds) -> Batch:
        return self._draw(self.examples, size, seeds, index.step, index.part, index.rank)

    def validation_batch(self, feed: object, size: int, seeds: Seeds) -> Batch:
        with Seeds(0).fork_all_rngs("dataset", "validation"):
            return self._draw(examples_of(feed, held=True), 4 * size, Seeds(0), "validation")

    def checked(self, batch: object) -> Batch:
        """Read a user's batch. One that was drawn here has been read already."""
        task = self.learned.task
        if not isinstance(batch, Batch):
            batch = numbered(task, batches.read(batch))
        return task.check_whole(batch)

    def loss(self, batch: object, steps: int | None) -> Tensor:
        learned = self.learned
        examples = self.checked(batch)
        training = steps is not None
        denoiser = learned.denoiser(self.model.system, training=training)
        dropout = self.model.decided.dropout if training else 0.0
        count = examples.rows
        with torch.no_grad(), without_autocast():
            given = learned.conditioning_of(examples)
            end = given.standardised(examples.targets).to(denoiser.like)
            draws = _random.uniform((count + 1,), denoiser.schedule.like.device, None)
            if dropout and given.condition is not None:
                given = given.without_condition(draws[1:] < dropout)
            spaced = (_random.permutation(count, draws.device, None) + draws[0]) / count
            level = learned.focus.levels(spaced)
            noisy = denoiser.schedule.at(level).noised(end, None)
            weight = learned.focus.weight(level)
        squares = (denoiser.denoise(level, noisy, given) - end).square()
        if steps is not None:
            learned.errors.add(level, squares, given.labels, steps)
        return (weight.to(squares) * squares.mean(1)).mean()

    def redrawn(self, batch: object, evaluations: int) -> Tensor:
        """Draw new targets in place of a batch's own, from the same random numbers every time."""
        request = Request.like(self.checked(batch))
        denoiser = self.learned.denoiser(self.model.system)
        return request.generate(self.learned, denoiser, evaluations, 1.0, _random.seeded(0))

    def scores(self, batch: object, feed: object) -> Scores:
        """Add `mse`, the squared error of the expected target."""
        examples = self.checked(batch)
        loss = self.loss(examples, None).float()
        expected = self.redrawn(examples, 1)
        targets = _devices.moved(examples.targets, expected.device)
        error = (expected.to(targets.device) - targets).square().mean().float()
        return Scores({"loss": loss, "mse": error}, examples.rows)

    def resume(self, record: Record, seeds: Seeds, goes_on: bool) -> None:
        if bool(record["stages"]) != bool(self.learned.stages):
            raise ValueError(ONE_IS_DISTILLED)
        model = self.model
        is_older = record.get("focus", {}).get("early", 1) == 1
        model.left_open = defaults.sizes(model.settings, model.left_open, self.found, is_older)
        model._change(**model.left_open)  # noqa: SLF001
