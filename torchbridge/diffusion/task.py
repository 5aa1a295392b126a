"""What a model was trained to do: the shapes of its examples, and their units, from running sums."""

import hashlib
import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.linalg.blocks import flat
from torchbridge.networks.parts import Inputs
from torchbridge.storage.descriptions import Record
from torchbridge.systems.linear import LinearSystem

Shape = tuple[int, ...]

# The survey stops after this many values or examples, whichever comes first. It looks further for classes.
_MOST_VALUES, _MOST_ROWS, _FURTHER = 2**23, 20_000, 8


class Task(NamedTuple):
    """The shapes of one example's parts, as first seen. A target of three axes is an image, of any size if `scalable`.

    `zoom` is its size over its source's. `observed` is how many of the system's components a target gives.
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
    def from_record(cls, record: Record) -> "Task":
        return cls._make(tuple(x) if isinstance(x, list) else x for x in map(record.__getitem__, cls._fields))

    @property
    def of_images(self) -> bool:
        return len(self.target) == 3

    def is_map(self, shape: Shape | None) -> bool:
        """Whether a part of this shape is an image that goes beside the target's pixels."""
        return self.of_images and shape is not None and len(shape) == 3

    @property
    def anchored(self) -> bool:
        """Whether paths start at the source. If that is unlike the target, or there is none, they start from noise."""
        if self.is_map(self.source):
            return cast(Shape, self.source)[0] == self.target[0]
        return self.source == self.target

    @property
    def conditional(self) -> bool:
        return self.condition is not None

    @property
    def inputs(self) -> Inputs:
        given = [shape for shape in (self.source, None if self.classes else self.condition) if shape is not None]
        maps = sum(shape[0] for shape in given if self.is_map(shape))
        features = sum(math.prod(shape) for shape in given if not self.is_map(shape))
        return Inputs(self.target[0] if self.of_images else math.prod(self.target), maps, features, self.classes)

    def fits(self, name: str, shape: Shape | None) -> bool:
        """Whether one example's part may have this shape."""
        own = getattr(self, name)
        free = self.is_map(own) and self.is_map(shape) and (self.scalable or name != "target")
        return own == shape or (free and own[0] == cast(Shape, shape)[0])

    def is_like(self, other: "Task") -> bool:
        same = all(self.fits(name, getattr(other, name)) for name in Batch._fields)
        return same and bool(self.classes) == bool(other.classes) and self.classes >= other.classes

    def check(self, batch: Batch) -> Batch:
        """Refuse parts that are not what the model takes. Any may be missing."""
        for name, x in batch._asdict().items():
            if x is not None and not self.fits(name, tuple(x.shape[1:])):
                own = getattr(self, name)
                takes = (
                    f"takes no {name}" if own is None else f"takes a {name} of shape (N, {', '.join(map(str, own))})"
                )
                free = ", at any size" * (self.is_map(own) and self.scalable)
                raise ValueError(
                    f"This model {takes}{free}, but got one of shape {tuple(x.shape)}.".replace(", )", ",)")
                )
        labels = batch.condition
        if (
            labels is not None
            and self.classes
            and (labels.is_floating_point() or not 0 <= labels.min() <= labels.max() < self.classes)
        ):
            raise ValueError(
                f"The condition must be whole-number classes from 0 to {self.classes - 1}. If the data has more than"
                " its first examples show, give DiffusionBridge classes=."
            )
        return batch


class _Sums:
    """Running moments of each channel of an image, or of each value of anything else."""

    def __init__(self, first: Tensor, by_channel: bool) -> None:
        self.axes = (0, 2, 3) if by_channel else (0,)
        self.origin = first.double().mean(self.axes, keepdim=True)
        self.count, self.sum, self.squares = 0, 0 * self.origin, 0 * self.origin

    def add(self, x: Tensor) -> None:
        x = x.double() - self.origin
        self.count += x.numel() // self.origin.numel()
        self.sum += x.sum(self.axes, keepdim=True)
        self.squares += x.square().sum(self.axes, keepdim=True)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.sum / self.count
        return self.origin + mean, (self.squares / self.count - mean.square()).clamp_min(0)


