"""Frames and their times, checked once and put in units of their own."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks, _derivatives, _limits

SMALLER = "Crop or coarsen the frames, or give fewer at a time."
# Learning and conditioning hold about this many float64 numbers for each that is given.
WORKING_COPIES = 12


@dataclass(frozen=True)
class Stack:
    """Checked frames `(T, *grid)`, NaN where they are missing, and their float64 times `(T,)`.

    Inside the package values are counted in `scale` from `level`, and times in `tick` from the
    first, so that no unit changes the answer.
    """

    frames: Tensor
    times: Tensor
    level: float
    scale: float
    tick: float

    def values(self) -> np.ndarray:
        """Return the frames in float64 and in their own units."""
        return (self.frames.cpu().double().numpy() - self.level) / self.scale

    def ticks(self, times: Tensor) -> np.ndarray:
        """Return float64 times in the stack's own unit."""
        return ((times - self.times[0]) / self.tick).numpy()


def as_stack(frames: Any, times: Any) -> Stack:
    """Check frames and times, of any kind that `fill_frames` takes."""
    stacked = _stacked(frames)
    if stacked.isinf().any():
        raise ValueError("frames contains infinity; mark missing values with NaN.")
    seen = ~stacked.isnan()
    filled = int(seen.flatten(1).any(1).sum())
    if filled < 2:
        raise ValueError(
            f"At least two frames must hold values, but {len(stacked) - filled} of the "
            f"{len(stacked)} are all NaN."
        )
    knots = _times(times, len(stacked))
    observed = stacked[seen].cpu().double()
    low = float(observed.min())
    # Dividing by the range first keeps squares from overflowing or vanishing.
    span = float(observed.max()) - low or 1.0
    if not math.isfinite(span):
        raise ValueError("The range of the frames overflows; rescale them.")
    shares = (observed - low) / span
    level = low + span * float(shares.mean())
    scale = span * (float(shares.std()) or 1.0)
    return Stack(stacked, knots, level, scale, float(knots.diff().median()))


def _stacked(frames: Any) -> Tensor:
    """Return a copy of the frames as one floating tensor."""
    if isinstance(frames, list | tuple):
        shapes = [_shape(frame) for frame in frames]
        unlike = next((j for j, shape in enumerate(shapes) if shape != shapes[0]), None)
        if unlike is not None:
            raise ValueError(
                f"The frames differ in size: frame 0 is {shapes[0]} and frame {unlike} is "
                f"{shapes[unlike]}."
            )
        _check_shape((len(frames), *(shapes[0] if shapes else ())))
        return torch.stack([_floating(frame) for frame in frames])
    _check_shape(_shape(frames))
    return _floating(frames).clone()


def _shape(value: Any) -> tuple[int, ...]:
    if hasattr(value, "shape"):
        return tuple(value.shape)
    return tuple(_checks.as_tensor(value, "frames").shape)


def _check_shape(shape: tuple[int, ...]) -> None:
    if shape and shape[0] < 2:
        raise ValueError(f"At least two frames are needed to fill between, not {shape[0]}.")
    if not 2 <= len(shape) <= 4 or 0 in shape:
        raise ValueError(
            "frames must have shape (T, *grid) with one to three grid axes, none of them empty, "
            f"but its shape is {shape}."
        )
    _limits.check_values(
        WORKING_COPIES * math.prod(shape), f"The work on frames of shape {shape}", SMALLER
    )


def _floating(value: Any) -> Tensor:
    """Convert to a floating tensor, with NaN for what is masked."""
    if hasattr(value, "set_auto_mask"):
        # A variable of netCDF4 gives its mask only when it is indexed.
        value = value[:]
    masked = np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else None
    plain = value if masked is None else value.data
    tensor = _checks.as_tensor(plain, "frames")
    if getattr(plain, "dtype", None) == np.dtype(np.float16):
        tensor = tensor.half()
    if masked is not None:
        tensor = tensor.masked_fill(torch.from_numpy(masked.copy()), math.nan)
    return _derivatives.constant(tensor, "frames").detach()


def _times(times: Any, count: int) -> Tensor:
    if times is None:
        return torch.arange(count, dtype=torch.float64)
    knots = torch.tensor(_checks.fixed_times(times, "times"), dtype=torch.float64)
    if len(knots) != count:
        raise ValueError(f"There are {count} frames but {len(knots)} times; give one for each.")
    return knots
