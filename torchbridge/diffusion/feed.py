"""Examples that a model draws its own batches from, so that a run repeats and resumes exactly."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import cast

import torch
from lightning.pytorch import LightningDataModule
from torch import Generator, Tensor
from torch.utils.data import Dataset, IterableDataset, default_collate

from torchbridge import _random
from torchbridge.data import batches, crops
from torchbridge.data.batches import Batch
from torchbridge.data.snapshots import Snapshots
from torchbridge.diffusion.task import Survey, survey
from torchbridge.solvers.trainable.feed import Draws, Feed
from torchbridge.systems.linear import LinearSystem

# Reading a large image costs more than training on a crop of it, so it gives a crop for each this many it holds.
_CROPS_HELD = 32
NO_DATA = "Give the Trainer the data: a DataLoader, or datamodule=tb.PairsDataModule(data)."


class Examples:
    """The examples at `rows` of tensors in memory, or of a Dataset, which is read only as they are needed."""

    def __init__(self, data: Batch | Dataset, rows: Tensor) -> None:
        self.data, self.rows = data, rows

    @classmethod
    def of(cls, data: object) -> "Examples":
        if isinstance(data, Snapshots):
            data = _as_pairs(data)
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            if not len(cast(Sequence, data)):
                raise ValueError("The dataset is empty.")
            return cls(data, torch.arange(len(cast(Sequence, data))))
        if isinstance(data, Mapping) and (unknown := [name for name in data if name not in Batch._fields]):
            raise ValueError(f'The data has {unknown[0]!r}; its parts are "target", "source" and "condition".')
        batch = batches.read(data)
        return cls(batch, torch.arange(batch.rows))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, places: Tensor) -> Batch:
        if isinstance(self.data, Batch):
            return self.data.take(self.rows[places])
        items = [self.data[row] for row in self.rows[places].tolist()]
        try:
            return batches.read(default_collate(items))
        except RuntimeError:
            raise ValueError(batches.RAGGED) from None

    def in_turn(self) -> Iterator[Batch]:
        """All of them, in an order in which any first few are typical. Images come one by one, as sizes may differ."""
        order = _random.permutation(len(self), torch.device("cpu"), _random.seeded(0))
        yield (first := self.take(order[:1]))
        if len(self) > 1:
            yield from map(self.take, order[1:].split(1 if crops.is_image(first.target) else 256))

    def classes(self) -> Tensor | None:
        """Every example's class, if that can be had without reading them."""
        condition = self.data.condition if isinstance(self.data, Batch) else None
        return None if condition is None or condition.is_floating_point() else condition

    def draw(self, size: int, crop: int | None, generator: Generator) -> Batch:
        places = torch.randint(len(self), (size,), generator=generator)
        if crop is None:
            return crops.aligned(self.take(places))
        chosen: list[Batch] = []
        for place in places.split(1):
            if len(chosen) < size:
                example = crops.aligned(self.take(place))
                held = cast(Tensor, example.target)[0, 0].numel() // (_CROPS_HELD * crop**2)
                chosen += [example] * max(1, min(held, size // 4))
        return crops.cropped(chosen[:size], crop, generator)


def _as_pairs(data: Snapshots) -> dict[str, Tensor | None]:
    """`from_noise` gives targets, and two snapshots of one size give pairs. Groups are classes."""
    even = all(torch.allclose(mass, mass[:1]) for mass in data.weights)
    if len(data) != 2 or len(data.points[0]) != len(data.points[1]) or not even:
        raise ValueError("DiffusionBridge takes Snapshots only as pairs: two of one size, without weights.")
    return {
        "target": data.points[1],
        "source": None if data.schema.noise else data.points[0],
        "condition": data.tags[1].groups,
    }


class PairsDataModule(LightningDataModule):
    """Hands examples to `DiffusionBridge`, which draws its own batches and crops from them.

    Args:
        data: A dict of `"target"`, and perhaps `"source"` and `"condition"`; or a Dataset of such dicts, or of tuples.
        validation: The fraction of the examples to keep from training, for `val_loss`. With none, that is measured on
            fixed draws from the training examples.
    """

    def __init__(self, data: object, validation: float = 0.0) -> None:
        super().__init__()
        self.examples = self.held = Examples.of(data)
        count = len(self.examples)
        if not 0 <= validation < 1 or (validation and not 0 < round(validation * count) < count):
            raise ValueError(f"validation must be a fraction that splits the {count} examples, not {validation!r}.")
        if validation:
            order, size = _random.permutation(count, torch.device("cpu"), _random.seeded(0)), round(validation * count)
            self.examples, self.held = (Examples(self.examples.data, rows) for rows in (order[size:], order[:size]))

    def train_dataloader(self) -> Draws:
        return Draws(self, training=True)

    def val_dataloader(self) -> Draws:
        return Draws(self, training=False)


def examples_of(feed: object, held: bool) -> Examples:
    """Those that a data module of ours trains on, or holds back."""
    if isinstance(feed, PairsDataModule):
        return feed.held if held else feed.examples
    assert isinstance(feed, Feed)
    return Examples.of((held and feed.validation) or feed.snapshots)


def surveyed(system: LinearSystem, loader: Iterable[object], classes: int) -> Survey:
    """Of a Trainer's loader. One of the user's own has no digest, as it may shuffle."""
    if not isinstance(loader, Draws):
        if hasattr(loader, "__getitem__") and not isinstance(loader, list):
            raise ValueError(NO_DATA)
        return survey(system, batches.from_loader(loader), classes)._replace(digest="")
    examples, held = examples_of(loader.feed, held=False), examples_of(loader.feed, held=True)
    labels = examples.classes()
    found = survey(system, examples.in_turn(), classes if labels is None else max(classes, int(labels.max()) + 1))
    if found.task.classes and labels is None and held is not examples:
        most = survey(system, held.in_turn(), found.task.classes).task.classes
        found = found._replace(task=found.task._replace(classes=most))
    return found._replace(digest=f"{found.digest}-{len(examples)}")
