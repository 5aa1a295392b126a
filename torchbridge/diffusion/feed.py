"""Examples that a model draws its own batches from, so that a run repeats and resumes exactly."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from functools import partial
from typing import Any, cast

import torch
from lightning.pytorch import LightningDataModule
from torch import Generator, Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from torchbridge import _random
from torchbridge.data import batches, crops, stored_crops
from torchbridge.data.batches import Batch
from torchbridge.data.image_sets import ImageSets
from torchbridge.data.layouts import has_fixed_layout
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.diffusion.axes import AxesRule
from torchbridge.diffusion.snapshot_pairs import NamedBatch, as_pairs
from torchbridge.diffusion.statistics import DataStatistics, measure
from torchbridge.engine.draws import Draws
from torchbridge.engine.identity import SKETCHED, Rereadable, summary
from torchbridge.engine.placement import moved_batch
from torchbridge.engine.seeds import Seeds
from torchbridge.systems.linear import LinearSystem

_ROWS = 256
NO_DATA = "Give the Trainer the data: a DataLoader, or datamodule=tb.PairsDataModule(data)."


def _fixed_order(count: int) -> Tensor:
    return _random.permutation(count, torch.device("cpu"), _random.seeded(0))


class Examples:
    """Holds some `rows` of tensors in memory, or of a Dataset, which is read only as needed."""

    def __init__(self, data: Batch | Dataset, rows: Tensor, schema: Schema | None = None) -> None:
        self.data = data
        self.schema = schema
        self.rows = rows

    @classmethod
    def of(cls, data: object) -> "Examples":
        if isinstance(data, Snapshots):
            pairs = batches.read(as_pairs(data))
            return cls(pairs, torch.arange(pairs.rows), data.schema)
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            count = len(cast(Sized, data))
            if not count:
                raise ValueError("The dataset is empty.")
            return cls(data, torch.arange(count))
        if isinstance(data, Mapping):
            unknown = [name for name in data if name not in Batch._fields]
            if unknown:
                raise ValueError(
                    f'The data has {unknown[0]!r}; its parts are "target", "source" and'
                    ' "condition".'
                )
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

    def in_turn(self, axes: Callable[[Batch], int], most: int | None = None) -> Iterator[Batch]:
        """Yield them all, or the `most` first, in an order in which any first few are typical.

        Images come one by one, as their sizes may differ. `axes` tells them by the first.
        """
        order = _fixed_order(len(self))[:most]
        first = self.take(order[:1])
        yield first
        if len(order) > 1:
            yield from map(self.take, order[1:].split(1 if axes(first) else _ROWS))

    def in_order(self) -> DataLoader:
        """Return a loader of them all, uncropped. A Dataset's images come one by one."""
        places: Any = range(len(self))
        size = _ROWS
        if not isinstance(self.data, Batch):
            with Seeds(0).fork_all_rngs("survey"):
                first = self.take(torch.tensor([0])).targets
            size = 1 if crops.usual_axes(first.shape[1:]) else _ROWS
        return DataLoader(places, batch_size=size, collate_fn=self._collated)

    def named(self, batch: Batch) -> Batch | NamedBatch:
        """Give a batch of `Snapshots` the names of their groups and flat columns."""
        schema = self.schema
        if schema is None:
            return batch
        return NamedBatch(batch, schema.groups, () if schema.shape else schema.columns)

    def _collated(self, places: list[int]) -> Batch | NamedBatch:
        return self.named(self.take(torch.tensor(places)))

    def labels(self) -> Tensor | None:
        """Return every example's class, if that can be had without reading them."""
        return self.data.labels if isinstance(self.data, Batch) else None

    def draw(self, size: int, axes: int, crop: int | None, generator: Generator) -> Batch:
        places = torch.randint(len(self), (size,), generator=generator)
        if not axes:
            return self.take(places)
        if crop is None:
            return crops.aligned(self.take(places))
        if stored_crops.serves(self.data):
            return stored_crops.pairs(self.data, self.rows[places].tolist(), crop, generator)
        chosen: list[Batch] = []
        for place in places.split(1):
            if len(chosen) >= size:
                break
            example = crops.aligned(self.take(place))
            chosen += [example] * crops.copies(example.targets.shape[2:], crop, size)
        return crops.cropped(chosen[:size], crop, generator)


