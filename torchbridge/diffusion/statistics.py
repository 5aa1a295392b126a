"""The task and the normaliser that data calls for, from running sums over its first examples."""

import hashlib
import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.data.schema import Schema
from torchbridge.diffusion.axes import AxesRule
from torchbridge.diffusion.task import Task
from torchbridge.linalg.blocks import flat
from torchbridge.systems.frames import Frame, frame_of
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import modal_kernel

# The sums stop after this many values or examples, whichever comes first.
_MOST_VALUES = 2**23
_MOST_ROWS = 20_000
# Classes are looked for so many times further.
_FURTHER = 8
# So many classes for each one that occurs suggest that the labels are something else.
_SPARSE = 100


class DataStatistics(NamedTuple):
    """Holds what was learned of the data before training.

    Attributes:
        task: The examples' shapes.
        units: The tensors of a `Normaliser`.
        sides: The longest of the images seen, along each axis.
        digest: Tells these examples from others.
        examples: The number of examples, or 0 for a stream.
        first: The summary of the first examples, which knows them through augmentation.
    """

    task: Task
    units: dict[str, Tensor]
    sides: tuple[int, ...]
    digest: str
    examples: int = 0
    first: Tensor | None = None


class _Sums:
    """Keeps running moments of each channel of an image, or of each value of anything else."""

    def __init__(self, first: Tensor, by_channel: bool) -> None:
        self.axes = (0, *range(2, first.ndim)) if by_channel else (0,)
        self.origin = first.double().mean(self.axes, keepdim=True)
        self.count = 0
        self.sum = torch.zeros_like(self.origin)
        self.squares = torch.zeros_like(self.origin)

    def add(self, x: Tensor) -> None:
        x = x.double() - self.origin
        self.count += x.numel() // self.origin.numel()
        self.sum += x.sum(self.axes, keepdim=True)
        self.squares += x.square().sum(self.axes, keepdim=True)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean = self.sum / self.count
        return self.origin + mean, (self.squares / self.count - mean.square()).clamp_min(0)


class _Digest:
    """Hashes examples in single precision, and apart from that whatever else tells them apart.

    Checkpoints before format 4 have only the first hash.
    """

    def __init__(self, schema: Schema | None) -> None:
        self.coarse = hashlib.blake2b(digest_size=8)
        self.fine = hashlib.blake2b(digest_size=8)
        self.is_fine = False
        if schema is not None and (schema.groups or schema.periods):
            self.fine.update(repr((schema.groups, [x[:2] for x in schema.periods])).encode())
            self.is_fine = True

    def add(self, batch: Batch) -> None:
        for part in (x.cpu().contiguous() for x in batch if x is not None):
            self.coarse.update(part.float().numpy().data)
            if part.dtype == torch.float64:
                self.fine.update(part.numpy().data)
                self.is_fine = True

    def text(self) -> str:
        return self.coarse.hexdigest() + (f"+{self.fine.hexdigest()}" if self.is_fine else "")


def _summed_parts(task: Task, batch: Batch, frame: Frame) -> dict[str, Tensor]:
    """Return the end, any modes of it, any source, and a condition that is no class."""
    parts = {"end": batch.targets}
    if batch.source is not None:
        parts["source"] = batch.source
        if task.anchored:
            parts["end"] = batch.targets - batch.source
    if not frame.is_plain:
        parts["modes"] = frame.to_modes(parts["end"].flatten(1).double(), 1.0)
    if batch.condition is not None and not task.classes:
        parts["condition"] = batch.condition
    return parts


