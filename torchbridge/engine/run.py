"""The state of training: what the weights have seen, and what lives only while a run does."""

from contextlib import ExitStack
from typing import NamedTuple

from lightning.pytorch import Callback, LightningModule, Trainer

from torchbridge._undo import Memento
from torchbridge.engine.objective import Objective
from torchbridge.engine.prefetch import Prefetcher
from torchbridge.engine.seeds import Seeds
from torchbridge.networks.ema import WithEMA
from torchbridge.storage.descriptions import Record


class TrainingState(NamedTuple):
    """Holds the steps that the weights have had, and the seed and the data of their last run."""

    steps: int = 0
    seed: int = 0
    digest: str = ""
    sketch: Record | None = None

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
        self.feed: object = None
        self.prefetcher: Prefetcher | None = None
        self.cleanup = ExitStack()
        self.averaged: list[WithEMA] = []
        self.of_loader: dict[str, int | None] = {}
        self._final_record: Record | None = None

    def record(self) -> Record:
        """Return the objective's record, which outlives the run for a late checkpoint."""
        return self.objective.record() if self._final_record is None else self._final_record

    def end(self, model: LightningModule) -> None:
        """Let go of the data and of the model."""
        self.cleanup.close()
        self.feed = self.prefetcher = None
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
