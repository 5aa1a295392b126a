"""Snapshots for a Lightning `Trainer`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torchbridge import _checks, _limits, _random
from torchbridge.data import examples, thinning
from torchbridge.data.image_sets import ImageSets
from torchbridge.data.snapshots import Snapshots, check_snapshots
from torchbridge.diffusion.feed import Examples
from torchbridge.engine.identity import SKETCHED, Rereadable, summary
from torchbridge.engine.seeds import Seeds
from torchbridge.solvers.trainable.feed import Feed


class SnapshotsDataModule(Feed):
    """Hands snapshots to `MixtureBridge` or `NeuralBridge`, which draw their own batches.

    Give exactly one of `data`, `file` and `example`.

    Args:
        data: `Snapshots`; or one torch `Dataset` for each of `times`, whose items are points, or
            tuples that start with one. Datasets are read into memory once, with the global
            generators seeded, and each point is flattened. For `NeuralBridge` it may also be two
            sets of images, `{"source": a, "target": b}`, which are read only as they are needed.
        times: The times of the datasets; by default 0, 1, ...
        file: A data file, for `Snapshots.read`.
        read: Arguments for `Snapshots.read`, such as `time` and `columns`.
        example: A built-in example: `swirl`, `shapes`, `gaussians`, `digits` or `mnist`.
        hold_out: Times to keep from training, for `val_w1` and `DistanceCallback`.
        validation: The fraction of each snapshot's rows to keep from training, for `val_loss`.
            With none, that is measured on fixed draws from the training rows. Each group is split
            on its own, and keeps its share.

    Attributes:
        snapshots: What the model trains on.
        everything: The same with the held-out snapshots.
    """

    def __init__(
        self,
        data: Any = None,
        times: Sequence[float] | None = None,
        *,
        file: str | None = None,
        read: dict[str, Any] | None = None,
        example: str | None = None,
        hold_out: Sequence[float | str] = (),
        validation: float = 0.0,
    ) -> None:
        if sum(source is not None for source in (data, file, example)) != 1:
            raise ValueError("Give exactly one of data, file and example.")
        if not 0 <= validation < 1:
            raise ValueError(
                f"validation must be a fraction from 0 to below 1, not {validation!r}."
            )
        if isinstance(data, Mapping):
            if times is not None or read is not None or hold_out:
                raise ValueError("Two sets of images take no times, read or hold_out.")
            sets = ImageSets.of(data)
            super().__init__(sets)
            if validation:
                parts = zip(*(own.split(validation) for own in sets))
                self.sets, self.held_sets = map(ImageSets._make, parts)
            return
        readings = None
        if file is not None:
            try:
                data = Snapshots.read(file, **(read or {}))
            except TypeError as error:
                raise ValueError(f"read holds a key that is not an option: {error}") from None
        elif example is not None:
            data = examples.EXAMPLES[_checks.choice(example, "example", tuple(examples.EXAMPLES))]()
        elif isinstance(data, list | tuple):
            readings = _Readings(data)
            data = Snapshots(range(len(data)) if times is None else times, readings.points)
        everything = check_snapshots(data)
        super().__init__(everything.without(*hold_out) if hold_out else everything)
        self.everything, self.hold_out = everything, tuple(hold_out)
        if validation:
            masks = _held_back(self.snapshots, validation)
            self.splits_paths = not all(torch.equal(mask, masks[0]) for mask in masks)
            self.validation = self.snapshots.thinned_to([mask.nonzero()[:, 0] for mask in masks])
            self.snapshots = self.snapshots.thinned_to([(~mask).nonzero()[:, 0] for mask in masks])
        if readings is not None:
            form = f"{self.snapshots.times.tolist()} {[x.shape for x in self.snapshots.points]}"
            self._rereadable = readings.rereadable(form)

    def predict_dataloader(self) -> DataLoader:
        """Return the rows in order, as the examples of a `DiffusionBridge`."""
        return Examples.of(self.everything).in_order()


class _Readings:
    """Reads a Dataset for each time, with the global generators seeded."""

    def __init__(self, datasets: Sequence[Dataset]) -> None:
        self.datasets = datasets
        self.points = self._read(0)
        self.count = 0

    def _read(self, seed: int, only_first: bool = False) -> list[Tensor]:
        points = []
        for k, dataset in enumerate(self.datasets):
            with Seeds(seed).fork_all_rngs("gather", k):
                points.append(_gather(dataset, SKETCHED if only_first else None))
        return points

    def _new_summary(self) -> Tensor:
        self.count += 1
        return _summary(self._read(self.count, only_first=True))

    def _repeats(self, seed: int) -> bool:
        return all(map(torch.equal, self._read(seed), self.points))

    def rereadable(self, form: str) -> Rereadable:
        repeats = [partial(self._repeats, seed) for seed in (0, 1)]
        return Rereadable(form, _summary(self.points), self._new_summary, *repeats)


def _summary(points: list[Tensor]) -> Tensor:
    return torch.cat([summary([x]) for x in points])


def _held_back(data: Snapshots, fraction: float) -> list[Tensor]:
    """Return a mask of the rows to hold back from each snapshot.

    Snapshots of one size and the same groups are split alike, so that paths stay whole.
    """
    masks = []
    for x, mass, tags in zip(data.points, data.weights, data.tags):
        order = _random.permutation(len(x), x.device, _random.seeded(0))
        size = round(fraction * len(x))
        if not 0 < size < len(x):
            raise ValueError(f"validation={fraction:g} cannot split a snapshot of {len(x)} points.")
        is_held = torch.zeros_like(order, dtype=torch.bool)
        if tags.groups is None:
            is_held[order[:size]] = True
        else:
            for rows in thinning.rows_by_group(tags.groups[order.cpu()], mass[order]):
                # A group is on both sides, unless it has only the one row that training needs.
                count = min(max(1, round(fraction * len(rows))), len(rows) - 1)
                is_held[order[rows[:count]]] = True
        if not is_held.any():
            raise ValueError(
                f"validation={fraction:g} cannot split a snapshot in which no group has two points."
            )
        masks.append(is_held)
    return masks


def _gather(dataset: Dataset, most: int | None) -> Tensor:
    """Read all the points, or the `most` first."""
    chunks, size = [], 0
    for batch in DataLoader(dataset, batch_size=most or 1024, generator=torch.Generator()):
        points = batch[0] if isinstance(batch, list | tuple) else batch
        chunks.append(points.reshape(len(points), -1))
        size += points.numel()
        _limits.check_values(size, "The dataset", "Use a subset of it.")
        if most:
            break
    if not chunks:
        raise ValueError("A dataset is empty.")
    return torch.cat(chunks)
