"""Reading a batch for `Trainer.predict`, in which the targets may be there or not."""

from collections.abc import Mapping

from torchbridge.data import batches
from torchbridge.data.batches import Batch
from torchbridge.diffusion.request import Request
from torchbridge.diffusion.task import Task

_USE_A_DICT = 'Give dicts that name the "source", "condition" and "target".'


def read_for(task: Task, batch: object) -> Batch:
    """Name a batch's parts by what the model takes, and refuse one that can be read in two ways."""
    lone = "condition" if task.conditional else "target"
    if task.source is not None:
        lone = "source"
    if isinstance(batch, Batch | Mapping):
        return batches.read(batch, "source")
    if not isinstance(batch, list | tuple) or len(batch) != 2:
        return batches.read(batch, lone)
    first = "target" if task.source is None else "source"
    as_in_training = batches.read(batch, first)
    if as_in_training.labels is not None or not task.conditional:
        return as_in_training
    other = ("condition", "target") if task.source is None else ("source", "target")
    readings = {
        f"({', '.join(names)})": batches.read(dict(zip(names, batch)), "source")
        for names in ((first, "condition"), other)
    }
    fitting = [reading for reading in readings.values() if _fits(task, reading)]
    if len(fitting) == 1:
        return fitting[0]
    verdict = "could be either {} or {}" if fitting else "is neither {} nor {}"
    raise ValueError(f"For this model, the batch {verdict.format(*readings)}. {_USE_A_DICT}")


def _fits(task: Task, batch: Batch) -> bool:
    try:
        Request.of(task, *batch, batch.rows)
    except ValueError:
        return False
    return True