class Units(nn.Module):
    """A target is its start, if it is anchored, plus `centre`, plus `unit` times what the network predicts.

    `unit` is blocks `(c, observed, 1)`: one spread for all values, in proportion to the system's own noise on each.
    """

    centre: Tensor
    unit: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name, x in tensors.items():
            self.register_buffer(name, x)

    def standardised(self, name: str, x: Tensor, like: Tensor) -> Tensor:
        """A source or a condition as the network takes it."""
        x = x.to(self.centre.device, torch.promote_types(x.dtype, torch.float32))
        return ((x - self.get_buffer(f"{name}_centre").to(x)) / self.get_buffer(f"{name}_unit").to(x)).to(like)

    def spread(self, size: int) -> Tensor:
        """The unit of flat targets of this size."""
        return self.unit.reshape(()) if self.unit.numel() == 1 else flat(self.unit, size // self.unit.shape[-2])


class Survey(NamedTuple):
    """`side` is the largest of the images seen, and `digest` tells these examples from others."""

    task: Task
    units: dict[str, Tensor]
    side: int
    digest: str


@torch.no_grad()
def survey(system: LinearSystem, examples: Iterable[Batch], classes: int) -> Survey:
    """From the first examples, one batch at a time. `classes` is the least number of them."""
    task, sums, digest = None, dict[str, _Sums](), hashlib.blake2b(digest_size=8)
    values = rows = side = 0
    for batch in examples:
        task = task or _task_of(system, batch)
        if task.classes and batch.condition is not None:
            task = task._replace(classes=max(task.classes, classes, int(batch.condition.max()) + 1))
        target, source, condition = (x if x is None else x.cpu() for x in crops.aligned(whole(task, batch)))
        assert target is not None
        if (seen := max(values / _MOST_VALUES, rows / _MOST_ROWS)) >= (_FURTHER if task.classes else 1):
            break
        values, rows, side = values + target.numel(), rows + len(target), max(side, *target.shape[-2:])
        if seen < 1:
            parts = {
                "": target - source if task.anchored and source is not None else target,
                "source_": source,
                "condition_": None if task.classes else condition,
            }
            for name, x in parts.items():
                if x is not None:
                    sums[name] = sums.get(name) or _Sums(x, task.is_map(tuple(x.shape[1:])))
                    sums[name].add(x)
            for x in [x for x in (target, source, condition) if x is not None]:
                digest.update(x.float().contiguous().numpy().data)
    if task is None:
        raise ValueError("The loader gave no batch.")
    centre, variance = sums.pop("").moments()
    units = {"centre": centre, "unit": _unit(system, task, variance)}
    for name, own in sums.items():
        centre, variance = own.moments()
        # Many values are like an image's pixels, of which some hardly ever vary.
        variance = variance.clamp_min(variance.mean() / 4) if variance.numel() > 100 else variance
        units |= {f"{name}centre": centre, f"{name}unit": variance.sqrt().where(variance > 0, 1.0)}
    return Survey(task, units, side, digest.hexdigest())


def whole(task: Task, batch: Batch) -> Batch:
    """A checked batch that has every part."""
    for name in [name for name in Batch._fields if getattr(task, name) is not None and getattr(batch, name) is None]:
        raise ValueError(f"This model was built for examples with a {name}, but a batch has none.")
    return task.check(batch)


def _task_of(system: LinearSystem, batch: Batch) -> Task:
    target, source, condition = (x if x is None else tuple(x.shape[1:]) for x in batch)
    assert target is not None and batch.target is not None
    flow, size = system.current_flow(), math.prod(target)
    shared = flow.step(flow.time(0.0), flow.time(1.0))
    shared_blocks = all(part is None or part.shape[-3] == 1 for part in shared)
    built_for_it = not size % flow.copies and size // flow.copies <= flow.size
    # A system for single values serves any number of them.
    by_value = shared_blocks and (
        size == flow.copies or len(target) == 3 or (flow.copies == 1 and flow.inputs == 1 and not built_for_it)
    )
    if not by_value and not built_for_it:
        raise ValueError(
            f"The targets have the shape {target}, which does not fit the system. Build it with dim={target}."
        )
    zoom = (target[1] / source[1], target[2] / source[2]) if source and len(source) == len(target) == 3 else (1.0, 1.0)
    classes = int(batch.condition is not None and not batch.condition.is_floating_point())
    dtype = "float64" if batch.target.dtype == torch.float64 else "float32"
    observed = 1 if by_value else size // flow.copies
    return Task(target, source, condition, classes, zoom, observed, by_value and len(target) == 3, dtype)


def _unit(system: LinearSystem, task: Task, variance: Tensor) -> Tensor:
    flow = system.current_flow()
    noise = flow.step(flow.time(0.0), flow.time(1.0)).factor.norm(dim=-1, keepdim=True)[..., : task.observed, :].cpu()
    relative = (
        variance.expand(1, *task.target).flatten() / flat(noise, math.prod(task.target) // task.observed).square()
    )
    varying = relative[relative > 0]
    if 1 < len(relative) <= 100 and len(varying) and varying.max() > 100**2 * varying.min():
        warnings.warn(
            "The targets' features differ in spread by over 100 times, so the narrow ones will be learned poorly."
            " Give the system a sigma for each feature, in proportion to its spread.",
            stacklevel=2,
        )
    # Targets that never vary still need a unit.
    return noise * (relative.mean().sqrt() if len(varying) else 1e-6)
