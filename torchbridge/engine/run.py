"""The state of training: what the weights have seen, and what lives only while a run does."""

import re
import warnings
from contextlib import ExitStack
from typing import NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer

from torchbridge._autocast import without_autocast
from torchbridge._undo import Memento
from torchbridge.engine.identity import Match
from torchbridge.engine.objective import BatchIndex, Objective
from torchbridge.engine.prefetch import Order, Prefetcher
from torchbridge.engine.quiet_fit import QuietTrainer
from torchbridge.engine.seeds import Seeds
from torchbridge.networks.ema import WithEMA
from torchbridge.storage.descriptions import Record


class TrainingState(NamedTuple):
    """Holds the steps that the weights have had, and the seed and the data of their last run.

    Of those steps, so many were `inherited` when fine-tuning began.
    """

    steps: int = 0
    seed: int = 0
    digest: str = ""
    sketch: Record | None = None
    inherited: int = 0

    @property
    def own_steps(self) -> int:
        """The steps that running averages count, so that they soon follow fine-tuning."""
        return self.steps - self.inherited

    @property
    def awaits_finetuning(self) -> bool:
        return self.steps > 0 and not self.own_steps

    @classmethod
    def from_record(cls, record: Record) -> "TrainingState":
        return cls(**{name: record[name] for name in cls._fields if name in record})


class Run(Callback):
    """Lasts from `setup` to `teardown`, or until the run fails.

    Attributes:
        objective: What is learned.
        seeds: The run's random streams.
        before: The model as the run found it, until training starts.
        goes_on: Whether the run started from the weights that the model had.
        adam_alone: Whether it resumes a run that had no Muon.
        feed: The data module of ours that trains, or None for a user's loader.
        prefetcher: Reads the feed's Dataset, if it has one.
        cleanup: Undoes what must not outlive the run.
        averaged: The networks that keep a moving average.
        of_loader: The settings that a user's own loader has taken over, for the logs.
    """

    def __init__(self, objective: Objective, seeds: Seeds, before: Memento | None = None) -> None:
        self.objective = objective
        self.seeds = seeds
        self.before = before
        self.goes_on = False
        self.adam_alone = False
        self.feed: object = None
        self._epoch_feeds: list[object] = []
        self.prefetcher: Prefetcher | None = None
        self.cleanup = ExitStack()
        self.averaged: list[WithEMA] = []
        self.of_loader: dict[str, int | None] = {}
        self._final_record: Record | None = None

    @without_autocast()
    def begin(
        self, data: object, earlier: TrainingState, trainer: Trainer
    ) -> tuple[TrainingState, dict[str, int]]:
        """Build what is learned. Return its state, and the settings that the data has decided."""
        objective = self.objective
        with Seeds(0).fork_all_rngs("survey"):
            digest = objective.read(data, trainer.strategy.broadcast)
        self.goes_on = self._goes_on(digest, earlier, trainer)
        chosen = objective.build(self.seeds, self.goes_on)
        if earlier.steps and not self.goes_on:
            warnings.warn(
                f"fit starts afresh, and discards the weights of {earlier.steps} steps, as it does"
                f" not know this for the data of the last fit. {objective.how_to_go_on}",
                stacklevel=2,
            )
        if objective.dataset is not None:
            self.prefetcher = Prefetcher(objective.draw, objective.dataset)
            # There the default dtype changes during a step, and a Dataset would notice.
            self.prefetcher.given_up = trainer.precision == "64-true"
            self.cleanup.callback(self.prefetcher.close)
        kept = earlier if self.goes_on else TrainingState()
        sketch = {} if objective.rereadable is None else objective.rereadable.sketch()
        return kept._replace(seed=self.seeds.seed, digest=digest, sketch=sketch), chosen

    def match(self, digest: str, earlier: TrainingState, trainer: Trainer) -> Match:
        """Say whether the data with this digest is that of an earlier run. All ranks agree."""
        # Earlier releases kept no sketch, and their digests lack the finer hash after the plus.
        coarse = re.sub(r"\+\w+", "", digest) if earlier.sketch is None else digest
        if earlier.digest in (digest, coarse):
            return Match.SAME
        return trainer.strategy.broadcast(self.objective.match(earlier.digest, earlier.sketch))

    def _goes_on(self, digest: str, earlier: TrainingState, trainer: Trainer) -> bool:
        """Whether the present weights are the start of this run."""
        objective = self.objective
        if earlier.awaits_finetuning:
            objective.check_finetuning()
        elif not objective.pretrained:
            if not earlier.steps:
                return False
            if isinstance(trainer, QuietTrainer):
                if not digest or not objective.suits():
                    return False
                return self.match(digest, earlier, trainer) is Match.SAME
        if not objective.suits():
            raise ValueError(
                f"{objective.mismatch}, so its weights cannot go on. Build a new model, or call"
                " model.fit(data) to start afresh."
            )
        return True

    @without_autocast()
    def resume(self, record: Record) -> None:
        """Come to where a checkpoint's run was."""
        if record["fit"]["seed"] != self.seeds.seed:
            self.seeds = Seeds(record["fit"]["seed"])
            self.objective.build(self.seeds, self.goes_on)
        self.objective.resume(record, self.seeds, self.goes_on)

    def start_epoch(self, feed: object) -> None:
        """Refuse a loader that was reloaded from another data module than the first epoch's."""
        if any(feed is not other for other in self._epoch_feeds):
            raise ValueError(
                "The training loader has changed to that of another data module, but a run draws"
                " from the one that it began with. Call Trainer.fit once for each."
            )
        self._epoch_feeds = [feed]
        if self.prefetcher is not None:
            # As in a DataLoader, a new worker sees whatever has changed since the last one began.
            self.prefetcher.close()

    @without_autocast()
    def batch(self, size: int, part: int, trainer: Trainer) -> object:
        """Return one of the batches that make the coming step."""
        parts = trainer.accumulate_grad_batches
        index = BatchIndex(trainer.global_step, part, parts, trainer.global_rank)
        order = Order(size, index, self.seeds)
        if self.prefetcher is None:
            return self.objective.draw(*order)
        return self.prefetcher.take(order)

    @without_autocast()
    def read_ahead(self, size: int, index: int, steps: int, trainer: Trainer) -> None:
        """Begin to read the batch after this `index`, if the Dataset is asked for that next.

        The model would take so many `steps`.
        """
        parts = trainer.accumulate_grad_batches
        step, part = divmod(trainer.global_step * parts + index % parts + 1, parts)
        end = steps if trainer.max_steps < 0 else trainer.max_steps
        validates = trainer.enable_validation and not (index + 1) % (trainer.val_check_batch or 1)
        if self.prefetcher is not None and step < end and not (trainer.is_last_batch or validates):
            coming = BatchIndex(step, part, parts, trainer.global_rank)
            self.prefetcher.start(Order(size, coming, self.seeds))

    def record(self) -> Record:
        """Return the objective's record, which outlives the run for a late checkpoint."""
        return self.objective.record() if self._final_record is None else self._final_record

    def end(self, model: LightningModule) -> None:
        """Let go of the data and of the model."""
        self.cleanup.close()
        self.feed = self.prefetcher = None
        self._epoch_feeds = []
        if self._final_record is None:
            self._final_record = self.objective.record()
            del self.objective
        self.before = None
        self.averaged = []
        if model.run is self:
            model.run = None  # type: ignore[assignment]

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if self.before is not None:
            self.before.restore()
        self.end(pl_module)
