"""What the engine asks of a model: to build what it learns, to draw batches and to give a loss."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchbridge.engine.identity import Match, Rereadable
from torchbridge.engine.seeds import Seeds
from torchbridge.storage.descriptions import Record

# Gives every rank the value that the first one has.
Broadcast = Callable[[Any], Any]
# Gives the first rank the values of all the others, in order, and gives those an empty list.
Gather = Callable[[Any], list[Any]]


class BatchIndex(NamedTuple):
    """Says which batch is wanted. With gradient accumulation, a step has several `parts`."""

    step: int
    part: int
    parts: int
    rank: int


class Scores(NamedTuple):
    """Holds a batch's scores by name, of which one is `"loss"`, and its `weight` in their means."""

    values: dict[str, Tensor | float]
    weight: int = 1


class Objective(ABC):
    """Says what one model learns. It is made for one run, and knows none of Lightning's hooks.

    To train, the engine calls `read`, then `build`, and then `draw` and `loss` for each batch.
    To validate, it calls only `validation_batch` and `scores`.

    Attributes:
        mismatch: What to say if trained weights cannot go on with the data.
        how_to_go_on: What to say if `fit` discards trained weights.
        pretrained: Whether the weights are the start of every run, even the first.
        dataset: The user's Dataset, if `draw` reads one. The engine seeds it, and reads ahead.
        rereadable: How to look at the data again, if it came from a Dataset.
    """

    mismatch = "This model was trained on data of another form"
    how_to_go_on = "To go on from trained weights on data of the same form, use Trainer.fit."
    pretrained = False
    dataset: object = None
    rereadable: Rereadable | None = None

    @abstractmethod
    def read(self, data: object, broadcast: Broadcast) -> str:
        """Look at a data module of ours, or at a user's loader.

        Return a digest that tells this data from other data, or "" if nothing can.
        """

    def match(self, digest: str, sketch: Record | None) -> Match:
        """Say whether the data that was read is that of a run with another digest."""
        if self.rereadable is None or not digest:
            return Match.OTHER
        return self.rereadable.match(sketch)

    def suits(self) -> bool:
        """Whether the model's trained weights mean the same for the data that was read."""
        return True

    def check_finetuning(self) -> None:
        """Refuse or remark on the data that was read, as new data for the trained weights."""
        return

    @abstractmethod
    def build(self, seeds: Seeds, goes_on: bool) -> dict[str, int]:
        """Give the model its learned state, whole: with its present weights if it `goes_on`.

        Return the settings that were left open, and that the data has decided.
        """

    def draw(self, size: int, index: BatchIndex, seeds: Seeds) -> object:
        """Return a batch from our own data module. It may depend on nothing but the arguments."""
        raise NotImplementedError

    def validation_batch(self, feed: Any, size: int, seeds: Seeds) -> object:
        """Return the same batch every time: from the rows held back, or else from the others."""
        raise NotImplementedError

    @abstractmethod
    def loss(self, batch: Any, steps: int | None) -> Tensor:
        """Return the loss after so many `steps`, or with None that of the weights that sample.

        The global generator has been seeded for it.
        """

    def scores(self, batch: Any, feed: object) -> Scores:
        """Score a batch. `feed` is the data module, unless only a quick check is wanted."""
        return Scores({"loss": self.loss(batch, None).float()})

    def finish(self, seeds: Seeds, aloud: bool) -> None:
        """Check the trained model. Only the rank that is `aloud` may warn."""
        return

    def decided(self) -> dict[str, Any]:
        """Return, for the logs, what the data made of settings that stay open after `build`."""
        return {}

    def share(self, gather: Gather) -> None:
        """Send the first rank, which writes checkpoints, what only this one has.

        With several ranks, each calls it after every step.
        """
        return

    def record(self) -> Record:
        """Return what a checkpoint has to hold, because it does not follow from the seed."""
        return {}

    def resume(self, record: Record, seeds: Seeds, goes_on: bool) -> None:
        """Take up a `record`, before the checkpoint's weights are loaded."""
        return
