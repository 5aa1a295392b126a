"""The settings of `DiffusionBridge`, and what the data decides of those that were left open."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torchbridge.data import crops
from torchbridge.denoising.focus import Focus
from torchbridge.diffusion.statistics import DataStatistics
from torchbridge.diffusion.task import Task
from torchbridge.engine.settings import TrainingSettings
from torchbridge.storage.descriptions import Record
from torchbridge.systems.signature import Signature

STEPS = 4000
ROWS = 256
_PASSES = 25
_LEAST_STEPS = 1500
# Whole images from noise go on gaining for longer than anything else.
_STEPS_FOR_LAYOUTS = 6000
_FEW = 32


@dataclass(frozen=True)
class DiffusionSettings(TrainingSettings):
    """Holds the arguments of `DiffusionBridge`. `network` is the size of any `UNet` given."""

    crop: int | None
    classes: int | None
    unconditional: float | None
    averaging: float
    own_network: bool
    network: dict[str, int] | None

    @property
    def ema_decay(self) -> float:
        return self.averaging

    def structural(self) -> Sequence[str]:
        return ("own_network", "network")

    def for_resuming(self) -> Sequence[str]:
        return ("crop",)


class Decided(NamedTuple):
    """Holds the last run's system, its crop, and the share of conditions that it dropped."""

    signature: Signature = ""
    crop: int | None = None
    dropout: float = 0.0

    @classmethod
    def from_record(cls, record: Record) -> "Decided":
        return cls._make(record[name] for name in cls._fields)


def warn_of_unused(settings: DiffusionSettings, found: DataStatistics) -> None:
    """Name each setting that this data gives no effect."""
    task = found.task
    remarks = []
    if settings.classes and not task.conditional:
        remarks.append('classes has no effect, as the data has no "condition".')
    elif settings.classes and not task.classes:
        remarks.append(
            "classes has no effect, as the condition is read as a quantity. Give classes as one"
            " integer for each example, such as condition.long()."
        )
    elif settings.classes and settings.classes < task.classes:
        remarks.append(f"classes={settings.classes} has no effect: the data has {task.classes}.")
    if settings.unconditional and not task.conditional:
        remarks.append('unconditional has no effect, as the data has no "condition".')
    if settings.crop is not None and not found.examples:
        remarks.append(
            "crop has no effect on a DataLoader or a stream, whose batches are taken as they come."
            " Crop in the dataset, or give the Dataset itself."
        )
    for remark in remarks:
        warnings.warn(remark, stacklevel=2)


def crop(settings: DiffusionSettings, found: DataStatistics) -> int | None:
    if settings.crop is not None and not found.task.scalable:
        raise ValueError(
            "crop is for images (N, C, H, W), signals (N, C, L) and volumes (N, C, D, H, W), under"
            " a system whose values all have the same coefficients. A system in a basis couples the"
            " pixels, so it needs whole images."
        )
    if settings.crop is not None or settings.own_network or not found.task.scalable:
        return settings.crop
    usual = crops.SIZES[found.task.axes]
    return usual.side if max(found.sides) > usual.whole_up_to else usual.whole_up_to


def even_focus(task: Task, own_network: bool) -> Focus:
    """Return the focus of a model with few values or a source, and of any before format 4."""
    # Our perceptron can resolve a few values far more finely, which their density needs.
    is_fine = math.prod(task.target) <= _FEW and not (task.of_images or own_network)
    return Focus(blind=0.03 if task.source is None else 0.25, most=300.0 if is_fine else 10.0)


def focus(settings: DiffusionSettings, found: DataStatistics) -> Focus:
    """Crops have no layout to learn. They serve to restore, which takes detail or a good mean."""
    task = found.task
    even = even_focus(task, settings.own_network)
    side = crop(settings, found)
    is_cropped = side is not None and side < max(found.sides)
    if task.source is not None:
        return even._replace(blind=0.5) if is_cropped else even
    if is_cropped:
        return Focus(late=2.5, most=2500.0, power=0.75)
    if math.prod(task.target) <= _FEW:
        return even
    return Focus(early=1.4, most=2500.0, power=0.7, start=1.4 if task.of_images else 1.8)


def sizes(
    settings: DiffusionSettings,
    left_open: dict[str, int],
    found: DataStatistics,
    is_older: bool = False,
) -> dict[str, int]:
    """Decide the settings that were `left_open` with these values, unless they were set since.

    A run that `is_older` than format 4 keeps the steps that it was to take.
    """
    task = found.task
    names = [name for name, value in left_open.items() if value == getattr(settings, name)]
    decided = {"steps": STEPS, "batch_size": ROWS}
    if task.of_images:
        most = crop(settings, found)
        pixels = math.prod(min(side, most or side) for side in found.sides)
        decided["batch_size"] = crops.SIZES[task.axes].batch_size(pixels)
        batch_size = decided["batch_size"] if "batch_size" in names else settings.batch_size
        if focus(settings, found).early > 1 and not is_older:
            decided["steps"] = _STEPS_FOR_LAYOUTS
        if found.examples and task.is_map(task.source):
            each = max(pixels, math.prod(task.target[1:]))
            steps = _PASSES * found.examples * each // (batch_size * pixels)
            decided["steps"] = max(_LEAST_STEPS, min(STEPS, steps))
    return {name: decided[name] for name in names}
