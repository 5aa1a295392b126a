"""A request for targets that agree with a measurement."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Generator, Tensor

from torchbridge import _devices
from torchbridge.denoising import estimation
from torchbridge.denoising.chunked import Chunked
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.measured import Measured
from torchbridge.denoising.measurement import Measurement
from torchbridge.denoising.operators import FlatOperator
from torchbridge.denoising.standard_measurement import StandardMeasurement
from torchbridge.denoising.tiled import Tiled
from torchbridge.diffusion.large import tiling_for
from torchbridge.diffusion.learned import LearnedDenoiser
from torchbridge.diffusion.request import Request
from torchbridge.diffusion.task import Shape, Task
from torchbridge.networks.unet import UNet

# Ends count as Gaussian if this share of the network's errors is, at this level.
_GAUSSIAN = 0.9
_TELLING_LEVEL = 0.6

Solver = Callable[[Denoiser, StandardMeasurement, Conditioning], Tensor]


class InverseProblem:
    """Solves for all rows together, as an operator may hold a mask for each.

    Only the network works in chunks. `crop` is the side of the squares that it trained on, and
    `fixed` says that the request's number of rows was asked for.
    """

    def __init__(
        self,
        learned: LearnedDenoiser,
        crop: int | None,
        request: Request,
        measurement: Measurement,
        fixed: bool,
    ) -> None:
        if not isinstance(measurement, Measurement):
            raise ValueError(
                "measurement must be a tb.Measurement(operator, value), not a"
                f" {type(measurement).__name__}."
            )
        if learned.task.periods:
            raise ValueError(
                "This model has periodic columns, which no linear operator can measure, so it"
                " takes no measurement. Give it their sines and cosines as columns."
            )
        shape = _shape(learned.task, request, measurement)
        rows = _rows(measurement, shape)
        if rows == 1:
            rows = request.rows
        elif rows != request.rows and (fixed or request.rows != 1):
            raise ValueError(
                f"The numbers of rows do not agree: the measurement has {rows}, but n, the source"
                f" or the condition has {request.rows}."
            )
        self.learned = learned
        self.crop = crop
        self.measurement = measurement
        self.request = request.resized(shape, rows)

    def generate(
        self,
        denoiser: Denoiser,
        evaluations: int,
        noise: float,
        generator: Generator | None,
        progress: bool,
    ) -> Tensor:
        """Draw the targets. One evaluation stands for the expected target, as it does elsewhere."""

        def draw(denoiser: Denoiser, seen: StandardMeasurement, given: Conditioning) -> Tensor:
            measured = Measured(denoiser, seen, progress=progress)
            return measured.sample(given, evaluations, noise, generator)

        return self._solved(denoiser, self._estimate if evaluations == 1 else draw)

    def _estimate(
        self, denoiser: Denoiser, seen: StandardMeasurement, given: Conditioning
    ) -> Tensor:
        learned = self.learned
        task = learned.task
        is_gaussian = (learned.errors.gaussian(_TELLING_LEVEL) or 0.0) > _GAUSSIAN
        if is_gaussian or not task.of_images or not denoiser.schedule.is_isotropic:
            return estimation.posterior_mean(denoiser, seen, given)
        # Our U-Net takes any size, and knows no place in an image if it saw only crops.
        is_cropped = self.crop is not None and self.crop < min(task.target[1:])
        is_placeless = task.scalable and (is_cropped or given.shape != task.target)
        movable = is_placeless and isinstance(learned.network, UNet)
        return estimation.by_splitting(denoiser, seen, given, movable)

    def _solved(self, denoiser: Denoiser, solver: Solver) -> Tensor:
        """Return the targets in the data's units, on the value's device."""
        _, shape, rows = self.request
        value = self.measurement.value
        with torch.inference_mode(False), torch.no_grad():
            given = self.learned.conditioning(*self.request)
            if value.dtype in (torch.float64, torch.complex128):
                given = given._replace(base=given.base.double())
            targets = given.base
            if rows:
                like = denoiser.like
                if _devices.has_float64(like.device):
                    like = like.to(torch.promote_types(like.dtype, given.base.dtype))
                seen = StandardMeasurement(FlatOperator(self.measurement, shape, rows), given, like)
                if tiling := tiling_for(self.learned, shape):
                    denoiser = Tiled(denoiser, tiling)
                end = solver(Chunked(denoiser, self.request.chunk_size), seen, given)
                targets = given.in_data_units(seen.met(end))
        return _devices.moved(targets.reshape(rows, *shape), value.device)


def _shape(task: Task, request: Request, measurement: Measurement) -> Shape:
    """Return a target's shape. The measurement decides it only where nothing else does."""
    images = [x for x in request.batch if x is not None and task.is_map(x.shape[1:])]
    is_open = task.scalable and not images
    shape = measurement.shape
    if shape is None:
        own = tuple(measurement.value.shape[-len(task.target) :])
        if not (is_open and task.fits("target", own)) or own == request.shape:
            return request.shape
        if not _takes(measurement, request.shape):
            return own
        if measurement.value.ndim > len(own) and _takes(measurement, own):
            raise ValueError(
                f"The measurement's operator gives this value's shape from targets {request.shape},"
                f" and from {own} as well. Give the Measurement shape=."
            )
        return request.shape
    if shape == request.shape or (is_open and task.fits("target", shape)):
        return shape
    sides = "height and width" if task.axes == 2 else "size"
    any_size = f", at any {sides}" if is_open else ""
    raise ValueError(
        f"The measurement has shape={shape}, but this model's targets have the shape"
        f" {request.shape}{any_size}."
    )


def _takes(measurement: Measurement, shape: Shape) -> bool:
    """Whether the operator gives the value's shape from targets of this one."""
    try:
        with torch.no_grad():
            FlatOperator(measurement, shape, _rows(measurement, shape) or 1)
    except ValueError:
        return False
    return True


def _rows(measurement: Measurement, shape: Shape) -> int:
    """Return the value's number of rows, which is 1 if it has no batch axis."""
    value = measurement.value
    if not value.ndim:
        return 1
    # The operator shows how many axes a row has, and may hold a mask for each row.
    for rows in (len(value), 1):
        with suppress(ValueError), torch.no_grad():
            return rows and FlatOperator(measurement, shape, rows).value_rows
    return 1 if value.shape == shape else len(value)
