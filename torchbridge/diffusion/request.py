"""The sources and conditions that a user asks about, checked and dealt into chunks of bounded size."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torchbridge import _checks, _limits
from torchbridge.data import batches
from torchbridge.data.batches import Batch
from torchbridge.diffusion.task import Shape, Task

# What a network is given at once.
_MOST_ROWS, _MOST_VALUES = 4096, 2**18


class Request(NamedTuple):
    """`batch` has `rows` rows, for targets of this `shape`."""

    batch: Batch
    shape: Shape
    rows: int

    @classmethod
    def of(cls, task: Task, target: object, source: object, condition: object, n: int | None) -> "Request":
        """One source or condition, with or without a batch axis, serves every row."""
        if source is None and task.source is not None:
            raise ValueError("This model carries a source to its target, so it needs source=.")
        given = {"target": target, "source": source, "condition": condition}
        batch = task.check(Batch(*(x if x is None else _with_rows(task, name, x) for name, x in given.items())))
        sizes = {name: len(x) for name, x in batch._asdict().items() if x is not None}
        sizes |= {} if n is None else {"n": _checks.count(n, "n")}
        if len(counts := {size for name, size in sizes.items() if size != 1 or name == "n"}) > 1:
            raise ValueError(
                f"The numbers of rows do not agree: {', '.join(f'{k} has {v}' for k, v in sizes.items())}."
            )
        rows, shape = max(counts, default=1), _shape(task, batch)
        _limits.check_values(rows * math.prod(shape) / 2, "The targets", "Ask for fewer at once.")
        return cls(Batch(*(x if x is None else x.expand(rows, *x.shape[1:]) for x in batch)), shape, rows)

    def chunks(self) -> Iterator["Request"]:
        size = max(1, min(_MOST_ROWS, _MOST_VALUES // math.prod(self.shape)))
        for first in range(0, self.rows, size):
            yield Request(self.batch.take(slice(first, first + size)), self.shape, min(size, self.rows - first))


def _with_rows(task: Task, name: str, value: object) -> Tensor:
    x, own = batches.as_tensor(value, name), getattr(task, name)
    classes = name == "condition" and task.classes
    x = x if x.is_floating_point() else x.long() if classes else x.float()
    if own == (1,) and x.ndim < 2:
        return x.reshape(-1, 1)
    if own == () and x.shape[1:] in ((), (1,)):
        return x.reshape(-1)
    return x[None] if own is not None and x.ndim == len(own) else x


def _shape(task: Task, batch: Batch) -> Shape:
    """An image's size follows from its source's, or else from its condition's."""
    if batch.target is not None:
        return tuple(batch.target.shape[1:])
    for x, own in ((batch.source, task.source), (batch.condition, task.condition)):
        if x is not None and own is not None and task.is_map(own):
            sides = (round(side * full / small) for side, full, small in zip(x.shape[-2:], task.target[1:], own[1:]))
            if not task.fits("target", shape := (task.target[0], *sides)):
                raise ValueError(
                    f"This model's system was built for targets of shape {task.target}, and no other size."
                )
            return shape
    return task.target
