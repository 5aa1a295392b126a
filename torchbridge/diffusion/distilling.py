"""What a student learns: where its teacher's probability flow ends.

Every few steps the teacher carries one batch from noise to its ends, and the student trains on a
buffer of the latest such trajectories.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._autocast import without_autocast
from torchbridge.denoising import gaussian_steps, sampler
from torchbridge.denoising.angles import Ruler
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.distilled import MOST_GUIDANCE
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.objective import Denoising
from torchbridge.engine.objective import Broadcast, Gather
from torchbridge.engine.seeds import Seeds
from torchbridge.storage.descriptions import Record

# The levels that a student can start from, and the share of its examples at each.
_STAGES = (0.0, 0.25, 0.45, 0.65)
_SHARES = (0.55, 0.25, 0.1, 0.1)
# The teacher's evaluations for each step of the student.
_EFFORT = 2
# The most values in the buffer.
_MOST_KEPT = 2**24
# A few rows of each of several batches cost less to gather than one row of each of many.
_MOST_GATHERED = 16
# Where values lose their noise at different times, a teacher's step turns none by more than this.
_TEACHER_TURN = 0.08


def _teacher_levels(teacher: LearnedDenoiser, like: Tensor) -> Tensor:
    """Narrow Gaussian modes need more steps than images, or the flow would narrow them further."""
    gaussian = teacher.errors.gaussian()
    count = 12 + 2 * round(10 * (gaussian or 0))
    return sampler.spacing(count, gaussian, like) ** teacher.focus.start


def _nearest(levels: Tensor, level: float) -> int:
    return int((levels - level).abs().argmin())


def student_of(teacher: LearnedDenoiser) -> LearnedDenoiser:
    """Return a student that starts as the teacher's moving average.

    It takes over the teacher's other network, which only training needed.
    """
    network = teacher.network
    teacher.network = nn.Identity()
    network.load_state_dict(teacher.average.state_dict())
    levels = _teacher_levels(teacher, torch.zeros((), dtype=torch.float64))
    stages = [float(levels[_nearest(levels, stage)]) for stage in _STAGES]
    return LearnedDenoiser(network, teacher.task, teacher.units, stages)


class Trajectories(NamedTuple):
    """Holds the teacher's `states` at the stages and at the end, and what it was given."""

    states: Tensor
    guidance: Tensor
    source: Tensor | None
    condition: Tensor | None

    def suit(self, given: Conditioning) -> bool:
        """Whether these have the shapes of the given rows."""
        pairs = ((self.source, given.source), (self.condition, given.condition))
        same_inputs = all(_shape(ours) == _shape(theirs) for ours, theirs in pairs)
        return same_inputs and self.states.shape[2] == given.base.shape[1]


def _shape(x: Tensor | None) -> torch.Size | None:
    return None if x is None else x.shape[1:]


def _gathered(buffer: list[Trajectories], count: int, generator: Generator) -> Trajectories:
    """Draw so many rows."""
    picks = torch.randint(len(buffer), (min(count, _MOST_GATHERED),), generator=generator)
    chosen = [buffer[k] for k in picks.tolist()]
    shares = torch.arange(count).tensor_split(len(chosen))
    rows = [
        torch.randint(len(old.states), share.shape, generator=generator)
        for old, share in zip(chosen, shares)
    ]
    return Trajectories._make(
        None if parts[0] is None else torch.cat([x[mine] for x, mine in zip(parts, rows)])
        for parts in zip(*chosen)
    )


