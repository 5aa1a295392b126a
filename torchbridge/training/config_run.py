"""A training run from a config: LightningCLI, with this library's defaults for where things go."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchbridge import _signals
from torchbridge.engine import trainer as trainers
from torchbridge.engine.module import Engine
from torchbridge.engine.signals import HeldSignals
from torchbridge.storage import archive
from torchbridge.training.config_data import data_module
from torchbridge.training.run_files import ResolvedConfig, WholeLogs


class _Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message)


class _ToTheModelsEnd(Callback):
    """Sets `max_steps` late, since the data or a checkpoint may settle the model's `steps`."""

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if not trainer.fast_dev_run:  # type: ignore[attr-defined]
            trainer.fit_loop.epoch_loop.max_steps = pl_module.total_steps()


class _CLI(LightningCLI):
    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        parser = _Parser(
            prog="torchbridge fit",
            description="Train a bridge. Any key can be overridden by a flag.",
        )
        parser.add_argument(
            "-c",
            "--config",
            action="config",
            help="a YAML file; treat it as code, since it names classes",
        )
        return parser

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--ckpt_path", type=str | None, default=None, help="a checkpoint to resume from"
        )
        parser.add_lightning_class_args(ModelCheckpoint, "checkpoint")
        parser.set_defaults({"checkpoint.every_n_train_steps": 250, "checkpoint.filename": "last"})

    def _parse_ckpt_path(self) -> None:
        """Settings come from the config alone."""

    def _add_instantiators(self) -> None:
        """The models store their own settings, so a checkpoint names nothing to import."""

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        settings = self.config_init["trainer"]
        if settings["logger"] in (None, True):
            kwargs["logger"] = WholeLogs(settings["default_root_dir"] or "runs", name=None)
        if settings["accelerator"] == "auto" and MPSAccelerator.is_available():
            # It has no float64, and no real one has been tested.
            kwargs["accelerator"] = "cpu"
        if settings["max_steps"] < 0 and settings["max_epochs"] is None:
            trainer = super().instantiate_trainer(**kwargs, max_steps=self.model.total_steps())
            trainer.callbacks.append(_ToTheModelsEnd())  # type: ignore[attr-defined]
            return trainer
        return super().instantiate_trainer(**kwargs)


def train(arguments: Sequence[str]) -> None:
    """Fit, then write `model.pt` beside `config.yaml`, the metrics and the checkpoints."""
    try:
        with _signals.unwinding_on_sigterm():
            _train(arguments)
    except MisconfigurationException as error:
        raise ValueError(f"The trainer's settings do not work here: {error}") from None


def _check_paths(folder: Path, checkpoint: str | None, requeued: bool) -> None:
    if (folder / "model.pt").exists() or (
        checkpoint is None and not requeued and any(folder.glob("checkpoints/*"))
    ):
        raise ValueError(
            f"{folder} holds the results of an earlier run; choose another"
            " --trainer.default_root_dir."
        )
    if checkpoint is not None and "optimizer_states" not in archive.read(checkpoint):
        raise ValueError(
            f"{checkpoint} is a finished model with no training state; resume from a .ckpt file."
        )


def _exit_if_stopped(stop: BaseException, signals: HeldSignals, trainer: Trainer) -> None:
    """Say how to go on after a signal, and exit with its status."""
    number = _signals.number_of(stop)
    if number is None:
        return
    stopped = _signals.Stopped(number)
    if signals.saved:
        outcome = f" at step {trainer.global_step}; resume from {signals.checkpoint}"
        stopped = _signals.Stopped(number, outcome)
    if trainer.is_global_zero:
        print(f"torchbridge: {stopped}", file=sys.stderr)
    raise SystemExit(stopped.status) from None


def _train(arguments: Sequence[str]) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(args parameter is intended|LeafSpec).*")
        cli = _CLI(
            Engine,
            data_module,
            subclass_mode_model=True,
            save_config_callback=ResolvedConfig,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            trainer_defaults={
                "enable_model_summary": False,
                "enable_progress_bar": sys.stdout.isatty(),
            },
            args=list(arguments) or ["--help"],
            run=False,
        )
        trainer = cli.trainer
        folder = Path(trainer.log_dir or trainer.default_root_dir)
        if trainer.is_global_zero:
            requeued = SLURMEnvironment.detect() and any(
                Path(trainer.default_root_dir).glob("hpc_ckpt_*")
            )
            _check_paths(folder, cli.config["ckpt_path"], requeued)
        signals = HeldSignals(folder / "checkpoints" / "terminated.ckpt")
        trainers.attach(trainer, signals)
        try:
            trainer.fit(
                cli.model,
                datamodule=cli.datamodule,
                ckpt_path=cli.config["ckpt_path"],
                weights_only=True,
            )
        except Exception:
            # The last measurement or picture can fail when all the training is done.
            done = trainer.should_stop or trainer.global_step == trainer.max_steps
            done = done or trainer.current_epoch == trainer.max_epochs
            if trainer.is_global_zero and trainer.global_step and done:
                cli.model.save(folder / "model.pt")
                print(
                    f"torchbridge: training had finished, and model.pt is kept in {folder}",
                    file=sys.stderr,
                )
            raise
        except BaseException as stop:
            _exit_if_stopped(stop, signals, trainer)
            raise
    with _signals.deferred():
        try:
            trainer.save_checkpoint(folder / "checkpoints" / "final.ckpt", weights_only=False)
        finally:
            if trainer.is_global_zero:
                cli.model.save(folder / "model.pt")
    if trainer.is_global_zero:
        print(
            *(f"{name}: {float(value):.4g}" for name, value in trainer.callback_metrics.items()),
            sep="\n",
        )
        print(f"Wrote model.pt and config.yaml to {folder}")
