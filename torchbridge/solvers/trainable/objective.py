"""A solver that trains on snapshots. A model that has been trained keeps its weights when a run begins."""

import copy
import hashlib
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbridge._autocast import without_autocast
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.engine import quiet_fit
from torchbridge.engine.module import Trainable, TrainingSettings, held_fixed
from torchbridge.engine.run import Run, Seeds, Step, Supply
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.fit import Origin
from torchbridge.solvers.laws.law import Law
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.model import Model
from torchbridge.solvers.trainable import wide_states
from torchbridge.solvers.trainable.feed import Draws, Feed
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem

# Points of each snapshot that a model keeps, for its paths to start from.
STARTS = 20_000
_VALIDATION_ROWS, _LEAST_VALIDATION_ROWS = 1024, 8
_NO_DATA = "Give the Trainer the data: trainer.fit(model, datamodule=tb.SnapshotsDataModule(data))."

Solve = Callable[[int, Timeline], Law]


class Trained(Model, Trainable):
    """A solver that is a LightningModule. The system is held fixed while it trains."""

    settings: TrainingSettings

    def __init__(self, system: LinearSystem, settings: TrainingSettings) -> None:
        super().__init__(held_fixed(system), settings)
        self.save_hyperparameters({name: x for name, x in settings.record().items() if name != "own_network"})

    # What a solver provides, besides `_loss`.

    def _supply(self, draft: Draft, run: Run, generator: Generator) -> Supply:
        raise NotImplementedError

    def _learner(self, draft: Draft, run: Run, generator: Generator, goes_on: bool) -> Solve:
        """What gives each group its law, for the run's supply: with the present weights, or else new ones."""
        raise NotImplementedError

    def _preview(self, loader: Iterable[object]) -> Snapshots:
        """The first rows of a user's own loader."""
        raise ValueError(f"{type(self).__name__} needs whole snapshots, and NeuralBridge takes a loader. {_NO_DATA}")

    def _subsample(self, data: Snapshots, size: int, generator: Generator) -> Snapshots:
        """At most `size` rows of each snapshot, which `_supply` couples as it would the whole."""
        return data.subsample(size, generator=generator)

    def _suits(self, draft: Draft, run: Run) -> bool:
        """Whether the present weights mean the same for this data."""
        ours, theirs = self._fit().outline, draft.outline
        return ours.times == theirs.times and ours.schema.is_like(theirs.schema)

    def steps_for(self, data: Snapshots) -> int:
        """What `total_steps` will be in a run on this data."""
        return self.total_steps()

    # A run.

    def fit(self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> Self:
        """Train on the model's device, with no logger and no checkpoints. For those, use your own `Trainer`.

        On the data of the last fit, training goes on from the present weights. Other data starts afresh.
        """
        return self._fit_quietly(Feed(check_snapshots(data)), self.steps_for(data), generator, progress)

    def train_dataloader(self) -> Iterable[object]:
        raise ValueError(_NO_DATA)

    @without_autocast()
    def _begin(self, run: Run, loader: Iterable[object] | None) -> None:
        if isinstance(loader, Snapshots):
            raise ValueError(_NO_DATA)
        if isinstance(loader, Draws):
            if not isinstance(loader.feed, Feed):
                raise ValueError(_NO_DATA)
            if self.trainer.enable_validation:
                loader.feed.check_held_out()
            run.snapshots = loader.feed.snapshots
        elif loader is not None:
            run.snapshots, run.streamed = self.trainer.strategy.broadcast(self._preview(loader)), True
        assert run.snapshots is not None
        draft, generator = Draft(self.system, run.snapshots, partial=run.streamed), run.seeds.generator("start")
        origin = Origin(run.seeds.seed, "" if run.streamed else _digest(run.snapshots))
        goes_on = self._goes_on(draft, run, origin)
        with torch.no_grad():
            run.supply = self._supply(draft, run, generator)
            fit = draft.finished(self._learner(draft, run, generator, goes_on))
        fit.origin, fit.report = origin, (self.report if goes_on else {"steps": 0}) | fit.report | run.supply.report
        self.fitted = fit

    def _goes_on(self, draft: Draft, run: Run, origin: Origin) -> bool:
        """Whether the present weights are the start of this run."""
        if self.fitted is None or not self.report.get("steps"):
            return False
        if isinstance(self.trainer, quiet_fit.QuietTrainer):
            return origin.digest == self.fitted.origin.digest and self._suits(draft, run)
        if not self._suits(draft, run):
            raise ValueError(
                "This model was trained on data with other times, features or groups, or in another form, so its"
                " weights cannot go on. Build a new model, or call model.fit(data) to start afresh."
            )
        return True

    @without_autocast()
    def training_batch(self, part: int) -> object:
        """One of the batches that make the coming step."""
        run = self._running()
        step = Step(self.global_step, part, self.trainer.accumulate_grad_batches, self.global_rank)
        assert run.supply is not None
        return run.supply.for_step(
            self._fit(), self.hparams.get("batch_size", self.settings.batch_size), step, run.seeds
        )

    @without_autocast()
    def validation_batch(self, feed: Feed) -> object:
        """The same draws every time: from the rows held back, or else from the training rows."""
        fit, run = self._fit(), self._running()
        if run.validation is None:
            with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                generator, supply, run.seeds = Generator().manual_seed(0), run.supply, Seeds(fit.origin.seed)
                if feed.validation is not None or supply is None:
                    rows = self._subsample((feed.validation or feed.snapshots).flattened(), STARTS, generator)
                    supply = self._supply(Draft(self.system, rows), run, generator)
                size = wide_states.sample_rows(_VALIDATION_ROWS, self.system.state_dim, _LEAST_VALIDATION_ROWS)
                run.validation = supply.draw(fit, size, generator)
        return run.validation

    def validation_step(self, batch: Any, index: int, dataloader_idx: int = 0) -> Tensor:
        """Logs `val_loss`, of the weights that sample, and `val_w1` if the data module holds snapshots out."""
        with torch.inference_mode(False), torch.no_grad(), Seeds(self._fit().origin.seed).lent("validation", index):
            loss, feed = self._loss(batch), getattr(self.trainer, "datamodule", None)
            self.log("val_loss", loss.float(), prog_bar=True, batch_size=1, sync_dist=True)
            if isinstance(feed, Feed) and feed.hold_out and not self.trainer.sanity_checking:
                self.log("val_w1", feed.held_out_distance(self, 1000), batch_size=1, sync_dist=True)
        return loss

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if self.run is not None:
            self.run.validation = None

    def for_group(self, group: object) -> Self:
        """The model of one group alone. It has weights of its own, so training it leaves this model as it is."""
        alone = super().for_group(group)
        vars(alone).update(_trainer=None, run=None)
        return copy.deepcopy(alone, {id(self.system): self.system})

    def _description(self) -> Record:
        return super()._description() | {"settings": self._present_settings().record()}


def _digest(data: Snapshots) -> str:
    data = data.flattened().subsample(max(map(len, data.points)))
    digest = hashlib.blake2b(repr(tuple(data.times.tolist())).encode(), digest_size=8)
    for tensor in (*data.points, *data.weights, *(tags.groups for tags in data.tags if tags.groups is not None)):
        digest.update(tensor.detach().cpu().contiguous().numpy().data)
    return digest.hexdigest()
