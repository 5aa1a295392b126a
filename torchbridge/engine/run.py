"""All that one training run needs. It is made in `setup`, and goes in `teardown` or when the run fails.

Every random draw is seeded by the run's seed, the step and the rank, so ranks see different data and a resumed run
repeats the unbroken one bit for bit.
"""

import hashlib
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from typing import NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Generator

from torchbridge._undo import Memento
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.signals import Requeue
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.law import Report
from torchbridge.storage.descriptions import Record


class Seeds(NamedTuple):
    seed: int

    def of(self, *context: object) -> int:
        return int.from_bytes(hashlib.blake2b(repr((self.seed, context)).encode(), digest_size=7).digest(), "little")

    def generator(self, *context: object) -> Generator:
        return Generator().manual_seed(self.of(*context))

    @contextmanager
    def lent(self, *context: object) -> Iterator[None]:
        """Lend out the global generator, so that dropout in a user's network repeats too."""
        state = torch.default_generator.get_state()
        torch.default_generator.manual_seed(self.of(*context))
        try:
            yield
        finally:
            torch.default_generator.set_state(state)


class Step(NamedTuple):
    """Which batch is wanted. With gradient accumulation, a step has several `parts`."""

    number: int
    part: int
    parts: int
    rank: int


class Supply:
    """Batches of snapshots, for whichever fit the model has. `report` says how the snapshots were coupled."""

    report: Report

    def draw(self, fit: Fit, size: int, generator: Generator) -> object:
        raise NotImplementedError

    def for_step(self, fit: Fit, size: int, step: Step, seeds: Seeds) -> object:
        return self.draw(fit, size, seeds.generator(step.number, step.part, step.rank))

    def record(self) -> Record:
        """What a checkpoint has to hold, because it does not follow from the seed."""
        return {}


class Run(Callback):
    """`snapshots` are the data, or the first rows of a `streamed` loader. A `DiffusionBridge` has `examples`.

    `before` is the model as the run found it. `smooths` is false only for runs of saved format 1, whose pairs were
    always the data's own points.
    """

    def __init__(self, seeds: Seeds, before: Memento | None = None) -> None:
        self.seeds, self.before = seeds, before
        self.snapshots: Snapshots | None = None
        self.examples: Sized | None = None
        self.streamed, self.smooths = False, True
        self.supply: Supply | None = None
        self.validation: object = None
        self.requeue: Requeue | None = None
        self._last_record: Record = {}

    def record(self) -> Record:
        """The supply's. It outlives the run, for a checkpoint that is saved once `Trainer.fit` has returned."""
        return self._last_record if self.supply is None else self.supply.record()

    def end(self, model: LightningModule) -> None:
        self._last_record = self.record()
        self.before = self.snapshots = self.examples = self.supply = self.validation = self.requeue = None
        if model.run is self:
            model.run = None  # type: ignore[assignment]

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self.before is not None:
            self.before.restore()
        self.end(pl_module)
