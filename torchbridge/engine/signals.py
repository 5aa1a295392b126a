"""Signals that reach a training run wait until a step is over."""

import signal
import threading
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from torchbridge._signals import Stopped
from torchbridge.engine.quiet_fit import QuietTrainer


class HeldSignals(Callback):
    """Holds back Ctrl-C, SIGTERM and SLURM's warning, and hands them on between two steps.

    Lightning acts on them at once or between batches, where a checkpoint would not resume exactly.
    A second Ctrl-C does not wait. The handlers are replaced after Lightning has set its own, and
    it puts the first ones back when the run ends.

    Attributes:
        checkpoint: Where to save the run before it stops, if anywhere.
        saved: Whether that has been done.
    """

    def __init__(self, checkpoint: Path | None = None) -> None:
        self.checkpoint = checkpoint
        self.saved = False
        self._handlers: dict[int, Any] = {}
        self._pending: set[int] = set()
        # The step of the latest batch. Until the Trainer has counted it, it is under way.
        self._step = -1

    def _hold(self, trainer: Trainer) -> None:
        if self._handlers or threading.current_thread() is not threading.main_thread():
            return
        cluster = getattr(trainer.strategy, "cluster_environment", None)
        requeue = cluster.requeue_signal if isinstance(cluster, SLURMEnvironment) else None
        # An interrupted `model.fit` keeps nothing, so Ctrl-C has no reason to wait there.
        interrupt = None if isinstance(trainer, QuietTrainer) else signal.SIGINT
        for number in (requeue, signal.SIGTERM, interrupt):
            if number is not None and callable(signal.getsignal(number)):
                self._handlers[number] = signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == signal.SIGINT and number in self._pending:
            self._handlers[number](number, frame)
        self._pending.add(number)

    def _due(self, trainer: Trainer) -> list[int]:
        """Return the signals that have reached any rank, so that all stop at the same step."""
        arrived = [number in self._pending for number in self._handlers]
        if trainer.world_size > 1 and arrived:
            counts = torch.tensor(arrived, dtype=torch.float32, device=trainer.strategy.root_device)
            arrived = trainer.strategy.reduce(counts, reduce_op="sum").tolist()
        return [number for number, count in zip(self._handlers, arrived) if count]

    def _deliver(self, trainer: Trainer) -> None:
        for number in self._due(trainer):
            if self.checkpoint is not None and number in (signal.SIGINT, signal.SIGTERM):
                trainer.save_checkpoint(self.checkpoint, weights_only=False)
                self.saved = True
            self._pending.discard(number)
            self._handlers[number](number, None)
            if number == signal.SIGTERM:
                # Lightning's own exit status is 0, which a scheduler takes for success.
                raise SIGTERMException(Stopped(number).status)

    def on_sanity_check_start(self, trainer: Trainer, *_: object) -> None:
        self._hold(trainer)

    def on_train_start(self, trainer: Trainer, *_: object) -> None:
        self._hold(trainer)

    def on_train_batch_start(self, trainer: Trainer, *_: object) -> None:
        self._step = trainer.global_step

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        if trainer.global_step != self._step:
            self._deliver(trainer)

    def on_validation_batch_end(self, trainer: Trainer, *_: object, **__: object) -> None:
        # Ranks may have different numbers of these batches, so they wait for the next step.
        between_steps = trainer.global_step != self._step and not trainer.sanity_checking
        if between_steps and trainer.world_size == 1:
            self._deliver(trainer)

    def on_fit_end(self, trainer: Trainer, *_: object) -> None:
        self._deliver(trainer)
        self._handlers = {}

    def on_exception(self, trainer: Trainer, pl_module: object, exception: BaseException) -> None:
        if isinstance(exception, SIGTERMException):
            exception.code = Stopped(signal.SIGTERM).status
        # Lightning does not get as far as this if a logger fails too.
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._note:
                signal.signal(number, handler)
        self._handlers = {}
        self._pending = set()
