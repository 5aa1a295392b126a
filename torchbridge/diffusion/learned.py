"""All that a `DiffusionBridge` learns, and the denoisers that follow from it."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from torchbridge._cache import Derived
from torchbridge._devices import precise
from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.denoising.anisotropic import Anisotropic
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, NetworkDenoiser
from torchbridge.denoising.distilled import Distilled
from torchbridge.denoising.focus import Focus
from torchbridge.denoising.guidance import Guided
from torchbridge.denoising.in_pixels import InPixels
from torchbridge.denoising.normaliser import Normaliser
from torchbridge.denoising.schedule import NoiseSchedule
from torchbridge.denoising.variance import ErrorVariance
from torchbridge.diffusion.task import Shape, Task
from torchbridge.networks.ema import WithEMA
from torchbridge.systems.frames import PLAIN, Frame, frame_of
from torchbridge.systems.linear import LinearSystem

# A condition that is exactly zero becomes this, since only a missing one is all zeros.
_NEARLY_ZERO = 1e-4


class LearnedDenoiser(WithEMA):
    """Holds a network and its moving average, their normaliser, and the record of their errors.

    A student has the `stages` that it starts from.
    """

    def __init__(
        self, network: nn.Module, task: Task, units: Normaliser, stages: Sequence[float] = ()
    ) -> None:
        super().__init__(network)
        self.task = task
        self.units = units
        self.stages = list(stages)
        self.focus = Focus()
        values = 1 if task.of_images else math.prod(task.target)
        self.errors = ErrorVariance(task.classes + 1, values).to(units.unit.device)
        self._schedules = Derived()
        # In a tuple, so that the state dict does not hold the system twice.
        self._followed: tuple[LinearSystem, ...] = ()

    def take_units(self, task: Task, units: Mapping[str, Tensor]) -> None:
        """Take on a saved model's task and normaliser, for a network of the same shapes."""
        self.task = task
        self.units = Normaliser(
            {name: x.to(self.units.unit, copy=True) for name, x in units.items()}
        )

    def follow(self, system: LinearSystem) -> None:
        """Call this at first, and when the system or the normaliser may have changed."""
        self._schedules = Derived()
        self._followed = (system,)

    @property
    def frame(self) -> Frame:
        """How targets relate to the modes that ends are in."""
        if not self._followed:
            return PLAIN
        key = ("frame", self.units.unit.device)
        return self._schedules.get(key, lambda: frame_of(*self._followed))

    def schedule(self, system: LinearSystem) -> NoiseSchedule:
        task = self.task
        unit = self.units.unit
        return self._schedules.get(
            unit.device, lambda: NoiseSchedule(system, task.observed, unit, task.anchored)
        )

    def denoiser(
        self, system: LinearSystem, guidance: Tensor | float = 1.0, training: bool = False
    ) -> Denoiser:
        """Return the moving average's denoiser, or that of the network that is `training`.

        `guidance` is a number, or a vector with one for each row.
        """
        network = self.network if training else self.average.eval()
        schedule = self.schedule(system)
        images = self.task.of_images
        denoiser: Denoiser = NetworkDenoiser(
            network, self.like, schedule, self.errors, images, self.focus.start
        )
        if not self.frame.is_plain:
            denoiser = InPixels(denoiser)
        if not schedule.is_isotropic:
            denoiser = Anisotropic(denoiser)
        if self.stages:
            return Distilled(denoiser, self.stages, guidance)
        if isinstance(guidance, Tensor):
            return Guided(denoiser, guidance[:, None])
        return denoiser if guidance == 1 else Guided(denoiser, guidance)

    def conditioning(
        self, batch: Batch, shape: Shape, rows: int, device: torch.device | None = None
    ) -> Conditioning:
        """Prepare for so many targets of this shape. The batch's own are not looked at.

        The targets' base is on the `device`, or else beside the normaliser.
        """
        task = self.task
        _, source, condition = batch
        if task.of_images:
            source = crops.resized(source, shape[1:])
            condition = crops.resized(condition, shape[1:])
        base = self.units.centre.to(getattr(torch, task.dtype)).to(device)
        if source is not None:
            if task.anchored:
                dtype = torch.promote_types(base.dtype, source.dtype)
                base = self.units.centre.to(dtype).to(device) + source.to(base.device)
            source = self.units.standardised("source", source, self.like)
        size = math.prod(shape)
        base = base.expand(rows, *shape).reshape(rows, size)
        condition = self._condition(condition, shape, rows)
        unit = self.units.flat_unit(size)
        frame = self.frame
        return Conditioning(shape, base, unit, source, condition, task.classes, frame, task.axes)

    def conditioning_of(self, batch: Batch) -> Conditioning:
        """Prepare for a batch's own targets, which stay with the network unless in float64."""
        dtypes = {getattr(torch, self.task.dtype), *(x.dtype for x in batch if x is not None)}
        device = None if torch.float64 in dtypes else self.like.device
        return self.conditioning(batch, tuple(batch.targets.shape[1:]), batch.rows, device)

    def _condition(self, condition: Tensor | None, shape: Shape, rows: int) -> Tensor | None:
        """A conditional model that gets no condition gets the mark for a missing one."""
        task = self.task
        like = self.like
        if task.condition is None:
            return None
        if task.classes:
            if condition is None:
                return torch.full((rows,), task.classes, device=like.device)
            return condition.to(like.device)
        if condition is not None:
            condition = self.units.standardised("condition", condition, like)
            return condition.where(condition != 0, _NEARLY_ZERO)
        if task.is_map(task.condition):
            return like.new_zeros(rows, task.condition[0], *shape[1:])
        return like.new_zeros(rows, *(task.condition or (1,)))

    def start(self, given: Conditioning) -> Tensor | None:
        """Return the flat positions that paths start from, or None if they start from noise."""
        if not self.task.anchored:
            return None
        return precise(given.base) - self.units.centre.expand(1, *given.shape).reshape(1, -1)
