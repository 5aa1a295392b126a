"""The classes that a user asks for, as the numbers that a network knows them by."""

import warnings

import torch
from torch import Tensor

from torchbridge.data import batches, tags
from torchbridge.data.batches import Batch
from torchbridge.diffusion.task import Task


def labels_of(task: Task, condition: object) -> Tensor:
    """Return the class of each group's name, or of each whole number.

    Anything else is left for `Task.check` to refuse.
    """
    if task.groups:
        values = tags.values_of(condition)
        is_number = values.dtype.kind in "biuf"
        if not (is_number and task.takes_numbers):
            if values.ndim:
                return tags.places(values, task.groups, "group")
            return torch.tensor(tags.place_of_name(values.item(), task.groups, "group"))
    x = batches.as_tensor(condition, "condition")
    return x if x.is_floating_point() and x.frac().any() else x.long()


def numbered(task: Task, batch: Batch) -> Batch:
    """Read a batch's numbers as names, if that is what the model's groups are called by."""
    if batch.labels is None or task.takes_numbers:
        return batch
    return batch._replace(condition=labels_of(task, batch.labels.cpu()).to(batch.labels.device))


def check_trained(task: Task, labels: Tensor) -> None:
    """Refuse a group that no target was in, and warn of such a class."""
    if labels.is_floating_point():
        return
    asked = labels.unique().tolist()
    trained = range(task.classes) if task.seen is None else set(task.seen)
    for label in (label for label in asked if label not in trained):
        if 0 <= label < len(task.groups):
            raise ValueError(
                f"No target was in the group {task.groups[label]!r}, so the model cannot give one."
            )
        if 0 <= label < task.classes:
            warnings.warn(
                f"The class {label} never occurred in training, so its results mean nothing.",
                stacklevel=2,
            )
            return
