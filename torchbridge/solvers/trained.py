"""What the two Lightning solvers share.

Every batch is drawn inside the step, from a seed made of the run's seed, the step and the rank. So ranks see
different data, and a resumed run repeats the unbroken one bit for bit with no random state to save.
"""

import copy
import hashlib
import logging
import math
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.model import Model
from torchbridge.storage import archive
from torchbridge.storage.loading import load
from torchbridge.systems.linear import LinearSystem, check_system

T = TypeVar("T", bound="Trained")

# Points of each snapshot that a model keeps, for its paths to start from.
_STARTS = 20_000


class Ticks:
    """Stands in for a data loader: one epoch is this many steps."""

    def __len__(self) -> int:
        return 250

    def __iter__(self) -> Iterator[Tensor]:
        return iter([torch.zeros(1)] * len(self))

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        return


def decay(done: float) -> float:
    """The fraction of the learning rate in use: a short warm-up, then a cosine that ends at 1%."""
    return min(1.0, 0.1 + 30 * done) * (0.01 + 0.99 * math.cos(math.pi / 2 * min(done, 1.0)) ** 2)


class Trained(Model, LightningModule):
    """A solver that is a LightningModule. The system is held fixed while it trains."""

    def _configure(
        self, system: LinearSystem, steps: int, batch_size: int, lr: float, seed: int | None, **more: Any
    ) -> None:
        if any(parameter.requires_grad for parameter in check_system(system).parameters()):
            system = copy.deepcopy(system).requires_grad_(False)
        _random.seeded(seed)
        sizes = {"steps": _checks.count(steps, "steps"), "batch_size": _checks.count(batch_size, "batch_size")}
        self._setup(system, **sizes, lr=_checks.positive(lr, "lr"), seed=seed, **more)
        self._seed, self._digest = 0, ""
        self._given: tuple[Snapshots, Generator | None, bool] | None = None
        self._data: Snapshots | None = None

    def _prepare(self, states: Snapshots, paired: bool, generator: Generator | None) -> None:
        """Build what is learned. If `paired`, row `i` of every snapshot of `states` belongs to one path."""
        raise NotImplementedError

    def _full_states(self, data: Snapshots, generator: Generator) -> tuple[Snapshots, bool, dict[str, Any]]:
        return lifting.full_states(self.system, data, generator, self._shows_progress)

    def _loss(self, part: int) -> Tensor:
        """The loss of one of the batches that make a step. The global generator has been seeded for it."""
        raise NotImplementedError

    def total_steps(self) -> int:
        return self._settings["steps"]

    def _schedule(self) -> float:
        return decay(self.global_step / self._settings["steps"])

    def _generator(self, *context: object) -> Generator:
        digest = hashlib.blake2b(repr((self._seed, context)).encode(), digest_size=7).digest()
        return Generator().manual_seed(int.from_bytes(digest, "little"))

    def fit(self: T, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> T:
        """Train on the model's device, with no logger and no checkpoints. For those, use your own `Trainer`."""
        self._given, device = (check_snapshots(data), generator, progress), self.device
        try:
            with _quiet_lightning(), torch.inference_mode(False), torch.enable_grad():
                Trainer(
                    accelerator=device.type,
                    devices=1 if device.type == "cpu" else [device.index or 0],
                    max_steps=self.total_steps(),
                    logger=False,
                    enable_checkpointing=False,
                    enable_model_summary=False,
                    enable_progress_bar=progress,
                    callbacks=[_Progress()] if progress else None,
                ).fit(self.train())
        finally:
            self._given = self._trainer = None
        return self.to(device).eval()

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the system and the snapshots; use"
                f" {self.trainer.precision.replace('true', 'mixed')!r}."
            )
        module = getattr(self.trainer, "datamodule", None)
        if self._given is None and not hasattr(module, "snapshots"):
            raise ValueError("Give the Trainer the data: trainer.fit(model, datamodule=tb.SnapshotsDataModule(data)).")
        self._data, generator, _ = self._given or (module.snapshots, None, False)  # type: ignore[union-attr]
        seed = self._settings["seed"]
        self._begin_run(
            self.trainer.strategy.broadcast(
                int(torch.randint(2**62, (), generator=generator)) if seed is None else seed
            )
        )

    def _begin_run(self, seed: int) -> None:
        assert self._data is not None
        data, self._seed = self._adopt(self._data), seed
        digest = hashlib.blake2b(repr(self.times).encode(), digest_size=8)
        for tensor in (*data.points, *data.weights):
            digest.update(tensor.detach().cpu().contiguous().numpy().data)
        self._digest, generator = digest.hexdigest(), self._generator("start")
        with torch.no_grad():
            states, paired, coupled = self._full_states(data, generator)
            self.report |= coupled
            few = states.subsample(_STARTS, generator=generator)
            self._keep("points", few.points)
            self._keep("masses", few.weights)
            self._prepare(states, paired, generator)
        self.report |= {"steps": 0}

    @property
    def _shows_progress(self) -> bool:
        return self._given is not None and self._given[2]

    def train_dataloader(self) -> Ticks:
        return Ticks()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        fused = self.trainer.precision in ("32-true", "64-true") and not self.trainer.gradient_clip_val
        return torch.optim.Adam(self._learned, self._settings["lr"], betas=(0.9, 0.99), fused=fused)

    def training_step(self, batch: Any, index: int) -> Tensor:
        part = index % self.trainer.accumulate_grad_batches
        # The global generator is lent out, so that dropout in a user's network repeats too.
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(
                self._generator(self.global_step, part, self.global_rank).initial_seed()
            )
            loss = self._loss(part)
        value = loss.item()
        self._check_finite(value, "loss")
        self.report["loss"] = value
        if self.trainer.loggers and (self.global_step + 1) % self.trainer.log_every_n_steps == 0:  # type: ignore[attr-defined]
            for logger in self.trainer.loggers:
                logger.log_metrics({"loss": self.report["loss"]}, self.global_step + 1)
            self.trainer.callback_metrics["loss"] = loss.detach()
        return loss

    def _check_finite(self, value: float, name: str) -> None:
        if not math.isfinite(value):
            raise FloatingPointError(
                f"The {name} is not finite at step {self.global_step}, so training stopped before it could reach the"
                " weights. The last checkpoint is intact: lower lr and resume from it."
            )

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A loss scaler skips overflowing steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            gradients = [parameter.grad for parameter in self._learned if parameter.grad is not None]
            self._check_finite(torch.nn.utils.get_total_norm(gradients, foreach=True).item(), "gradient")
        for group in optimizer.param_groups:
            group["lr"] = self._settings["lr"] * self._schedule()

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.report["steps"] += 1
        self._after_step()
        if self.trainer.max_steps < 0 and self.report["steps"] >= self.total_steps():
            self.trainer.should_stop = True

    def _after_step(self) -> None:
        """Runs before any callback can write a checkpoint of the step."""

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbridge"] = archive.versioned(self._record()) | {"seed": self._seed, "digest": self._digest}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = checkpoint["torchbridge"]
        if record["digest"] != self._digest:
            raise ValueError("The checkpoint was trained on other data; resume with the same snapshots.")
        if record["seed"] != self._seed:
            self._begin_run(record["seed"])
        self.report = dict(record["report"])

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        *,
        weights_only: bool = True,
        system: Any = None,
        network: Any = None,
    ) -> Any:
        """The same as `tb.load`, which reads weights only in any case."""
        model = load(checkpoint_path, system=system, network=network)
        if not isinstance(model, cls):
            raise ValueError(f"{checkpoint_path} holds a {type(model).__name__}, not a {cls.__name__}.")
        return model if map_location is None else model.to(map_location)


class _Progress(TQDMProgressBar):
    """One bar for the whole run, on a terminal only."""

    def init_train_tqdm(self) -> Any:
        from tqdm.auto import tqdm

        return tqdm(total=self.trainer.max_steps, desc="Training", delay=0.5, leave=False, disable=None)

    def on_train_epoch_start(self, *_: Any) -> None:
        return

    def on_train_epoch_end(self, *_: Any) -> None:
        return

    def on_train_batch_end(self, *_: Any) -> None:
        self.train_progress_bar.update()


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners, and turn the exit that it makes of Ctrl-C back into an interrupt."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels, handler = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", ".*LeafSpec.*")
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)
