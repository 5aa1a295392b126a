"""The sources and conditions that a user asks about, checked and dealt into bounded chunks."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _devices, _limits
from torchbridge._progress import track
from torchbridge._rows import joined
from torchbridge.data import batches
from torchbridge.data.batches import Batch
from torchbridge.denoising import likelihood
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.diffusion import classes, large
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.task import Shape, Task

# A network is given at most this much at once.
_MOST_ROWS = 4096
_MOST_VALUES = 2**18


class Request(NamedTuple):
    """`batch` has `rows` rows, for targets of this `shape`."""

    batch: Batch
    shape: Shape
    rows: int

    @classmethod
    def of(
        cls, task: Task, target: object, source: object, condition: object, n: int | None
    ) -> "Request":
        """One source or condition, with or without a batch axis, serves every row."""
        if source is None and task.source is not None:
            raise ValueError("This model carries a source to its target, so it needs source=.")
        given = {"target": target, "source": source, "condition": condition}
        parts = {name: _with_rows(task, name, x) for name, x in given.items() if x is not None}
        if task.classes and "condition" in parts:
            classes.check_trained(task, parts["condition"])
        batch = task.check(Batch(**parts))
        rows = _common_rows({name: len(x) for name, x in parts.items()}, n)
        shape = _shape(task, batch)
        _check_size(shape, rows)
        expanded = {name: x.expand(rows, *x.shape[1:]) for name, x in parts.items()}
        return cls(task.unwrapped(Batch(**expanded)), shape, rows)

    @classmethod
    def like(cls, batch: Batch) -> "Request":
        """Ask for new targets in place of a batch's own."""
        return cls(batch, tuple(batch.targets.shape[1:]), batch.rows)

    def resized(self, shape: Shape, rows: int) -> "Request":
        """Ask for targets of another shape, or let a single row serve so many."""
        _check_size(shape, rows)
        parts = (None if x is None else x.expand(rows, *x.shape[1:]) for x in self.batch)
        return Request(Batch(*parts), shape, rows)

    @property
    def chunk_size(self) -> int:
        """The rows in a chunk. A target that needs tiles is alone in one."""
        return max(1, min(_MOST_ROWS, _MOST_VALUES // math.prod(self.shape)))

    def chunks(self) -> Iterator["Request"]:
        size = self.chunk_size
        for first in range(0, self.rows, size):
            rows = min(size, self.rows - first)
            yield Request(self.batch.take(slice(first, first + rows)), self.shape, rows)

    @torch.no_grad()
    def generate(
        self,
        learned: LearnedDenoiser,
        denoiser: Denoiser,
        evaluations: int,
        noise: float,
        generator: Generator | None,
        progress: bool = False,
    ) -> Tensor:
        """Draw the targets in the data's units, on the network's device."""

        tiling = large.tiling_for(learned, self.shape)

        def draw(chunk: Request) -> Tensor:
            if tiling is not None:
                return large.drawn_in_tiles(
                    learned,
                    denoiser,
                    tiling,
                    chunk.batch,
                    self.shape,
                    evaluations,
                    noise,
                    generator,
                )
            given = learned.conditioning(*chunk)
            return given.in_data_units(denoiser.sample(given, evaluations, noise, generator))

        if self.rows:
            chunks = track(list(self.chunks()), "Generating", progress)
            targets = joined(map(draw, chunks), self.rows)
        else:
            targets = learned.conditioning(*self).base
        return _devices.moved(targets.reshape(self.rows, *self.shape), denoiser.like.device)

    def log_density(
        self, learned: LearnedDenoiser, denoiser: Denoiser, steps: int, generator: Generator | None
    ) -> Tensor:
        def of(chunk: Request) -> Tensor:
            given = learned.conditioning(*chunk)
            return likelihood.log_density(denoiser, given, chunk.batch.targets, steps, generator)

        if not self.rows:
            return self.batch.targets.new_empty(0)
        with torch.inference_mode(False), torch.no_grad():
            return joined(map(of, self.chunks()), self.rows).to(self.batch.targets)


def _check_size(shape: Shape, rows: int) -> None:
    _limits.check_values(rows * math.prod(shape) / 2, "The targets", "Ask for fewer at once.")


def _common_rows(sizes: dict[str, int], n: int | None) -> int:
    counts = set(sizes.values()) - {1}
    if n is not None:
        sizes["n"] = _checks.count(n, "n", 0)
        counts.add(sizes["n"])
    if len(counts) > 1:
        found = ", ".join(f"{name} has {size}" for name, size in sizes.items())
        raise ValueError(f"The numbers of rows do not agree: {found}.")
    return max(counts, default=1)


def _with_rows(task: Task, name: str, value: object) -> Tensor:
    own = getattr(task, name)
    if name == "condition" and task.classes:
        x = classes.labels_of(task, value)
    else:
        x = batches.floating(batches.as_tensor(value, name), name)
    if own == (1,) and x.ndim < 2:
        return x.reshape(-1, 1)
    if own == () and x.shape[1:] in ((), (1,)):
        return x.reshape(-1)
    if own is not None and x.ndim == len(own):
        return x[None]
    return x


def _shape(task: Task, batch: Batch) -> Shape:
    """An image's size follows from its source's, or else from its condition's."""
    if batch.target is not None:
        return tuple(batch.target.shape[1:])
    for x, own in ((batch.source, task.source), (batch.condition, task.condition)):
        if x is None or own is None or not task.is_map(own):
            continue
        sizes = zip(x.shape[2:], task.target[1:], own[1:])
        shape = (task.target[0], *(round(side * full / small) for side, full, small in sizes))
        if not task.fits("target", shape):
            raise ValueError(
                f"This model's system was built for targets of shape {task.target}, and no other"
                " size."
            )
        return shape
    return task.target