class Distilling(Denoising):
    """Regresses a student on its teacher's ends. Of the data it uses only what is given."""

    pretrained = True

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.buffer: list[Trajectories] = []
        # The first rank has copies of the others' buffers, so it can write a checkpoint alone.
        self._others: list[list[list[Tensor | None]]] = []
        self._shared: list[Trajectories] = []

    @property
    def teacher(self) -> LearnedDenoiser:
        if not self.model.teacher:
            raise ValueError(
                "A distilled model trains only beside its teacher; call distil on that again."
            )
        return self.model.teacher[0]

    @cached_property
    def _evaluations(self) -> int:
        """The teacher's evaluations in a trajectory. Finding them waits for the device."""
        return len(_teacher_levels(self.teacher, self.teacher.units.unit)) - 1

    def read(self, data: object, broadcast: Broadcast) -> str:
        digest = super().read(data, broadcast)
        self.teacher.average.to(self.learned.like.dtype)
        return digest

    @torch.no_grad()
    def _trajectories(self, given: Conditioning, dropout: float) -> Trajectories:
        count, size = given.base.shape
        denoiser = self.teacher.denoiser(self.model.system)
        like = denoiser.like
        guidance = like.new_ones(count)
        drop, strength = _random.uniform((2, count), denoiser.schedule.like.device, None)
        if dropout:
            # Half of the trajectories are guided, evenly in the inverse of the guidance.
            share = (2 * strength - 1).clamp_min(0) * (1 - 1 / MOST_GUIDANCE) * (drop >= dropout)
            guidance = 1 / (1 - share).to(like)
            given = given.without_condition(drop < dropout)
            denoiser = self.teacher.denoiser(self.model.system, guidance)
        schedule = denoiser.schedule
        if schedule.is_isotropic:
            levels = _teacher_levels(self.teacher, schedule.like)
            steps = sampler.steps_through(schedule, levels, 0.0, size)
        else:
            stages = schedule.like.new_tensor(self.learned.stages)
            levels = torch.cat([Ruler.of(schedule).even(_TEACHER_TURN), stages]).unique()
            steps = gaussian_steps.steps_through(denoiser, given, levels, 0.0)
        start = _random.normal((count, size), like, None)
        states = [start, *sampler.walk(denoiser.predictor(given), start, steps, None)]
        kept = [states[_nearest(levels, stage)] for stage in (*self.learned.stages, 1.0)]
        return Trajectories(torch.stack(kept, 1), guidance[:, None], given.source, given.condition)

    def _from_buffer(self, given: Conditioning, step: int, generator: Generator) -> Trajectories:
        """Trajectories for `given` itself join the others when it is the teacher's turn."""
        dropout = self.model.decided.dropout
        turn = max(1, self._evaluations * (2 if dropout else 1) // _EFFORT)
        alike = [old for old in self.buffer if old.suit(given)]
        if not alike or not step % turn:
            new = self._trajectories(given, dropout)
            alike.append(new)
            most = max(turn, _MOST_KEPT // sum(x.numel() for x in new if x is not None))
            self.buffer = [*self.buffer, new][-most:]
        return _gathered(alike, len(given.base), generator)

    def loss(self, batch: object, steps: int | None) -> Tensor:
        """Return the errors' mean length, which blurs less than their square where paths part."""
        learned = self.learned
        generator = torch.default_generator
        with without_autocast():
            given = learned.conditioning_of(self.checked(batch))
        if steps is None:
            states, guidance, source, condition = self._trajectories(given, 0.0)
        else:
            states, guidance, source, condition = self._from_buffer(given, steps, generator)
        count = len(states)
        stage = torch.multinomial(torch.tensor(_SHARES), count, True, generator=generator)
        stage = stage.to(states.device)
        noisy = states[torch.arange(count), stage]
        level = states.new_tensor(learned.stages)[stage]
        denoiser = learned.denoiser(self.model.system, guidance[:, 0], training=steps is not None)
        end = denoiser.denoise(level, noisy, given._replace(source=source, condition=condition))
        return ((end - states[:, -1]).square().mean(1) + 1e-3).sqrt().mean()

    def share(self, gather: Gather) -> None:
        known = set(map(id, self._shared))
        new = [list(trajectories) for trajectories in self.buffer if id(trajectories) not in known]
        self._shared = list(self.buffer)
        news = gather((move_data_to_device(new, "cpu"), len(self.buffer)))
        earlier = self._others or [[] for _ in news]
        self._others = [[*old, *added][-size:] for old, (added, size) in zip(earlier, news)]

    def record(self) -> Record:
        record = {"pools": [list(trajectories) for trajectories in self.buffer]}
        return record | ({"pools_of_other_ranks": self._others} if self._others else {})

    def resume(self, record: Record, seeds: Seeds, goes_on: bool) -> None:
        """With more ranks than the checkpoint had, its buffers are dealt out in turn."""
        super().resume(record, seeds, goes_on)
        stored = [record.get("pools", []), *record.get("pools_of_other_ranks", [])]
        trainer = self.model.trainer
        dealt = [stored[rank % len(stored)] for rank in range(trainer.world_size)]
        own = move_data_to_device(dealt[trainer.global_rank], self.model.device)
        self.buffer = [Trajectories(*parts) for parts in own]
        self._shared = list(self.buffer)
        self._others = dealt[1:] if trainer.is_global_zero else []
