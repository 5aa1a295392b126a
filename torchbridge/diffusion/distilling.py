"""A network that goes straight to where its teacher's probability flow ends, from a few stages on the way.

Every few steps the teacher carries one batch from noise to its ends, and the student trains on the latest such paths.
Its network is told the stage and the guidance through its time, so that any network can be a student.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.data.batches import Batch
from torchbridge.denoising import sampler
from torchbridge.denoising.sampler import Move, Predict
from torchbridge.denoising.schedule import Levels
from torchbridge.diffusion.learned import Given, Predictor
from torchbridge.diffusion.task import Task, Units
from torchbridge.engine.run import Supply
from torchbridge.linalg.pinning import Pinned
from torchbridge.storage.descriptions import Record

# The levels that a student can start from, and the share of its examples at each.
_STAGES, _SHARES = (0.0, 0.25, 0.45, 0.65), (0.55, 0.25, 0.1, 0.1)
# A network ignores its input at the time 0, so the first stage has a later one.
_FIRST_TIME, _GUIDED_TIME = 0.12, 0.16
MOST_GUIDANCE = 4.0
# The teacher's evaluations for each step of the student, and the values of its paths that are kept.
_EFFORT, _MOST_KEPT = 2, 2**24


def _grid(teacher: Predictor, like: Tensor) -> Tensor:
    """Narrow Gaussian modes need more steps than images, or the flow would narrow them further."""
    gaussian = teacher.errors.gaussian()
    return sampler.spacing(12 + 2 * round(10 * (gaussian or 0)), gaussian, like)


def stages_of(teacher: Predictor) -> list[float]:
    grid = _grid(teacher, torch.zeros((), dtype=torch.float64))
    return [float(grid[(grid - stage).abs().argmin()]) for stage in _STAGES]


class Lessons(Supply):
    """The `teacher`'s latest paths: their states at the stages and the end, their guidance, and what was given."""

    def __init__(self, teacher: Predictor) -> None:
        self.teacher, self.batches = teacher, list[list[Tensor | None]]()

    def record(self) -> Record:
        return {"pools": self.batches}

    @torch.no_grad()
    def paths(
        self, given: Given, stages: Sequence[float], dropout: float, generator: Generator | None
    ) -> list[Tensor | None]:
        teacher, (count, size) = self.teacher, given.base.shape
        like, grid = teacher.like.to(teacher.working_dtype), _grid(teacher, given.levels.grid)
        guidance, (drop, strength) = like.new_ones(count, 1), _random.uniform((2, count), like.device, generator)
        predict = teacher.expecting(given)
        if dropout:
            # Half of the paths are guided, evenly in the inverse of the guidance.
            guidance = 1 / (1 - (2 * strength - 1).clamp_min(0) * (1 - 1 / MOST_GUIDANCE) * (drop >= dropout))[
                :, None
            ].to(like)
            given = teacher.without_condition(given, drop < dropout)
            predict = teacher.expecting(given, guidance)
        start = _random.normal((count, size), like, generator)
        states = [start, *sampler.walk(predict, start, given.levels.moves(grid, 0.0, size), generator)]
        kept = [states[int((grid - stage).abs().argmin())] for stage in (*stages, 1.0)]
        return [torch.stack(kept, 1), guidance, given.source, given.condition]

    def draw_for(
        self, given: Given, stages: Sequence[float], dropout: float, step: int, generator: Generator | None
    ) -> list[Tensor | None]:
        """As many paths as `given` has rows. Paths for `given` itself join the others when it is the teacher's turn."""
        turn = max(1, (len(_grid(self.teacher, given.levels.grid)) - 1) * (2 if dropout else 1) // _EFFORT)
        alike = [
            old
            for old in self.batches
            if cast(Tensor, old[0]).shape[2] == given.base.shape[1] and _shapes(old[2:]) == _shapes(given[2:4])
        ]
        if not alike or not step % turn:
            alike.append(new := self.paths(given, stages, dropout, generator))
            most = max(turn, _MOST_KEPT // sum(x.numel() for x in new if x is not None))
            self.batches = [*self.batches, new][-most:]
        count = len(given.base)
        # A few rows of each of several batches cost less to gather than one row of each of many.
        chosen = [alike[k] for k in torch.randint(len(alike), (min(count, 16),), generator=generator).tolist()]
        rows = [
            torch.randint(len(cast(Tensor, old[0])), part.shape, generator=generator)
            for old, part in zip(chosen, torch.arange(count).tensor_split(len(chosen)))
        ]
        return [
            None if parts[0] is None else torch.cat([cast(Tensor, x)[mine] for x, mine in zip(parts, rows)])
            for parts in zip(*chosen)
        ]


def _shapes(parts: Sequence[Tensor | None]) -> list[torch.Size | None]:
    return [None if x is None else x.shape[1:] for x in parts]


class Student(Predictor):
    def __init__(self, network: nn.Module, task: Task, units: Units, stages: Sequence[float]) -> None:
        super().__init__(network, task, units)
        self.stages = list(stages)

    def _end(self, network: nn.Module, stage: Tensor, s: Tensor, given: Given, guidance: Tensor | float) -> Tensor:
        return self.guess(network, stage.clamp_min(_FIRST_TIME) + _GUIDED_TIME * (1 - 1 / guidance), s, given)

    def expecting(self, given: Given, guidance: Tensor | float = 1.0) -> Predict:
        if not 1 <= guidance <= MOST_GUIDANCE:
            raise ValueError(f"A distilled model takes guidance from 1 to {MOST_GUIDANCE:g}, not {guidance}.")
        return lambda stage, s: self._end(self.average.eval(), stage, s, given, guidance)

    def moves(self, given: Given, evaluations: int, noise: float, guidance: float) -> Iterator[Move]:
        """Each further evaluation starts from the last end with fresh noise, so without noise there is only one.

        A guided flow does not pass through such states, so it only polishes its end, from the last stage.
        """
        used = self.stages if guidance == 1 else [self.stages[0], self.stages[-1]]
        stages = given.levels.grid.new_tensor([*used[: evaluations if noise else 1], 1.0])
        for k, (signal, spread) in enumerate(zip(*given.levels.at(stages[1:]))):
            yield Move(stages[k], Pinned(0 * signal, signal, None, spread), noisy=k + 2 < len(stages))

    def lesson_loss(
        self, lessons: Lessons | None, batch: Batch, levels: Levels, dropout: float, steps: int | None
    ) -> Tensor:
        """The mean length of the errors, which blurs less than their mean square where the flow's paths part."""
        generator = torch.default_generator
        if lessons is None:
            raise ValueError("A distilled model has a loss only beside its teacher; call distil on that again.")
        with without_autocast():
            given = self.given(batch, tuple(cast(Tensor, batch.target).shape[1:]), batch.rows, levels)
        if steps is None:
            paths, guidance, source, condition = lessons.paths(given, self.stages, 0.0, generator)
        else:
            paths, guidance, source, condition = lessons.draw_for(given, self.stages, dropout, steps, generator)
        assert paths is not None and guidance is not None
        which = torch.multinomial(torch.tensor(_SHARES), len(paths), True, generator=generator).to(paths.device)
        s, stage = paths[torch.arange(len(paths)), which], paths.new_tensor(self.stages)[which]
        network = self.average.eval() if steps is None else self.network
        given = given._replace(source=source, condition=condition)
        squares = (self._end(network, stage, s, given, guidance[:, 0]) - paths[:, -1]).square()
        return (squares.mean(1) + 1e-3).sqrt().mean()
