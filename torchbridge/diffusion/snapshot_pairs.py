"""`Snapshots` as the examples of a `DiffusionBridge`."""

import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge.data.batches import Batch
from torchbridge.data.snapshots import Snapshots
from torchbridge.diffusion.task import Task

# Up to this share of the pairs may end nearly opposite their sources.
_MOST_OPPOSITE = 0.05


class NamedBatch(NamedTuple):
    """Holds a batch of these `columns`, whose classes are places among these `groups`."""

    batch: Batch
    groups: tuple[Hashable, ...]
    columns: tuple[str, ...]

    def for_task(self, task: Task) -> Batch:
        """Return the batch with places among a model's groups, if both have names."""
        if task.has_other_order(self.columns):
            raise ValueError(f"The data has the columns {self.columns}, the model {task.columns}.")
        labels = self.batch.labels
        if labels is None or not task.groups:
            return self.batch
        for name in self.groups:
            if name not in task.groups:
                raise ValueError(f"The data has the group {name!r}, the model {task.groups}.")
        places = labels.new_tensor([task.groups.index(name) for name in self.groups])
        return self.batch._replace(condition=places[labels])


def as_pairs(data: Snapshots) -> dict[str, Tensor | None]:
    """`from_noise` gives targets, and two snapshots of one size give pairs. Groups are classes."""
    sizes = [len(x) for x in data.points]
    if len(sizes) != 2 or sizes[0] != sizes[1]:
        raise ValueError(
            "DiffusionBridge takes Snapshots only as pairs: two of one size. These have the sizes"
            f" {sizes}; NeuralBridge takes those."
        )
    if not all(_is_even(mass, tags.groups) for mass, tags in zip(data.weights, data.tags)):
        raise ValueError(
            "DiffusionBridge takes Snapshots only as pairs, without weights. Repeat rows in"
            " proportion to their weights, or use NeuralBridge."
        )
    _check_groups(data)
    for remark in _unused(data):
        warnings.warn(remark, stacklevel=2)
    return {
        "target": data.points[1],
        "source": None if data.schema.noise else data.points[0],
        "condition": data.tags[1].groups,
    }


def _is_even(mass: Tensor, groups: Tensor | None) -> bool:
    """Whether rows weigh the same, but for the rounding of groups that were split or thinned."""
    mass = mass.cpu()
    if groups is None:
        groups = torch.zeros(len(mass), dtype=torch.long)
    counts = groups.bincount()
    shares = groups.bincount(mass)
    even_within = torch.allclose(mass, (shares / counts)[groups], atol=0)
    rounding = (1 + len(counts) * shares) / 2
    return even_within and bool(((shares * len(mass) - counts).abs() <= rounding).all())


def _check_groups(data: Snapshots) -> None:
    """A pair stays in its group, unless it starts in the common one."""
    first, last = (tags.groups for tags in data.tags)
    if first is None or last is None:
        return
    names = data.schema.groups
    leaves = first != last
    if data.schema.common is not None:
        leaves &= first != names.index(data.schema.common)
    if leaves.any():
        row = int(leaves.nonzero()[0])
        raise ValueError(
            f"DiffusionBridge pairs the snapshots row by row, but row {row} goes from the group"
            f" {names[first[row]]!r} to {names[last[row]]!r}. Put the rows in one order, or name"
            " the group that starts the others with common=."
        )


def _half_turns(data: Snapshots) -> list[str]:
    """Return a sentence on each period in which many pairs have no clearly shorter way round."""
    if data.schema.noise:
        return []
    moves = (data.points[1] - data.points[0]).flatten(1)
    remarks = []
    for column, period, _ in data.schema.periods:
        from_opposite = (moves[:, column] / period % 1 - 0.5).abs()
        if (from_opposite < 0.05).double().mean() > _MOST_OPPOSITE:
            remarks.append(
                f"Many pairs move by about half the period of {data.schema.columns[column]!r}, so"
                " they go round both ways and their expected target means little. Add the typical"
                " move to the sources first."
            )
    return remarks


def _unused(data: Snapshots) -> list[str]:
    """Return a sentence on each thing that the data says and the model cannot use."""
    first, last = data.tags
    remarks = []
    if data.times.tolist() != [0, 1]:
        start, end = map(data.schema.clock.show, data.times.tolist())
        remarks.append(
            f"DiffusionBridge takes the times {start} and {end} for 0 and 1, in its system and in"
            " its sde."
        )
    if data.schema.labels:
        remarks.append("DiffusionBridge ignores labels; give them as groups= to condition on them.")
    if any(tags.rates is not None or tags.size is not None for tags in data.tags):
        remarks.append("DiffusionBridge ignores rates and sizes, as each source has one target.")
    remarks += _half_turns(data)
    reordered = not np.array_equal(first.names, last.names)
    if reordered and set(first.names.tolist()) == set(last.names.tolist()):
        remarks.append(
            "DiffusionBridge pairs the snapshots row by row, but they have the same names in"
            " another order. Sort both by name to pair those."
        )
    return remarks
