"""What the objectives that learn from snapshots share: their data, their fit and their scores."""

import hashlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

import torch
from lightning.pytorch import LightningDataModule
from torch import Generator

from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.identity import Match
from torchbridge.engine.objective import BatchIndex, Broadcast, Objective, Scores
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers.draft import Draft
from torchbridge.solvers.fit import Fit, Outline
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.model import Model
from torchbridge.solvers.trainable import wide_states
from torchbridge.solvers.trainable.feed import Feed
from torchbridge.storage.descriptions import Record

# A model keeps this many points of each snapshot, for its paths to start from.
STARTS = 20_000
NO_DATA = "Give the Trainer the data: trainer.fit(model, datamodule=tb.SnapshotsDataModule(data))."
_VALIDATION_ROWS = 1024
_LEAST_VALIDATION_ROWS = 8

# Gives the group with this code its law.
Solve = Callable[[int, Timeline], Law]


class SnapshotSampler(ABC):
    """Draws batches from snapshots, for whichever fit the model has.

    Its `report` says how the snapshots were coupled.
    """

    report: Report

    @abstractmethod
    def draw(self, fit: Fit, size: int, generator: Generator) -> object:
        """Draw one batch."""

    def for_step(self, fit: Fit, size: int, index: BatchIndex, seeds: Seeds) -> object:
        return self.draw(fit, size, seeds.generator(index.step, index.part, index.rank))


S = TypeVar("S", bound=SnapshotSampler)