class PairsDataModule(LightningDataModule):
    """Hands examples to `DiffusionBridge`, which draws its own batches and crops from them.

    Args:
        data: A dict of `"target"`, and perhaps `"source"` and `"condition"`; or a Dataset of such
            dicts, or of tuples.
        validation: The fraction of the examples to keep from training, for `val_loss`. With none,
            that is measured on fixed draws from the training examples.
    """

    def __init__(self, data: object, validation: float = 0.0) -> None:
        super().__init__()
        self.examples = self.held = Examples.of(data)
        if not validation:
            return
        count = len(self.examples)
        if not 0 < validation < 1 or not 0 < round(validation * count) < count:
            raise ValueError(
                f"validation must be a fraction that splits the {count} examples, not"
                f" {validation!r}."
            )
        order = _fixed_order(count)
        size = round(validation * count)
        self.held = Examples(self.examples.data, order[:size], self.examples.schema)
        self.examples = Examples(self.examples.data, order[size:], self.examples.schema)

    def train_dataloader(self) -> Draws:
        return Draws(self, training=True)

    def val_dataloader(self) -> Draws:
        return Draws(self, training=False)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch as the model does, also in a loop of your own."""
        if self.trainer is None:
            return moved_batch(batch, device)
        return self.trainer.lightning_module.transfer_batch_to_device(batch, device, dataloader_idx)

    def predict_dataloader(self) -> DataLoader:
        """Return every example in order, with those that are held back."""
        data = self.examples.data
        return Examples(data, Examples.of(data).rows, self.examples.schema).in_order()

    def __str__(self) -> str:
        held = 0 if self.held is self.examples else len(self.held)
        return f"{type(self).__name__}({len(self.examples)} examples train, {held} are held back)"


def examples_of(feed: object, held: bool) -> Examples | None:
    """Return those that a data module of ours trains on or holds back, or None for a loader."""
    if isinstance(feed, PairsDataModule):
        return feed.held if held else feed.examples
    if isinstance(getattr(feed, "sets", None), ImageSets):
        raise ValueError("Two sets are for NeuralBridge. Give pairs as tb.PairsDataModule(data).")
    snapshots = getattr(feed, "snapshots", None)
    if not isinstance(snapshots, Snapshots):
        return None
    examples = Examples.of((held and getattr(feed, "validation", None)) or snapshots)
    if getattr(feed, "splits_paths", False) and not snapshots.schema.noise:
        raise ValueError(
            "SnapshotsDataModule holds rows back group by group, which would part these pairs. Use"
            " tb.PairsDataModule(data, validation=...)."
        )
    return examples


def statistics_of(
    system: LinearSystem, data: object, classes: int, rule: AxesRule
) -> DataStatistics:
    """Measure a data module of ours, or a user's loader. That has no digest, as it may shuffle."""
    examples = examples_of(data, held=False)
    if examples is None:
        if hasattr(data, "__getitem__") and not isinstance(data, list):
            raise ValueError(NO_DATA)
        loader = cast(Iterable[object], data)
        return measure(system, batches.from_loader(loader), classes, rule)._replace(digest="")
    labels = examples.labels()
    trained = None
    if labels is not None:
        trained = labels[examples.rows]
        classes = max(classes, int(labels.max()) + 1)
    tensors = examples.data
    if stored_crops.serves(tensors):
        # Files say themselves whether they are signals or volumes.
        rule = rule._replace(asked=True)
    if isinstance(tensors, Batch) and tensors.source is None and tensors.targets.ndim == 3:
        targets = tensors.targets
        condition = tensors.condition
        if condition is None or condition.ndim < 3:
            rule = rule._replace(placed=has_fixed_layout(targets.__getitem__, len(targets)))
    summaries: list[Tensor] = []
    axes = partial(rule.axes, system, schema=examples.schema)
    read = _summarised(examples.in_turn(axes), summaries)
    found = measure(system, read, classes, rule, examples.schema, trained)
    found = found._replace(first=torch.cat(summaries)[:SKETCHED])
    held = examples_of(data, held=True)
    if found.task.classes and labels is None and held is not None and held is not examples:
        rule = rule._replace(known=found.task)
        most = measure(system, held.in_turn(axes), found.task.classes, rule).task.classes
        found = found._replace(task=found.task._replace(classes=most))
    return found._replace(digest=f"{found.digest}-{len(examples)}", examples=len(examples))


def _summarised(examples: Iterable[Batch], summaries: list[Tensor]) -> Iterator[Batch]:
    """Pass the batches on, and add the summaries of the first few to the list."""
    for batch in examples:
        if len(summaries) < SKETCHED:
            summaries.append(summary(batch))
        yield batch


def rereadable_of(
    system: LinearSystem, data: object, classes: int, found: DataStatistics
) -> Rereadable | None:
    """Say how to read again what was `found`, if it came from a Dataset."""
    examples = examples_of(data, held=False)
    if examples is None or isinstance(examples.data, Batch):
        return getattr(data, "_rereadable", None)
    first = found.first
    assert first is not None
    readings = itertools.count()

    def read() -> Tensor:
        with Seeds(0).fork_all_rngs("again", next(readings)):
            again = examples.in_turn(lambda _: found.task.axes, len(first))
            return torch.cat([summary(batch) for batch in again])

    def repeats(others: str) -> bool:
        """torch's generator is seeded as it was, and the `others` by this name."""
        with Seeds(0).fork_all_rngs(others), Seeds(0).fork_rng("survey"):
            return (
                statistics_of(system, data, classes, AxesRule(known=found.task)).digest
                == found.digest
            )

    form = str(len(examples))
    return Rereadable(form, first, read, partial(repeats, "survey"), partial(repeats, "again"))
