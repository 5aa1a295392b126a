"""A training run that keeps a checkpoint, and that a signal stops only between two steps."""

import signal
import time
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from types import FrameType

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm.auto import tqdm

from torchbridge._files import PathLike, atomic
from torchbridge._signals import Stopped, handling
from torchbridge.engine.module import Engine
from torchbridge.engine.quiet_fit import plain_settings, quiet_lightning
from torchbridge.storage import archive

# What decides a run's weights, by the names that the user knows.
Plan = Mapping[str, object]
_SECONDS_BETWEEN_CHECKPOINTS = 60


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning drafts in the temporary folder, and a move from another disk can be cut short."""

    def save_checkpoint(
        self, checkpoint: dict[str, object], path: PathLike, storage_options: object = None
    ) -> None:
        with atomic(path) as stream:
            torch.save(checkpoint, stream)


class _Keeper(Callback):
    """What it opens on `stack` lasts until the run ends, however that happens."""

    def __init__(self, path: Path, plan: Plan, steps: int, stack: ExitStack) -> None:
        self.path, self.plan, self.steps, self.stack = path, plan, steps, stack
        self.signal: int | None = None

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.signal = number

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.stack.enter_context(handling(self._note, signal.SIGINT, signal.SIGTERM))
        self.bar = self.stack.enter_context(
            tqdm(
                total=self.steps,
                initial=trainer.global_step,
                desc="Training",
                delay=0.5,
                leave=False,
                disable=None,
            )
        )
        self.saved = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        self.bar.update()
        step, due = (
            trainer.global_step,
            time.monotonic() - self.saved > _SECONDS_BETWEEN_CHECKPOINTS,
        )
        if due or self.signal or step == self.steps:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved = time.monotonic()
            if self.signal:
                raise stopped(self.signal, self.path, f"at step {step} of {self.steps}")
        if due and self.bar.disable:
            print(f"Step {step} of {self.steps}", flush=True)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, object]
    ) -> None:
        checkpoint["plan"] = dict(self.plan)


def stopped(number: int, checkpoint: Path, when: str) -> Stopped:
    return Stopped(
        number, f" {when}. To go on from {checkpoint}, run the same command with --resume."
    )


def check(checkpoint: Path, plan: Plan) -> int:
    """The step at which the checkpoint stands, if it is of this plan."""
    contents = archive.read(checkpoint)
    if "plan" not in contents:
        raise ValueError(f"{checkpoint} was not written by this command, so it cannot be resumed.")
    for name in [name for name in plan if plan[name] != contents["plan"].get(name)]:
        then = contents["plan"].get(name)
        was = (
            f"other {name}"
            if name[0] != "-"
            else f"no {name}"
            if then is None
            else f"{name} {then}"
        )
        raise ValueError(
            f"The stopped run had {was}. Repeat its command, or swap --resume for --overwrite."
        )
    return int(contents["global_step"])


def fit(
    model: Engine, data: LightningDataModule, steps: int, checkpoint: Path, plan: Plan, resume: bool
) -> None:
    """Train on the model's device. The checkpoint is written every minute, on a signal, and after the last step."""
    stack = ExitStack()
    keeper = _Keeper(checkpoint, plan, steps, stack)
    # Lightning puts its own handler for SIGTERM in place before the keeper does, and it must not outlast the run.
    with quiet_lightning(), handling(signal.getsignal(signal.SIGTERM), signal.SIGTERM), stack:
        settings = plain_settings(model.device, checkpoint.parent, steps, _AtomicCheckpoints())
        trainer = Trainer(**settings, enable_progress_bar=False, callbacks=[keeper])
        trainer.fit(
            model, datamodule=data, ckpt_path=checkpoint if resume else None, weights_only=True
        )
    if keeper.signal:
        raise stopped(keeper.signal, checkpoint, "after training")
