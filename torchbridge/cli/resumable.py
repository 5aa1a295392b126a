"""A training run that keeps a checkpoint, and that a signal stops only between two steps."""

import time
from collections.abc import Mapping
from pathlib import Path

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from tqdm.auto import tqdm

from torchbridge._signals import Stopped, number_of
from torchbridge.engine.module import Engine
from torchbridge.engine.quiet_fit import plain_settings, quiet_lightning
from torchbridge.engine.signals import HeldSignals
from torchbridge.storage import archive

# What decides a run's weights, by the names that the user knows.
Plan = Mapping[str, object]
_SECONDS_BETWEEN_CHECKPOINTS = 60


class _Keeper(Callback):
    """Writes the checkpoint every minute and after the last step, and shows the progress."""

    def __init__(self, path: Path, plan: Plan, steps: int, facts: Mapping[str, object]) -> None:
        self.path = path
        self.plan = plan
        self.facts = facts
        self.steps = steps
        self.bar = tqdm(disable=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, Engine)
        pl_module.report |= self.facts
        self.bar = tqdm(
            total=self.steps,
            initial=trainer.global_step,
            desc="Training",
            delay=0.5,
            leave=False,
            disable=None,
        )
        self.saved = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *_: object) -> None:
        self.bar.update()
        step = trainer.global_step
        due = time.monotonic() - self.saved > _SECONDS_BETWEEN_CHECKPOINTS
        if due or step == self.steps:
            trainer.save_checkpoint(self.path, weights_only=False)
            self.saved = time.monotonic()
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


def _spelled(name: str, value: object) -> str:
    """Put an entry of an earlier plan into words."""
    if not name.startswith("-"):
        return f"other {name}"
    if value is None:
        return f"no {name}"
    return name if value is True else f"{name} {value}"


def check(checkpoint: Path, plan: Plan) -> int:
    """Return the step at which the checkpoint stands, if it is of this plan."""
    contents = archive.read(checkpoint)
    if "plan" not in contents:
        raise ValueError(f"{checkpoint} was not written by this command, so it cannot be resumed.")
    for name, now in plan.items():
        then = contents["plan"].get(name)
        if then != now:
            raise ValueError(
                f"The stopped run had {_spelled(name, then)}."
                " Repeat its command, or swap --resume for --overwrite."
            )
    return int(contents["global_step"])


def fit(
    model: Engine,
    data: LightningDataModule,
    steps: int,
    checkpoint: Path,
    plan: Plan,
    resume: bool,
    facts: Mapping[str, object],
) -> None:
    """Train on the model's device. A signal writes the checkpoint too, and raises `Stopped`.

    The `facts` join the model's report, so that every checkpoint has them.
    """
    keeper = _Keeper(checkpoint, plan, steps, facts)
    signals = HeldSignals(checkpoint)
    with quiet_lightning():
        settings = plain_settings(model.device, checkpoint.parent, steps)
        trainer = Trainer(**settings, enable_progress_bar=False, callbacks=[keeper, signals])
        try:
            start = checkpoint if resume else None
            trainer.fit(model, datamodule=data, ckpt_path=start, weights_only=True)
        except BaseException as stop:
            number = number_of(stop)
            if number is None or not signals.saved:
                raise
            raise stopped(number, checkpoint, f"at step {trainer.global_step} of {steps}") from None
        finally:
            keeper.bar.close()
