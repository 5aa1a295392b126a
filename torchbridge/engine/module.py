"""The one LightningModule. It runs a model's objective, and owns the optimiser and checkpoints.

A run is prepared in `setup`, since the size of what is learned depends on the data.
"""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import IO, Any, ClassVar, Self

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Generator, Tensor, nn

from torchbridge import _checks
from torchbridge._autocast import without_autocast
from torchbridge._files import PathLike
from torchbridge._undo import Memento, undone_on_failure
from torchbridge.engine import (
    checkpoint_files,
    checkpoints,
    draws,
    logged,
    optimiser,
    placement,
    quiet_fit,
)
from torchbridge.engine import trainer as trainers
from torchbridge.engine.draws import Draws
from torchbridge.engine.objective import Objective
from torchbridge.engine.placement import first_weight, fork_device_rng
from torchbridge.engine.rewind import Rewind
from torchbridge.engine.run import Run, TrainingState
from torchbridge.engine.seeds import Seeds
from torchbridge.engine.settings import TrainingSettings
from torchbridge.engine.signals import HeldSignals
from torchbridge.networks.ema import WithEMA
from torchbridge.storage import archive, descriptions
from torchbridge.storage.classes import describe_system
from torchbridge.storage.descriptions import Record
from torchbridge.storage.stored import Stored
from torchbridge.systems.linear import LinearSystem


