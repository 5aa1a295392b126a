"""What a model was trained to do: the shapes of its examples."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbridge.data import circles
from torchbridge.data.batches import Batch
from torchbridge.data.schema import Schema
from torchbridge.diffusion.serving import Shape, check_fields, serves_each_value
from torchbridge.networks.parts import Inputs
from torchbridge.readers.number_text import to_number
from torchbridge.storage.descriptions import Record
from torchbridge.systems.in_basis import InBasis
from torchbridge.systems.linear import LinearSystem

# Rounded sides can make one zoom differ by this share between examples.
_SAME_ZOOM = 0.1


class Task(NamedTuple):
    """Holds the shapes of one example's parts, as first seen.

    Attributes:
        classes: The number of classes, or 0 if the condition is of another kind.
        zoom: An image's size over its source's.
        observed: How many of the system's components a target gives.
        scalable: Whether images may have any size.
        dtype: The name of the results' dtype.
        groups: The name of each class, if they were the groups of `Snapshots`.
        periods: The column, the period and the lowest value of each feature that wraps.
        columns: The names of flat features, if they were those of `Snapshots`.
        seen: The classes that occurred in training, if some are known not to have.
        axes: 1 for signals, 2 for images and 3 for volumes, which all count as images; else 0.
    """

    target: Shape
    source: Shape | None
    condition: Shape | None
    classes: int
    zoom: tuple[float, ...]
    observed: int
    scalable: bool
    dtype: str
    groups: tuple[Hashable, ...] = ()
    periods: tuple[tuple[int, float, float], ...] = ()
    seen: tuple[int, ...] | None = None
    columns: tuple[str, ...] = ()
    axes: int = 0

    @classmethod
    def of(
        cls, system: LinearSystem, batch: Batch, schema: Schema | None = None, axes: int = 0
    ) -> "Task":
        """Take the task from a first batch of images with so many `axes`, or of anything else.

        It has at most one class so far.
        """
        target = tuple(batch.targets.shape[1:])
        source, condition = (x if x is None else tuple(x.shape[1:]) for x in batch[1:])
        periods = () if schema is None else schema.periods
        if isinstance(system, InBasis):
            check_fields(system, target, bool(periods))
            by_value = False
        else:
            by_value = serves_each_value(system, target, axes)
        if periods and axes:
            raise ValueError("DiffusionBridge takes no periods for images; flatten the points.")
        zoom = (1.0,) * (axes or 2)
        if axes and source and len(source) == len(target):
            zoom = tuple(full / small for full, small in zip(target[1:], source[1:]))
        return cls(
            target,
            source,
            condition,
            classes=int(batch.labels is not None),
            zoom=zoom,
            observed=1 if by_value else math.prod(target) // system.copies,
            scalable=by_value and axes > 0,
            dtype="float64" if batch.targets.dtype == torch.float64 else "float32",
            groups=() if schema is None else schema.groups,
            periods=tuple((column, period, low) for column, period, low in periods),
            columns=() if schema is None or schema.shape else schema.columns,
            axes=axes,
        )

    @classmethod
    def from_record(cls, record: Record) -> "Task":
        """Older files lack the fields that have defaults, and knew no signals or volumes."""
        record = {"axes": 2 if len(record["target"]) == 3 else 0} | record
        return cls(**{name: _as_tuples(record[name]) for name in cls._fields if name in record})

    @property
    def of_images(self) -> bool:
        return self.axes > 0

    def is_map(self, shape: Shape | None) -> bool:
        """Whether a part of this shape is an image that goes beside the target's pixels."""
        return self.of_images and shape is not None and len(shape) == len(self.target)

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
    def takes_numbers(self) -> bool:
        """Whether a class may be given by its number, as that is no other group's name."""
        if self.groups == tuple(range(len(self.groups))):
            return True
        return all(to_number(str(name), ".") is None for name in self.groups)

    @property
    def inputs(self) -> Inputs:
        shapes = [self.source] if self.classes else [self.source, self.condition]
        given = [shape for shape in shapes if shape is not None]
        maps = sum(shape[0] for shape in given if self.is_map(shape))
        features = sum(math.prod(shape) for shape in given if not self.is_map(shape))
        channels = self.target[0] if self.of_images else math.prod(self.target)
        return Inputs(channels, maps, features, self.classes, self.axes)

    def fits(self, name: str, shape: Shape | None) -> bool:
        """Whether one example's part may have this shape."""
        own = getattr(self, name)
        any_size = self.is_map(own) and (self.scalable or name != "target")
        if any_size and shape is not None and self.is_map(shape):
            return own[0] == shape[0]
        return own == shape

    def has_other_order(self, columns: tuple[str, ...]) -> bool:
        """Whether these are the task's own features, but in another order."""
        return columns != self.columns and sorted(columns) == sorted(self.columns)

    def is_like(self, other: "Task") -> bool:
        """Whether a network for this task also serves the other."""
        same_shapes = all(self.fits(name, getattr(other, name)) for name in Batch._fields)
        same_kind = bool(self.classes) == bool(other.classes) and self.axes == other.axes
        same_groups = self.takes_numbers
        if other.groups:
            same_groups = self.groups[: len(other.groups)] == other.groups
            if not self.groups:
                same_groups = self.classes == len(other.groups)
        ours, theirs = ({circle[:2] for circle in task.periods} for task in (self, other))
        same_meaning = same_kind and same_groups and (not theirs or ours == theirs)
        if self.has_other_order(other.columns):
            return False
        return same_shapes and same_meaning and self.classes >= other.classes

    def check_serves(self, other: "Task") -> None:
        """Refuse, by name, the first part of the other task that has a shape unlike this one's."""
        for name in Batch._fields:
            shape = getattr(other, name)
            if not self.fits(name, shape):
                found = "none" if shape is None else f"one of shape {shape} in each example"
                raise ValueError(f"This model {self._takes(name)}, but the data has {found}.")
        if any(abs(math.log(a / b)) > _SAME_ZOOM for a, b in zip(self.zoom, other.zoom)):
            raise ValueError(
                f"This model has the zoom {self.zoom} from a source to its target, but the data"
                f" has {other.zoom}."
            )

    def after(self, other: "Task") -> "Task":
        """Return the task of a network that has also trained on the other, which is like it."""
        seen = None
        if self.seen is not None:
            theirs = range(other.classes) if other.seen is None else other.seen
            seen = tuple(sorted({*self.seen, *theirs}))
        dtype = "float64" if "float64" in (self.dtype, other.dtype) else self.dtype
        return self._replace(seen=seen, dtype=dtype, groups=self.groups or other.groups)

    def narrowed(self, other: "Task") -> "Task":
        """Return the task of a student that meets only the classes of the other."""
        ours = range(self.classes) if self.seen is None else self.seen
        theirs = range(other.classes) if other.seen is None else other.seen
        seen = tuple(sorted({*ours} & {*theirs}))
        return self._replace(seen=None if len(seen) == self.classes else seen)

    def wrapped(self, x: Tensor, near: Tensor | None = None) -> Tensor:
        """Bring periodic features into their ranges, or within half a period of those `near`."""
        if not self.periods:
            return x
        own = [circles.Circle(*circle) for circle in self.periods]
        middles = None
        if near is not None:
            middles = near.flatten(1)[:, [circle.column for circle in own]]
        return circles.wrapped(x.flatten(1), own, middles).reshape(x.shape)

    def unwrapped(self, batch: Batch) -> Batch:
        """Lay each target beside its source, so that a path takes the short way round."""
        if not self.periods or batch.source is None:
            return batch
        source = self.wrapped(batch.source)
        target = None if batch.target is None else self.wrapped(batch.target, source)
        return batch._replace(target=target, source=source)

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
        if self.classes and batch.condition is not None and len(batch.condition):
            labels = batch.labels
            rule = f"The condition must be whole-number classes from 0 to {self.classes - 1}"
            if labels is None:
                raise ValueError(f"{rule}, but it is floating.")
            if labels.min() < 0:
                raise ValueError(
                    f"{rule}, but it has {int(labels.min())}. Number classes from 0, and give a"
                    " quantity as floats."
                )
            if labels.max() >= self.classes:
                raise ValueError(
                    f"{rule}, but it has {int(labels.max())}. If the data has more than its first"
                    " examples show, give DiffusionBridge classes=."
                )
        return batch

    def check_whole(self, batch: Batch) -> Batch:
        """Also refuse a batch that lacks a part, and return it as the network learns it."""
        for name in Batch._fields:
            if getattr(self, name) is not None and getattr(batch, name) is None:
                raise ValueError(
                    f"This model was built for examples with a {name}, but a batch has none."
                )
        return self.unwrapped(self.check(batch))


def _as_tuples(value: object) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list | tuple) else value
