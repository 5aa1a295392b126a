"""What every trainer does as a LightningModule: its optimiser, its steps and its checkpoints.

A run is prepared in `setup`, since the size of what is learned depends on the data.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Generator, Tensor, nn

from torchbridge import _checks, _random
from torchbridge._autocast import without_autocast
from torchbridge._files import PathLike
from torchbridge._undo import Memento, undone_on_failure
from torchbridge.engine import checkpoints, quiet_fit
from torchbridge.engine.learning_rate import Schedule, decay
from torchbridge.engine.run import Run, Seeds
from torchbridge.engine.signals import Requeue
from torchbridge.solvers.laws.law import Report
from torchbridge.storage import archive, descriptions
from torchbridge.storage.classes import describe_system
from torchbridge.storage.descriptions import Record
from torchbridge.storage.settings import Settings
from torchbridge.storage.stored import Stored
from torchbridge.systems.linear import LinearSystem, check_system


@dataclass(frozen=True)
class TrainingSettings(Settings):
    steps: int
    batch_size: int
    lr: float
    seed: int | None

    @staticmethod
    def checked(steps: int, batch_size: int, lr: float, seed: int | None) -> tuple[int, int, float, int | None]:
        _random.seeded(seed)
        return _checks.count(steps, "steps"), _checks.count(batch_size, "batch_size"), _checks.positive(lr, "lr"), seed

    def for_resuming(self) -> Sequence[str]:
        """Those that a checkpoint has to share with the run that resumes it, besides the structural ones."""
        return ()


def held_fixed(system: LinearSystem) -> LinearSystem:
    learned = any(parameter.requires_grad for parameter in check_system(system).parameters())
    return copy.deepcopy(system).requires_grad_(False) if learned else system


class Trainable(Stored, LightningModule):
    """A subclass has a system, settings and a report, and says how a run begins and what its loss is."""

    _method: ClassVar[str]
    settings: TrainingSettings
    report: Report

    def __init__(self) -> None:
        super().__init__()
        self.run: Run | None = None

    def _begin(self, run: Run, loader: Iterable[object] | None) -> None:
        """Build or keep what is learned. Without a `loader`, the run begins again on the data that it has."""
        raise NotImplementedError

    def _loss(self, batch: Any) -> Tensor:
        """The global generator has been seeded for it."""
        raise NotImplementedError

    def _after_step(self) -> None:
        """Runs before any callback can write a checkpoint of the step."""

    # Settings.

    def _present_settings(self) -> TrainingSettings:
        """Lightning's tools change these two in `hparams`."""
        return replace(
            self.settings, **{name: self.hparams[name] for name in ("lr", "batch_size") if name in self.hparams}
        )

    def _change(self, **settings: Any) -> None:
        self.settings = replace(self.settings, **settings)
        self.hparams.update(settings)

    @property
    def lr(self) -> float:
        """The peak learning rate."""
        return self.hparams.get("lr", self.settings.lr)

    @lr.setter
    def lr(self, value: float) -> None:
        self._change(lr=_checks.positive(value, "lr"))

    def total_steps(self) -> int:
        return self.settings.steps

    # A run.

    @without_autocast()
    def _fit_quietly(self, data: object, steps: int, generator: Generator | None, progress: bool) -> Self:
        device = self.device
        with undone_on_failure(self):
            quiet_fit.run(self, data, steps, generator, progress)
        self._trainer = None
        return self.to(device).eval()

    def _running(self) -> Run:
        assert self.run is not None
        return self.run

    def val_dataloader(self) -> Iterable[object]:
        return []

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={trainer.precision!r} would round the system and the snapshots; use"
                f" {trainer.precision.replace('true', 'mixed')!r}."
            )
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        for other in [other for other in callbacks if isinstance(other, StochasticWeightAveraging | WeightAveraging)]:
            raise ValueError(
                f"{type(other).__name__} copies a model before the run has built its weights, so it cannot average"
                " them. The networks keep a moving average of their own, which `averaging` sets."
            )
        if stage != "fit":
            self.run = Run(Seeds(0))
            return
        # The Trainer moves the model only after this, and what is prepared here has to be where the system will be.
        self.to(trainer.strategy.root_device)
        # `trainer.train_dataloader` is not set yet, and asking for it early would skip restoring a loader's state.
        loader = trainer.fit_loop._data_source.dataloader()  # noqa: SLF001
        seed, generator = self.settings.seed, quiet_fit.request_of(trainer).generator
        seed = int(torch.randint(2**62, (), generator=generator)) if seed is None else seed
        self.run = Run(Seeds(trainer.strategy.broadcast(seed)), Memento(self))
        callbacks[:] = [*(other for other in callbacks if not isinstance(other, Run)), self.run]
        if trainer.precision == "64-true":
            # The Trainer's own cast comes too late for a checkpoint, which would be rounded on its way in.
            self.double()
        if trainer.max_epochs == 1000 and trainer.max_steps < 0:
            # That is what Lightning makes of no limit, and a small loader reaches it long before the model's own end.
            trainer.fit_loop.max_epochs = -1
        self._begin(self.run, loader)
        if not self.training:
            self.train()

    def teardown(self, stage: str) -> None:
        if self.run is not None:
            self.run.end(self)

    def _rate(self) -> float:
        steps = self.settings.steps
        return self.lr * decay(self.global_step / steps - min(self.global_step, self.total_steps() - 1) // steps)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        fused = self.trainer.precision in ("32-true", "64-true") and not self.trainer.gradient_clip_val
        fused = fused and all(parameter.is_floating_point() for parameter in learned)
        optimizer = torch.optim.Adam(learned, self.lr, betas=(0.9, 0.99), fused=fused)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": Schedule(optimizer, self._rate), "interval": "step"},
        }

    def on_train_start(self) -> None:
        run = self._running()
        run.before, run.requeue = None, Requeue(self.trainer)

    def on_train_epoch_end(self) -> None:
        if not self.trainer.fit_loop.epoch_loop.batch_progress.current.ready and not self.trainer.should_stop:
            raise ValueError(
                f"The loader gave no batch after {self.global_step} steps. Its dataset can be read only once, and is"
                " read for the units before training begins; give one that starts again each time it is iterated."
            )

    def training_step(self, batch: Any, index: int) -> Tensor:
        """Logs `loss`."""
        with self._running().seeds.lent(
            self.global_step, index % self.trainer.accumulate_grad_batches, self.global_rank
        ):
            loss = self._loss(batch)
        self.report["loss"] = _finite(loss.item(), "loss", self.global_step)
        self.log("loss", loss.float(), prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A loss scaler skips overflowing steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
            _finite(torch.nn.utils.get_total_norm(gradients).item(), "gradient", self.global_step)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.report["steps"] += 1
        self._after_step()
        if self.trainer.max_steps < 0 and self.global_step + 1 >= self.total_steps():
            self.trainer.should_stop = True

    def on_train_batch_end(self, *_: object) -> None:
        if (requeue := self._running().requeue) is not None:
            requeue.deliver()

    # Checkpoints.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        callbacks = self.trainer.callbacks if self._trainer else []  # type: ignore[attr-defined]
        run = next((run for run in callbacks if isinstance(run, Run)), self.run)
        checkpoint["torchbridge"] = archive.versioned(self._record()) | ({} if run is None else run.record())
        key = self.CHECKPOINT_HYPER_PARAMS_KEY
        checkpoint[key] = checkpoints.plain_hyperparameters(checkpoint.get(key, {}))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        archive.make_current(checkpoint, "The checkpoint")
        record, settings = checkpoint["torchbridge"], self._present_settings()
        descriptions.check_method(record, self._method)
        settings.check_same(record["settings"], settings.structural())
        if self._trainer is None:
            return
        checkpoints.check_same_system(describe_system(self.system), record["system"])
        checkpoints.check_tensors(self.state_dict(), checkpoint["state_dict"], "system.", values=True)
        if self.run is None or self.trainer.state.fn != "fit":
            return
        if "optimizer_states" not in checkpoint:
            raise ValueError("The checkpoint has weights alone. Open it with load_from_checkpoint, and fit that model.")
        if record["fit"]["digest"] != self._record()["fit"]["digest"]:
            raise ValueError("The checkpoint was trained on other data; resume with the same data.")
        # Nobody asked for this one: Lightning takes whichever it finds in the folder.
        if Path(str(self.trainer.ckpt_path)).name.startswith("hpc_ckpt_"):
            for name in [name for name, value in record["settings"].items() if value != getattr(settings, name)][:1]:
                raise ValueError(f"{self.trainer.ckpt_path} is from a run with another {name}; move it away.")
        settings.check_same(record["settings"], settings.for_resuming())
        self._resume(self.run, record)

    def _resume(self, run: Run, record: Record) -> None:
        """Bring the run to where the checkpoint's was."""
        if record["fit"]["seed"] != run.seeds.seed:
            run.seeds = Seeds(record["fit"]["seed"])
            self._begin(run, None)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathLike | IO[bytes],
        map_location: object = None,
        hparams_file: PathLike | None = None,
        strict: bool | None = None,
        *,
        weights_only: bool | None = True,
        system: LinearSystem | None = None,
        network: nn.Module | None = None,
        **kwargs: Any,
    ) -> Self:
        """Lightning's, for subclasses too. It always reads weights only, and takes `system` and `network` as `tb.load`.

        Other keywords replace the stored arguments of the constructor.
        """
        given = kwargs | {"system": system, "network": network}
        load = super().load_from_checkpoint
        model = checkpoints.open_as(
            cls, cls._method, load, checkpoint_path, given, hparams_file=hparams_file, strict=strict
        )
        placed = isinstance(map_location, str | torch.device)
        return (model.to(map_location) if placed else model).eval()


def _finite(value: float, name: str, step: int) -> float:
    if not math.isfinite(value):
        raise FloatingPointError(
            f"The {name} is not finite at step {step}, so training stopped before it could reach the"
            " weights. The last checkpoint is intact: lower lr and resume from it."
        )
    return value