class Engine(Stored, LightningModule):
    """A subclass has a system, settings and a report, and names its objective."""

    # What to say to a user who gave the Trainer no data that the model takes.
    _no_data: ClassVar[str] = "Give the Trainer the data."
    settings: TrainingSettings
    report: dict[str, Any]

    def __init__(self) -> None:
        super().__init__()
        self.training_state = TrainingState()
        self.run: Run | None = None
        # A Trainer sets Lightning's own record to its device before it has moved anything.
        self._moved_to = super().device
        self._home: torch.device | None = None

    def _objective(self, progress: bool) -> Objective:
        """Return a new objective, which may show `progress` while it prepares."""
        raise NotImplementedError

    # Devices. A model is wherever its network is, and goes back there after a Trainer's run.

    def _trained_network(self) -> nn.Module | None:
        """Return the network that trains, if there is one yet."""
        return None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._moved_to = super().device
        return super()._apply(fn, recurse)

    @property
    def device(self) -> torch.device:
        """The network's device."""
        weight = first_weight(self._trained_network())
        return self._moved_to if weight is None else weight.device

    @property  # type: ignore[misc]
    def dtype(self) -> str | torch.dtype:  # type: ignore[override]
        """The network's dtype."""
        weight = first_weight(self._trained_network())
        return super().dtype if weight is None else weight.dtype

    def _join_network(self) -> None:
        """Bring the rest of the model to a network that was handed over on a device."""
        if self.device.type != "cpu":
            self.to(self.device)

    # Settings.

    def _present_settings(self) -> TrainingSettings:
        """Lightning's tools change two of them in `hparams`."""
        tuned = {name: self.hparams[name] for name in ("lr", "batch_size") if name in self.hparams}
        return replace(self.settings, **tuned)

    def _change(self, **settings: Any) -> None:
        self.settings = replace(self.settings, **settings)
        self.hparams.update(settings)

    def _publish_settings(self) -> None:
        """Loggers are given `hparams_initial`, just after `on_fit_start`."""
        present = {**self.hparams, **self._running().of_loader}
        self._hparams_initial = logged.hyperparameters(present, self.trainer)

    @property
    def lr(self) -> float:
        """The peak learning rate."""
        return self.hparams.get("lr", self.settings.lr)

    @lr.setter
    def lr(self, value: float) -> None:
        self._change(lr=_checks.positive(value, "lr"))

    def total_steps(self) -> int:
        """Return the number of steps in a whole run."""
        return self.settings.steps

    # Beginning and ending a run.

    @without_autocast()
    def _fit_quietly(
        self, data: object, steps: int, generator: Generator | None, progress: bool
    ) -> Self:
        with undone_on_failure(self):
            quiet_fit.run(self, data, steps, generator, progress)
        self._trainer = None
        return self.eval()

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes no part in the run, as it has no Trainer."""
        return super().__getstate__() | {"run": None, "_home": None}

    def _separated(self, model: Self, steps: int | None = None) -> Self:
        """Copy this model, or a view of it, with weights of its own and without its Trainer.

        The copy takes any data for new. With `steps`, it has had none and will take so many.
        """
        other = copy.deepcopy(model, {id(self.system): self.system})
        other.training_state = self.training_state._replace(digest="", sketch=None)
        if steps is not None:
            other.training_state = TrainingState()
            other.report = {"steps": 0}
            other._change(steps=steps)  # noqa: SLF001
        return other

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        trainers.check_options(trainer)
        self._home = self.device
        placement.quiet_batch_transfer(trainer)
        checkpoint_files.write_atomically(trainer)
        options = quiet_fit.options_of(trainer)
        if stage == "predict":
            self._check_predicts()
            draws.predict_in_order(trainer)
        if stage != "fit":
            self.run = Run(self._objective(False), Seeds(0))
            self._publish_settings()
            return
        # The Trainer moves the model only after this, and what is prepared has to be beside it.
        self.to(trainer.strategy.root_device)
        loader = trainers.training_loader(trainer)
        seed = self.settings.seed
        if seed is None:
            seed = int(torch.randint(2**62, (), generator=options.generator))
        seeds = Seeds(trainer.strategy.broadcast(seed))
        self.run = Run(self._objective(options.progress), seeds, Memento(self))
        if not isinstance(loader, Draws):
            self.run.of_loader = logged.loader_settings(loader)
        signals = trainers.find(trainer, HeldSignals) or HeldSignals()
        trainers.attach(trainer, self.run, Rewind(), signals)
        if trainer.precision == "64-true":
            # The Trainer's own cast would come after a checkpoint had been rounded on its way in.
            self.double()
        trainers.lift_default_limit(trainer)
        self.run.feed = loader.feed if isinstance(loader, Draws) else None
        self._begin(self.run, self.run.feed or loader)
        if not self.training:
            self.train()

    def _begin(self, run: Run, data: object) -> None:
        self.settings = self._present_settings()
        self.training_state, chosen = run.begin(data, self.training_state, self.trainer)
        self._change(**chosen)
        self.hparams.update(run.objective.decided())
        self.report["steps"] = self.training_state.steps

    def teardown(self, stage: str) -> None:
        if self.run is not None:
            self.run.end(self)
        # The Trainer has just moved the model to the CPU.
        if self._home is not None:
            self.to(self._home)
            self._home = None

    def _running(self) -> Run:
        assert self.run is not None
        return self.run

    def on_fit_start(self) -> None:
        self._publish_settings()

    def on_train_start(self) -> None:
        run = self._running()
        draws.attach(self.trainer)
        if run.feed is None and self.global_rank:
            # With one seed for the program, every rank's loader would augment alike.
            context = ("loader", self.global_step, self.global_rank)
            run.cleanup.enter_context(run.seeds.fork_all_rngs(*context))
        run.before = None
        trainers.stop_at(self.trainer, self.global_step, self.total_steps())
        run.averaged = [module for module in self.modules() if isinstance(module, WithEMA)]

    def on_train_epoch_start(self) -> None:
        draws.attach(self.trainer)
        self._running().start_epoch(draws.feed_of_epoch(self.trainer))

    def on_validation_start(self) -> None:
        draws.attach(self.trainer)

    def on_test_start(self) -> None:
        draws.attach(self.trainer)

    def on_train_epoch_end(self) -> None:
        trainers.check_epoch_had_batches(self.trainer)

    def on_train_end(self) -> None:
        run = self._running()
        # The Tuner sets the callbacks aside for its trials, whose weights it then throws away.
        if run in trainers.callbacks_of(self.trainer):
            run.objective.finish(run.seeds, self.trainer.is_global_zero)

    # Batches.

    def train_dataloader(self) -> Iterable[object]:
        raise ValueError(self._no_data)

    def val_dataloader(self) -> Iterable[object]:
        return []

    def _batch_size(self) -> int:
        return self.hparams.get("batch_size", self.settings.batch_size)

    def training_batch(self, part: int) -> Any:
        """Return one of the batches that make the coming step."""
        return self._running().batch(self._batch_size(), part, self.trainer)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch of any loader or data module. No float64 tensor is rounded."""
        return placement.moved_batch(batch, device)

    def on_after_backward(self) -> None:
        """Callbacks may use the Dataset, so it has to be at rest before the step ends."""
        if self.run is not None and self.run.prefetcher is not None:
            self.run.prefetcher.finish()

    @without_autocast()
    def validation_batch(self, feed: Any) -> Any:
        """Return the same draws every time: from the rows held back, or else from the others."""
        objective = self._objective(False) if self.run is None else self.run.objective
        seeds = Seeds(self.training_state.seed)
        return objective.validation_batch(feed, self._batch_size(), seeds)

    # Steps.

    def _rate(self) -> float:
        """Each round of `settings.steps` has a schedule of its own."""
        steps = self.settings.steps
        finished_rounds = min(self.global_step, self.total_steps() - 1) // steps
        return self.lr * optimiser.decay(self.global_step / steps - finished_rounds)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        adam_alone = self.run is not None and self.run.adam_alone
        return optimiser.configured(self, self.lr, self._rate, self.trainer, adam_alone)

    def training_step(self, batch: Any, index: int) -> Tensor:
        """Logs `loss`."""
        run = self._running()
        if run.prefetcher is not None:
            run.read_ahead(self._batch_size(), index, self.total_steps(), self.trainer)
        part = index % self.trainer.accumulate_grad_batches
        context = (self.global_step, part, self.global_rank)
        with run.seeds.fork_rng(*context), fork_device_rng(self.device, run.seeds.of(*context)):
            loss = run.objective.loss(batch, self.training_state.own_steps)
        value = loss.item()
        optimiser.check_finite(value, "loss", self.global_step)
        self.report["loss"] = value
        self.log("loss", loss.float(), prog_bar=True, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # A loss scaler skips overflowing steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            optimiser.check_finite(optimiser.gradient_norm(optimizer), "gradient", self.global_step)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Count and average here, before any callback can write a checkpoint of the step."""
        super().optimizer_step(*args, **kwargs)
        steps = self.training_state.steps + 1
        self.training_state = self.training_state._replace(steps=steps)
        self.report["steps"] = steps
        for network in self._running().averaged:
            network.update_average(self.settings.ema_decay, self.training_state.own_steps)
        if self.trainer.world_size > 1:
            self._running().objective.share(trainers.gather)
        trainers.stop_at(self.trainer, self.global_step + 1, self.total_steps())

    def _score(self, stage: str, batch: Any, index: int, loader: int) -> Tensor | float:
        feed = None if self.trainer.sanity_checking else draws.scored_feed(self.trainer, loader)
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            Seeds(0).fork_rng(stage, index),
            fork_device_rng(self.device, Seeds(0).of(stage, index)),
        ):
            values, weight = self._running().objective.scores(batch, feed)
            named = {f"{stage}_{name}": value for name, value in values.items()}
            self.log_dict(named, prog_bar=True, batch_size=weight, sync_dist=True)
        return values["loss"]

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Any:
        """Logs `val_loss`, of the weights that sample, and the objective's other scores."""
        return self._score("val", batch, index, dataloader_idx)

    def test_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Any:
        """Logs the same scores as `test_loss` and so on."""
        return self._score("test", batch, index, dataloader_idx)

    def _check_predicts(self) -> None:
        kind = type(self)
        if kind.predict_step is Engine.predict_step and kind.forward is LightningModule.forward:
            raise ValueError(
                f"{kind.__name__} has no prediction for a batch. Use model.sample(times) for new"
                " paths, or model.push(x, times) to carry given points."
            )

    def predict_step(self, *args: Any, **kwargs: Any) -> Any:
        """Call a subclass's `forward`. Without one, `Trainer.predict` is refused."""
        return super().predict_step(*args, **kwargs)

    # Saving and checkpoints.

    def _description(self) -> Record:
        own = {"settings": self._present_settings().record(), "fit": self.training_state._asdict()}
        return super()._description() | own

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        self._join_network()
        super()._restore(description, state)
        self.training_state = TrainingState.from_record(description.get("fit", {}))

    def _checkpoint_record(self) -> Record:
        run = (self._trainer and trainers.find(self.trainer, Run)) or self.run
        return archive.versioned(self._record()) | ({} if run is None else run.record())

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchbridge"] = self._checkpoint_record()
        if self._trainer and (rewind := trainers.find(self.trainer, Rewind)):
            rewind.apply(self.trainer, checkpoint)
        checkpoint_files.make_plain(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        archive.make_current(checkpoint, "The checkpoint")
        record = checkpoint["torchbridge"]
        settings = self._present_settings()
        descriptions.check_method(record, self._method)
        settings.check_same(record["settings"], settings.structural())
        if self._trainer is None:
            return
        checkpoint_files.unpack(checkpoint)
        checkpoints.check_same_system(describe_system(self.system), record["system"])
        checkpoints.check_tensors(self.state_dict(), checkpoint["state_dict"], "system.", True)
        if self.run is not None and self.trainer.state.fn == "fit":
            earlier = TrainingState.from_record(record["fit"])
            match = self.run.match(self.training_state.digest, earlier, self.trainer)
            checkpoints.check_resumable(checkpoint, self.trainer.ckpt_path, settings, match)
            self.run.resume(record)
            self.run.adam_alone = optimiser.is_adam_alone(checkpoint)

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
        """Open a checkpoint as Lightning does, for subclasses too, but always with weights only.

        It takes `system` and `network` as `tb.load` does. Other keywords replace the stored
        arguments of the constructor.
        """
        given = kwargs | {"system": system, "network": network}
        weight = first_weight(network)
        if map_location is None and weight is not None:
            map_location = weight.device
        load = super().load_from_checkpoint
        model = checkpoints.open_as(
            cls, cls._method, load, checkpoint_path, given, hparams_file=hparams_file, strict=strict
        )
        if isinstance(map_location, str | torch.device):
            model = model.to(map_location)
        return model.eval()
