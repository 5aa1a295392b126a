"""The LightningModule that both trainers are.

A run is prepared in `setup`, since the size of what is learned depends on the data. A model that has been trained
keeps its weights there. Every random draw is seeded by the run's seed, the step and the rank, so ranks see different
data and a resumed run repeats the unbroken one bit for bit.
"""

import copy
import hashlib
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.model import Model
from torchbridge.solvers.trainable import checkpoints, quiet_fit
from torchbridge.solvers.trainable.feed import Draws, Feed
from torchbridge.solvers.trainable.schedule import Schedule, decay
from torchbridge.solvers.trainable.signals import Requeue
from torchbridge.storage import archive
from torchbridge.storage.classes import describe_system
from torchbridge.systems.linear import LinearSystem, check_system

# Points of each snapshot that a model keeps, for its paths to start from.
STARTS = 20_000
_VALIDATION_ROWS = 1024
_NO_DATA = "Give the Trainer the data: trainer.fit(model, datamodule=tb.SnapshotsDataModule(data))."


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
        self.save_hyperparameters({name: value for name, value in self._settings.items() if name != "own_network"})
        self._seed, self._digest = 0, ""
        self._asked: tuple[Generator | None, bool] | None = None
        self._end_run()

    def _end_run(self) -> None:
        """Drop what only a run needs."""
        self._data: Snapshots | None = None
        self._streamed = False
        self._supply: Any = None
        self._validation: Any = None
        self._before: tuple[dict[str, Tensor], dict[str, Any]] | None = None
        self._requeue: Requeue | None = None

    def _setting(self, name: str) -> Any:
        """Its present value: Lightning's tools change hyperparameters in `hparams`."""
        return self.hparams.get(name, self._settings[name]) if name in ("lr", "batch_size") else self._settings[name]

    @property
    def lr(self) -> float:
        """The peak learning rate."""
        return self._setting("lr")

    @lr.setter
    def lr(self, value: float) -> None:
        self.hparams["lr"] = self._settings["lr"] = _checks.positive(value, "lr")

    # What a solver provides.

    def _full_states(self, data: Snapshots, generator: Generator) -> tuple[Snapshots, bool, dict[str, Any]]:
        """Snapshots of the whole state; whether row `i` of each belongs to one path; and a report."""
        return lifting.full_states(self.system, data, generator, self._shows_progress)

    def _keep_starts(self, states: Snapshots, generator: Generator) -> None:
        few = states.subsample(STARTS, generator=generator)
        self._keep("points", [] if self._schema.noise else few.points)
        self._keep("masses", [] if self._schema.noise else few.weights)

    def _stock(self, states: Snapshots, paired: bool, generator: Generator) -> tuple[Any, dict[str, Any]]:
        """What batches are drawn from, and a report."""
        raise NotImplementedError

    def _initialise(self, states: Snapshots, paired: bool, generator: Generator) -> None:
        """Build what is learned, for the supply that has just been stocked."""
        raise NotImplementedError

    def _preview(self, loader: Any) -> Snapshots:
        """The first rows of a user's own loader."""
        raise ValueError(f"{type(self).__name__} needs whole snapshots, and NeuralBridge takes a loader. {_NO_DATA}")

    def _batch(self, supply: Any, size: int, generator: Generator) -> Any:
        raise NotImplementedError

    def _loss(self, batch: Any) -> Tensor:
        """The global generator has been seeded for it."""
        raise NotImplementedError

    def _after_step(self) -> None:
        """Runs before any callback can write a checkpoint of the step."""

    def total_steps(self) -> int:
        return self._settings["steps"]

    def steps_for(self, data: Snapshots) -> int:
        """What `total_steps` will be in a run on this data."""
        return self.total_steps()

    # Preparing a run.

    def fit(self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> Self:
        """Train on the model's device, with no logger and no checkpoints. For those, use your own `Trainer`.

        On the data of the last fit, training goes on from the present weights. Other data starts afresh.
        """
        feed, device, self._asked = Feed(check_snapshots(data)), self.device, (generator, progress)
        try:
            quiet_fit.run(self, feed, self.steps_for(data), progress)
        finally:
            self._asked = self._trainer = None
            self._end_run()
        return self.to(device).eval()

    def train_dataloader(self) -> Any:
        raise ValueError(_NO_DATA)

    def val_dataloader(self) -> Any:
        return []

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(
                f"precision={self.trainer.precision!r} would round the system and the snapshots; use"
                f" {self.trainer.precision.replace('true', 'mixed')!r}."
            )
        self._end_run()
        if stage != "fit":
            return
        # The Trainer moves the model only after this, and what is prepared here has to be where the system will be.
        self.to(self.trainer.strategy.root_device)
        # `trainer.train_dataloader` is not set yet, and asking for it early would skip restoring a loader's state.
        loader = self.trainer.fit_loop._data_source.dataloader()  # noqa: SLF001
        if isinstance(loader, Snapshots):
            raise ValueError(_NO_DATA)
        self._streamed = not isinstance(loader, Draws)
        self._data = self.trainer.strategy.broadcast(self._preview(loader)) if self._streamed else loader.feed.snapshots
        seed, generator = self._settings["seed"], self._asked and self._asked[0]
        seed = int(torch.randint(2**62, (), generator=generator)) if seed is None else seed
        self._before = self.state_dict(), self.report
        with self._undone_on_failure():
            self._begin_run(self.trainer.strategy.broadcast(seed))
        if not self.training:
            self.train()

    @contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if self._before is not None:
                self.load_state_dict(self._before[0])
                self.report = self._before[1]
            raise

    def _goes_on(self, data: Snapshots, digest: str) -> bool:
        """Whether the present weights are the start of a run on this data."""
        if not self.times or not self.report.get("steps") or (self._asked is not None and digest != self._digest):
            return False
        ours, theirs = ((len(schema.columns), schema.noise, schema.groups) for schema in (self._schema, data.schema))
        if self.times == tuple(data.times.tolist()) and ours == theirs:
            return True
        raise ValueError(
            "This model was trained on data with other times, features or groups, so its weights cannot go on. Build a"
            " new model, or call model.fit(data) to start afresh."
        )

    def _begin_run(self, seed: int) -> None:
        assert self._data is not None
        digest = "" if self._streamed else _digest(self._data)
        goes_on, earlier = self._goes_on(self._data, digest), self.report
        data, self._seed, self._digest = self._adopt(self._data), seed, digest
        generator = self._generator("start")
        self.report = (earlier if goes_on else {}) | self.report
        with torch.no_grad():
            states, paired, coupled = self._full_states(data, generator)
            self._keep_starts(states, generator)
            self._supply, stocked = self._stock(states, paired, generator)
            self.report |= coupled | stocked
            if not goes_on:
                self._initialise(states, paired, generator)
                self.report["steps"] = 0

    def teardown(self, stage: str) -> None:
        self._end_run()

    @property
    def _shows_progress(self) -> bool:
        return self._asked is not None and self._asked[1]

    def _seed_for(self, *context: object) -> int:
        return int.from_bytes(hashlib.blake2b(repr((self._seed, context)).encode(), digest_size=7).digest(), "little")

    def _generator(self, *context: object) -> Generator:
        return Generator().manual_seed(self._seed_for(*context))

    @contextmanager
    def _seeded(self, *context: object) -> Iterator[None]:
        """Lend out the global generator, so that dropout in a user's network repeats too."""
        state = torch.default_generator.get_state()
        torch.default_generator.manual_seed(self._seed_for(*context))
        try:
            yield
        finally:
            torch.default_generator.set_state(state)

    # Training.

    def _rate(self) -> float:
        steps = self._settings["steps"]
        return self.lr * decay(self.global_step / steps - min(self.global_step, self.total_steps() - 1) // steps)

    def configure_optimizers(self) -> Any:
        learned = [parameter for parameter in self.parameters() if parameter.requires_grad]
        fused = self.trainer.precision in ("32-true", "64-true") and not self.trainer.gradient_clip_val
        optimizer = torch.optim.Adam(learned, self.lr, betas=(0.9, 0.99), fused=fused)
        schedule = {"scheduler": Schedule(optimizer, self._rate), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_train_start(self) -> None:
        self._before, self._requeue = None, Requeue(self.trainer)

    def training_batch(self, part: int) -> Any:
        """One of the batches that make the coming step."""
        generator = self._generator(self.global_step, part, self.global_rank)
        return self._batch(self._supply, self._setting("batch_size"), generator)

    def training_step(self, batch: Any, index: int) -> Tensor:
        """Logs `loss`."""
        with self._seeded(self.global_step, index % self.trainer.accumulate_grad_batches, self.global_rank):
            loss = self._loss(batch)
        value = loss.item()
        self._check_finite(value, "loss")
        self.report["loss"] = value
        self.log("loss", loss.float(), prog_bar=True, batch_size=1)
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
            gradients = [p.grad for group in optimizer.param_groups for p in group["params"] if p.grad is not None]
            self._check_finite(torch.nn.utils.get_total_norm(gradients).item(), "gradient")

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.report["steps"] += 1
        self._after_step()
        if self.trainer.max_steps < 0 and self.global_step + 1 >= self.total_steps():
            self.trainer.should_stop = True

    def on_train_batch_end(self, *_: Any) -> None:
        if self._requeue is not None:
            self._requeue.deliver()

    # Validation.

    def validation_batch(self, feed: Feed) -> Any:
        """The same draws every time: from the rows held back, or else from the training rows."""
        self._knots()
        if self._validation is None:
            with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                generator, supply = Generator().manual_seed(0), self._supply
                if feed.validation is not None or supply is None:
                    rows = (feed.validation or feed.snapshots).flattened().subsample(STARTS, generator=generator)
                    supply = self._stock(*self._full_states(rows, generator)[:2], generator)[0]
                self._validation = self._batch(supply, _VALIDATION_ROWS, generator)
        return self._validation

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """Logs `val_loss`, of the weights that sample, and `val_w1` if the data module holds snapshots out."""
        self._knots()
        with torch.inference_mode(False), torch.no_grad(), self._seeded("validation", index):
            loss, feed = self._loss(batch), getattr(self.trainer, "datamodule", None)
            self.log("val_loss", loss.float(), prog_bar=True, batch_size=1, sync_dist=True)
            if isinstance(feed, Feed) and feed.hold_out and not self.trainer.sanity_checking:
                self.log("val_w1", feed.held_out_distance(self, 1000), batch_size=1, sync_dist=True)
        return loss

    # Checkpoints.

    def _decisions(self) -> dict[str, Any]:
        return {"seed": self._seed, "digest": self._digest}

    def _description(self) -> dict[str, Any]:
        return super()._description() | {"settings": {name: self._setting(name) for name in self._settings}}

    def _make_room(self, decisions: dict[str, Any], state: dict[str, Tensor], was_fitted: bool) -> None:
        super()._make_room(decisions, state, was_fitted)
        self._seed, self._digest, self._validation = decisions["seed"], decisions["digest"], None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbridge"] = archive.versioned(self._record())
        key = self.CHECKPOINT_HYPER_PARAMS_KEY
        checkpoint[key] = checkpoints.plain_hyperparameters(checkpoint.get(key, {}))

    def _check_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = checkpoint["torchbridge"]
        self._check_fits(record)
        if self._trainer is None:
            return
        checkpoints.check_same_system(describe_system(self.system), record["system"])
        checkpoints.check_tensors(self.state_dict(), checkpoint["state_dict"], "system.", values=True)
        if self._data is None:
            return
        if "optimizer_states" not in checkpoint:
            raise ValueError("The checkpoint has weights alone. Open it with load_from_checkpoint, and fit that model.")
        if record["fit"]["digest"] != self._digest:
            raise ValueError("The checkpoint was trained on other data; resume with the same snapshots.")
        # Nobody asked for this one: Lightning takes whichever it finds in the folder.
        if Path(str(self.trainer.ckpt_path)).name.startswith("hpc_ckpt_"):
            for name in [name for name, value in record["settings"].items() if value != self._setting(name)][:1]:
                raise ValueError(f"{self.trainer.ckpt_path} is from a run with another {name}; move it away.")

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with self._undone_on_failure():
            archive.make_current(checkpoint, "The checkpoint")
            self._check_checkpoint(checkpoint)
            seed = checkpoint["torchbridge"]["fit"]["seed"]
            if self._data is not None and seed != self._seed:
                self._begin_run(seed)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        *,
        weights_only: bool | None = True,
        system: Any = None,
        network: Any = None,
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


def _digest(data: Snapshots) -> str:
    data = data.flattened().subsample(max(map(len, data.points)))
    digest = hashlib.blake2b(repr(tuple(data.times.tolist())).encode(), digest_size=8)
    for tensor in (*data.points, *data.weights, *(tags.groups for tags in data.tags if tags.groups is not None)):
        digest.update(tensor.detach().cpu().contiguous().numpy().data)
    return digest.hexdigest()
