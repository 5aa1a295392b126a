"""What a model was trained to do: the shapes of its examples."""

import math
from typing import NamedTuple

import torch

from torchbridge.data.batches import Batch
from torchbridge.networks.parts import Inputs
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem

Shape = tuple[int, ...]


class Task(NamedTuple):
    """Holds the shapes of one example's parts, as first seen. A target of three axes is an image.

    Attributes:
        classes: The number of classes, or 0 if the condition is of another kind.
        zoom: An image's size over its source's.
        observed: How many of the system's components a target gives.
        scalable: Whether images may have any size.
        dtype: The name of the results' dtype.
    """

    target: Shape
    source: Shape | None
    condition: Shape | None
    classes: int
    zoom: tuple[float, ...]
    observed: int
    scalable: bool
    dtype: str

    @classmethod
    def of(cls, system: LinearSystem, batch: Batch) -> "Task":
        """Take the task from a first batch. It has at most one class so far."""
        target = tuple(batch.targets.shape[1:])
        source, condition = (x if x is None else tuple(x.shape[1:]) for x in batch[1:])
        by_value = _serves_each_value(system, target)
        zoom = (1.0, 1.0)
        if source and len(source) == len(target) == 3:
            zoom = (target[1] / source[1], target[2] / source[2])
        return cls(
            target,
            source,
            condition,
            classes=int(batch.labels is not None),
            zoom=zoom,
            observed=1 if by_value else math.prod(target) // system.copies,
            scalable=by_value and len(target) == 3,
            dtype="float64" if batch.targets.dtype == torch.float64 else "float32",
        )

    @classmethod
    def from_record(cls, record: Record) -> "Task":
        values = map(record.__getitem__, cls._fields)
        return cls._make(tuple(x) if isinstance(x, list) else x for x in values)

    @property
    def of_images(self) -> bool:
        return len(self.target) == 3

    def is_map(self, shape: Shape | None) -> bool:
        """Whether a part of this shape is an image that goes beside the target's pixels."""
        return self.of_images and shape is not None and len(shape) == 3

    @property
    def anchored(self) -> bool:
        """Whether paths start at the source. Without one like the target, they start from noise."""
        if self.source is not None and self.is_map(self.source):
            return self.source[0] == self.target[0]
        return self.source == self.target

    @property
    def conditional(self) -> bool:
        return self.condition is not None

    @property
    def inputs(self) -> Inputs:
        shapes = [self.source] if self.classes else [self.source, self.condition]
        given = [shape for shape in shapes if shape is not None]
        maps = sum(shape[0] for shape in given if self.is_map(shape))
        features = sum(math.prod(shape) for shape in given if not self.is_map(shape))
        channels = self.target[0] if self.of_images else math.prod(self.target)
        return Inputs(channels, maps, features, self.classes)

    def fits(self, name: str, shape: Shape | None) -> bool:
        """Whether one example's part may have this shape."""
        own = getattr(self, name)
        any_size = self.is_map(own) and (self.scalable or name != "target")
        if any_size and shape is not None and self.is_map(shape):
            return own[0] == shape[0]
        return own == shape

    def is_like(self, other: "Task") -> bool:
        """Whether a network for this task also serves the other."""
        same_shapes = all(self.fits(name, getattr(other, name)) for name in Batch._fields)
        same_kind = bool(self.classes) == bool(other.classes)
        return same_shapes and same_kind and self.classes >= other.classes

    def _takes(self, name: str) -> str:
        own = getattr(self, name)
        if own is None:
            return f"takes no {name}"
        sizes = f"(N, {', '.join(map(str, own))})" if own else "(N,)"
        any_size = ", at any size" if self.is_map(own) and self.scalable else ""
        return f"takes a {name} of shape {sizes}{any_size}"

    def check(self, batch: Batch) -> Batch:
        """Refuse parts that are not what the model takes. Any may be missing."""
        for name, x in batch._asdict().items():
            if x is not None and not self.fits(name, tuple(x.shape[1:])):
                raise ValueError(
                    f"This model {self._takes(name)}, but got one of shape {tuple(x.shape)}."
                )
        if self.classes and batch.condition is not None:
            labels = batch.labels
            if labels is None or not 0 <= labels.min() <= labels.max() < self.classes:
                raise ValueError(
                    f"The condition must be whole-number classes from 0 to {self.classes - 1}. If"
                    " the data has more than its first examples show, give DiffusionBridge classes=."
                )
        return batch

    def check_whole(self, batch: Batch) -> Batch:
        """Also refuse a batch that lacks a part."""
        for name in Batch._fields:
            if getattr(self, name) is not None and getattr(batch, name) is None:
                raise ValueError(
                    f"This model was built for examples with a {name}, but a batch has none."
                )
        return self.check(batch)


def _serves_each_value(system: LinearSystem, target: Shape) -> bool:
    """Whether each value is a copy of the system, so that there may be any number of them."""
    kernel = system.current_flow()
    size = math.prod(target)
    step = kernel.step(kernel.time(0.0), kernel.time(1.0))
    copies_are_alike = all(part is None or part.shape[-3] == 1 for part in step)
    built_for_it = not size % kernel.copies and size // kernel.copies <= kernel.size
    for_one_value = kernel.copies == 1 and kernel.inputs == 1 and not built_for_it
    by_value = copies_are_alike and (size == kernel.copies or len(target) == 3 or for_one_value)
    if not by_value and not built_for_it:
        raise ValueError(
            f"The targets have the shape {target}, which does not fit the system. Build it with"
            f" dim={target}."
        )
    return by_value
