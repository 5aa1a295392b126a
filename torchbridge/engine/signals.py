"""Signals that reach a training run."""

import signal
import threading
from types import FrameType
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment

# The shell's exit status for SIGTERM. Lightning's own is 0, which a scheduler takes for success.
TERMINATED = 128 + signal.SIGTERM


class Requeue:
    """Holds SLURM's warning back until a step is over.

    Lightning writes its checkpoint inside the signal handler, which can be half-way through
    updating the weights. It puts the earlier handlers back when the run ends.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._handler: Any = None
        self._pending: int | None = None
        cluster = getattr(trainer.strategy, "cluster_environment", None)
        number = getattr(cluster, "requeue_signal", None) or getattr(signal, "SIGUSR1", None)
        in_main = threading.current_thread() is threading.main_thread()
        if not SLURMEnvironment.detect() or not in_main or number is None:
            return
        if callable(signal.getsignal(number)):
            self._handler = signal.signal(number, self._note)

    def _note(self, number: int, frame: FrameType | None) -> None:
        self._pending = number

    def deliver(self) -> None:
        if self._pending is not None:
            number, self._pending = self._pending, None
            self._handler(number, None)