class SnapshotObjective(Objective, Generic[S]):
    """Builds a solver's fit from snapshots, or from the first rows of a `streamed` loader."""

    mismatch = (
        "This model was trained on data with other times, features or groups, or in another form"
    )
    # These are set by `read` and by `build`.
    snapshots: Snapshots
    draft: Draft
    sampler: S

    def __init__(self, model: Model, progress: bool) -> None:
        self.model = model
        self.progress = progress
        self.streamed = False
        self.built = False
        self._validation: dict[Feed, object] = {}

    @property
    def fit(self) -> Fit:
        """The model's present fit, which a checkpoint may have replaced."""
        fit = self.model.fitted
        if fit is None:
            name = type(self.model).__name__
            raise ValueError(f"This {name} has not been fitted; call fit(data) first.")
        return fit

    # What a solver provides, besides its loss.

    @abstractmethod
    def new_sampler(self, draft: Draft, seeds: Seeds, generator: Generator) -> S:
        """Couple the snapshots."""

    @abstractmethod
    def solver(self, seeds: Seeds, generator: Generator, goes_on: bool) -> Solve:
        """Return what gives each group its law: with the present weights, or else with new ones."""

    def preview(self, loader: Iterable[object]) -> Snapshots:
        """Return the first rows of a user's own loader."""
        name = type(self.model).__name__
        raise ValueError(
            f"{name} needs whole snapshots, and NeuralBridge takes a loader. {NO_DATA}"
        )

    def subsample(self, data: Snapshots, size: int, generator: Generator) -> Snapshots:
        """Keep at most `size` rows of each snapshot, which are coupled as the whole would be."""
        return data.subsample(size, generator=generator)

    def chosen_settings(self) -> dict[str, int]:
        return {}

    # The objective.

    def read(self, data: Any, broadcast: Broadcast) -> str:
        if isinstance(data, Feed):
            if data.sets is not None:
                raise ValueError("Only NeuralBridge takes two sets of images; give Snapshots.")
            self.snapshots = data.snapshots
            self.rereadable = data._rereadable  # noqa: SLF001
        elif isinstance(data, Snapshots | LightningDataModule):
            raise ValueError(NO_DATA)
        else:
            self.snapshots = broadcast(self.preview(data))
            self.streamed = True
        self.draft = Draft(self.model.system, self.snapshots, partial=self.streamed)
        if self.streamed:
            return ""
        return digest_of(self.snapshots, skips_noise=self.snapshots.schema.noise)

    def match(self, digest: str, sketch: Record | None) -> Match:
        """Earlier releases hashed the stand-in noise too, whose last bits depend on the CPU."""
        if self.streamed or not self.snapshots.schema.noise or not digest:
            return super().match(digest, sketch)
        if digest == digest_of(self.snapshots, skips_noise=False):
            return Match.SAME
        return Match.UNKNOWN if sketch is None else Match.OTHER

    def suits(self) -> bool:
        ours = self.fit.outline
        theirs = self.draft.outline
        return ours.times == theirs.times and ours.schema.is_like(theirs.schema)

    @torch.no_grad()
    def build(self, seeds: Seeds, goes_on: bool) -> dict[str, int]:
        generator = seeds.generator("start")
        self.sampler = self.new_sampler(self.draft, seeds, generator)
        fit = self.draft.finished(self.solver(seeds, generator, goes_on))
        earlier = self.fit.report if goes_on else {"steps": 0}
        fit.report = earlier | fit.report | self.sampler.report
        self.model.fitted = fit
        self.built = True
        self._validation = {}
        return self.chosen_settings()

    def draw(self, size: int, index: BatchIndex, seeds: Seeds) -> object:
        return self.sampler.for_step(self.fit, size, index, seeds)

    def validation_batch(self, feed: Feed, size: int, seeds: Seeds) -> object:
        if not isinstance(feed, Feed):
            raise ValueError(NO_DATA)
        if feed not in self._validation:
            feed.check_held_out()
            with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._validation[feed] = self._draw_validation(feed, seeds)
        return self._validation[feed]

    def _draw_validation(self, feed: Feed, seeds: Seeds) -> object:
        fit = self.fit
        system = self.model.system
        generator = Generator().manual_seed(0)
        if feed.validation is None and self.built and feed.snapshots is self.snapshots:
            sampler = self.sampler
        else:
            data = (feed.validation or feed.snapshots).flattened()
            draft = Draft(system, self.subsample(data, STARTS, generator))
            self._check_scorable(draft.outline)
            sampler = self.new_sampler(draft, seeds, generator)
        size = wide_states.sample_rows(_VALIDATION_ROWS, system.state_dim, _LEAST_VALIDATION_ROWS)
        return sampler.draw(fit, size, generator)

    def _check_scorable(self, theirs: Outline) -> None:
        """Batches know groups and intervals by their places, so those have to be the model's."""
        ours = self.fit.outline
        groups = theirs.schema.groups
        if groups != ours.schema.groups[: len(groups) or None]:
            raise ValueError(
                f"The data has the groups {groups}, but the model has {ours.schema.groups}. Score"
                " data with all of them, or one alone with model.for_group(group)."
            )
        columns = theirs.schema.columns
        if columns != ours.schema.columns and sorted(columns) == sorted(ours.schema.columns):
            raise ValueError(
                f"The data has the columns {columns}, the model {ours.schema.columns}."
            )
        if not self.scores_times(theirs.times):
            raise ValueError(f"The data has the times {theirs.times}, but the model {ours.times}.")

    def scores_times(self, times: tuple[float, ...]) -> bool:
        """Whether snapshots at these times have a loss."""
        return times == self.fit.outline.times[: len(times)]

    def scores(self, batch: Any, feed: object) -> Scores:
        """Add `w1`, if the data module holds snapshots out."""
        scores = super().scores(batch, feed)
        if isinstance(feed, Feed) and feed.hold_out:
            scores.values["w1"] = feed.held_out_distance(self.model, 1000)
        return scores


def digest_of(data: Snapshots, skips_noise: bool) -> str:
    data = data.flattened().subsample(max(map(len, data.points)))
    digest = hashlib.blake2b(repr(tuple(data.times.tolist())).encode(), digest_size=8)
    groups = [tags.groups for tags in data.tags if tags.groups is not None]
    points = data.points[1:] if skips_noise else data.points
    for tensor in (*points, *data.weights, *groups):
        digest.update(tensor.detach().cpu().contiguous().numpy().data)
    return digest.hexdigest()