@torch.no_grad()
def measure(
    system: LinearSystem,
    examples: Iterable[Batch],
    classes: int,
    rule: AxesRule,
    schema: Schema | None = None,
    labels: Tensor | None = None,
) -> DataStatistics:
    """Read one batch at a time.

    Args:
        system: The reference process.
        examples: The batches, of which only the first may be read.
        classes: The least number of classes.
        rule: Says which targets are images.
        schema: That of the `Snapshots` which the examples came from.
        labels: Every example's class, if that is at hand.
    """
    task = None
    sums: dict[str, _Sums] = {}
    digest = _Digest(schema)
    occurring = set() if labels is None else set(labels.unique().tolist())
    knows_classes = True
    values = rows = 0
    sides: tuple[int, ...] = (0, 0, 0)
    for given in examples:
        task = task or Task.of(system, given, schema, rule.axes(system, given, schema))
        if task.classes and given.labels is not None:
            occurring.update(given.labels.unique().tolist())
            task = task._replace(classes=max(task.classes, classes, int(given.labels.max()) + 1))
        if given.targets.dtype == torch.float64:
            task = task._replace(dtype="float64")
        batch = task.check_whole(given)
        if task.of_images:
            batch = crops.aligned(batch)
        batch = Batch(*(x if x is None else x.cpu() for x in batch))
        progress = max(values / _MOST_VALUES, rows / _MOST_ROWS)
        if progress >= (_FURTHER if task.classes else 1):
            knows_classes = labels is not None
            break
        values += batch.targets.numel()
        rows += batch.rows
        sides = tuple(map(max, sides, batch.targets.shape[2:]))
        if progress >= 1:
            continue
        for name, x in _summed_parts(task, batch, frame_of(system)).items():
            if name not in sums:
                sums[name] = _Sums(x, task.is_map(tuple(x.shape[1:])))
            sums[name].add(x)
        digest.add(given if task.periods else batch)
    if task is None:
        raise ValueError("The loader gave no batch.")
    if knows_classes and len(occurring) < task.classes:
        task = task._replace(seen=tuple(sorted(occurring)))
        _check_numbering(task.classes, occurring)
    return DataStatistics(task, _units(system, task, sums), sides, digest.text())


def _check_numbering(classes: int, occurring: set[int]) -> None:
    if max(occurring) > _SPARSE * len(occurring):
        warnings.warn(
            f"Whole-number conditions are classes, but only {len(occurring)} of {classes} occur."
            " Number identifiers from 0, and give a quantity as floats.",
            stacklevel=2,
        )


def _units(system: LinearSystem, task: Task, sums: dict[str, _Sums]) -> dict[str, Tensor]:
    centre, variance = sums.pop("end").moments()
    centre_of_each, variance = (x.expand(1, *task.target).flatten() for x in (centre, variance))
    frame = frame_of(system)
    noise = _noise_of_ends(system, task)
    squared_noise = flat(noise, len(variance) // task.observed).square()
    _warn_of_unequal_spreads(variance, squared_noise, frame)
    varies = bool(variance.any())
    if not frame.is_plain:
        mean, variance = (x[0] for x in sums.pop("modes").moments())
        variance = variance + (mean - frame.to_modes(centre_of_each, 1.0)).square()
    relative = (variance / squared_noise).mean()
    # Targets that never vary still need a unit.
    unit = noise * (relative.sqrt() if varies else 1e-6)
    if varies and not frame.is_plain:
        # A network's errors are in these units. Data rougher than the noise would make those of
        # the slow modes far wider than any mode is.
        widest = variance.reshape(task.observed, -1).amax(1, keepdim=True).sqrt()
        unit = unit.minimum(widest.where(widest > 0, math.inf))
    units = {"centre": centre, "unit": unit}
    for name, own in sums.items():
        centre, variance = own.moments()
        # Many values are like an image's pixels, of which some hardly ever vary.
        if variance.numel() > 100:
            variance = variance.clamp_min(variance.mean() / 4)
        units[f"{name}_centre"] = centre
        units[f"{name}_unit"] = variance.sqrt().where(variance > 0, 1.0)
    return units


def _noise_of_ends(system: LinearSystem, task: Task) -> Tensor:
    """Return the spread that the system gives each value or mode, as blocks `(c, observed, 1)`."""
    kernel = modal_kernel(system)
    factor = kernel.step(kernel.time(0.0), kernel.time(1.0)).factor
    return factor.norm(dim=-1, keepdim=True)[..., : task.observed, :].cpu()


def _warn_of_unequal_spreads(variance: Tensor, squared_noise: Tensor, frame: Frame) -> None:
    """Compare the features, and not the modes, which in any smooth field differ by far more."""
    remedy = "Give the system a sigma for each feature, in proportion to its spread."
    if frame.basis is not None:
        fields = squared_noise.reshape(-1, math.prod(frame.basis.shape))
        squared_noise = fields.mean(1, keepdim=True).expand_as(fields).flatten()
        remedy = "Rescale them."
    relative = variance / squared_noise
    varying = relative[relative > 0]
    if len(varying) and len(relative) <= 100 and varying.max() > 100**2 * varying.min():
        warnings.warn(
            "The targets' features differ in spread by over 100 times, so the narrow ones will be"
            f" learned poorly. {remedy}",
            stacklevel=2,
        )
