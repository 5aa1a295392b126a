"""`model.fit(data)`: a Trainer that stays in this process, says nothing and leaves no file."""

import logging
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Generator

from torchbridge import _signals
from torchbridge._files import PathLike


class FitOptions(NamedTuple):
    """Holds what `model.fit` was asked for."""

    generator: Generator | None = None
    progress: bool = False


class QuietTrainer(Trainer):
    """Is the Trainer of `model.fit`."""

    options = FitOptions()


def options_of(trainer: Trainer) -> FitOptions:
    return trainer.options if isinstance(trainer, QuietTrainer) else FitOptions()


def plain_settings(device: torch.device, folder: PathLike, steps: int) -> dict[str, Any]:
    """Return a Trainer's arguments for one device, with no validation, logger or checkpoints."""
    return {
        "accelerator": device.type,
        "devices": 1 if device.type == "cpu" else [device.index or 0],
        "plugins": [LightningEnvironment()],
        "default_root_dir": folder,
        "max_steps": steps,
        "limit_val_batches": 0,
        "logger": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
    }


def run(
    model: LightningModule, data: object, steps: int, generator: Generator | None, progress: bool
) -> None:
    """`data` is a data module or a loader.

    The plain environment and the empty folder keep out a cluster's settings and checkpoints.
    """
    with (
        quiet_lightning(),
        tempfile.TemporaryDirectory() as folder,
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        trainer = QuietTrainer(
            **plain_settings(model.device, folder, steps),
            enable_progress_bar=progress,
            callbacks=[_Progress()] if progress else None,
        )
        trainer.options = FitOptions(generator, progress)
        trainer.fit(model, data)


class _Progress(TQDMProgressBar):
    """Shows one bar for the whole run, on a terminal only."""

    def init_train_tqdm(self) -> Any:
        from tqdm.auto import tqdm

        model: Any = self.trainer.lightning_module
        return tqdm(
            total=model.total_steps(), desc="Training", delay=0.5, leave=False, disable=None
        )

    def on_train_epoch_start(self, *_: object) -> None:
        return

    def on_train_epoch_end(self, *_: object) -> None:
        return

    def on_train_batch_end(self, *_: object) -> None:
        self.train_progress_bar.update()


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners, and let Ctrl-C stay a `KeyboardInterrupt`."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    handler = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            yield
    except SystemExit as stop:
        if _signals.number_of(stop) == signal.SIGINT:
            raise KeyboardInterrupt from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)
