"""Argument checks for the public edge. The inside of the library trusts what has passed them."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbridge import _derivatives, _limits

Time = float | Tensor
Times = Sequence[float] | Tensor


def as_tensor(value: Any, name: str) -> Tensor:
    """Convert to a floating tensor.

    Tensors and arrays keep their dtype, and tensors inside lists their graph.
    """
    if isinstance(value, Tensor) and value.layout != torch.strided:
        value = value.to_dense()
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    if hasattr(value, "toarray"):
        _limits.check_values(math.prod(value.shape), name, _limits.SMALLER)
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; drop or fill them first.")
    try:
        if not isinstance(value, Tensor) and hasattr(value, "__array__"):
            array = np.asarray(value)
            if array.dtype.kind in "cmM":
                raise TypeError(f"its type is {array.dtype}")
            dtype = np.float32 if array.dtype == np.float32 else np.float64
            value = torch.from_numpy(np.array(array, dtype))
        elif isinstance(value, list | tuple) and _holds_tensor(value):
            value = torch.stack([as_tensor(item, name).double() for item in value])
        elif not isinstance(value, Tensor):
            value = torch.tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a number or a rectangular array of numbers: {error}"
        ) from None
    if value.is_complex():
        raise ValueError(f"{name} must be real, not complex.")
    return value if value.is_floating_point() else value.double()


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_tensor, value))
    return isinstance(value, Tensor) or np.ndim(value) > 0


def finite(value: Any, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    if _derivatives.is_mapped(tensor):
        return tensor
    # The sum is the cheap test; it can overflow, so the full one has the last word.
    if not math.isfinite(tensor.sum().item()) and not tensor.isfinite().all():
        raise ValueError(f"{name} contains NaN or infinity; every value must be finite.")
    return tensor


def count(value: Any, name: str, least: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = least - 1
    if number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return number


def positive(value: Any, name: str) -> float:
    tensor = finite(value, name)
    if tensor.numel() != 1 or tensor <= 0:
        raise ValueError(f"{name} must be one positive number, not {value!r}.")
    return float(tensor)


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}; got {value!r}.")
    return value


def sized(x: Tensor, name: str, size: int) -> Tensor:
    if x.ndim == 0 or x.shape[-1] != size:
        raise ValueError(
            f"{name} must have shape (*batch, {size}), but its shape is {tuple(x.shape)}."
        )
    return x


def states(value: Any, name: str, size: int) -> Tensor:
    return sized(finite(value, name), name, size)


def batch_shape(**shapes: Sequence[int]) -> torch.Size:
    """Return the shape that the named batch shapes broadcast to."""
    try:
        return torch.Size(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not broadcast: {listed}.") from None


def interval(t0: Time, t1: Time) -> tuple[float, float]:
    if not (isinstance(t0, float) and isinstance(t1, float) and math.isfinite(t1 - t0)):
        first = finite(_derivatives.constant(t0, "t0"), "t0")
        last = finite(_derivatives.constant(t1, "t1"), "t1")
        if first.numel() != 1 or last.numel() != 1:
            raise ValueError("t0 and t1 must each be one number, shared by the whole batch.")
        t0 = float(first)
        t1 = float(last)
    if t1 <= t0:
        raise ValueError(f"t1 must be greater than t0, but t0 = {t0:g} and t1 = {t1:g}.")
    return t0, t1


def grid(ts: Any, name: str = "ts", increasing: bool = True) -> Tensor:
    """Return a non-empty vector of times, in the dtype that it came in."""
    times = finite(ts, name)
    if times.ndim != 1 or not len(times):
        raise ValueError(
            f"{name} must be a non-empty list of times, but its shape is {tuple(times.shape)}."
        )
    if increasing and not (times[1:] > times[:-1]).all():
        raise ValueError(f"{name} must be strictly increasing.")
    return times


def fixed_times(ts: Any, name: str) -> list[float]:
    """Return increasing times as plain numbers, in which no derivative may be asked."""
    return _derivatives.listed(_derivatives.constant(grid(ts, name), name).double())


def within(t: Any, knots: Tensor, what: str) -> Tensor:
    """Return the times in float64, checked against the range of `knots`.

    A time that is a knot but for its own rounding becomes that knot, so that a float32 grid lands
    on pins.
    """
    given = finite(t, "The time").to(knots.device)
    times = given.double()
    first = float(knots[0])
    last = float(knots[-1])
    after = torch.bucketize(times.detach().contiguous(), (knots[1:] + knots[:-1]) / 2)
    nearest = knots[after]
    rounded = (times - nearest).abs() <= torch.finfo(given.dtype).eps * nearest.abs()
    times = torch.where(rounded, nearest, times)
    slack = min(2e-7 * max(abs(first), abs(last)), 1e-6 * (last - first))
    outside = (times < first - slack) | (times > last + slack)
    if outside.any():
        time = float(times.detach()[outside][0])
        raise ValueError(
            f"Time {time:.12g} is outside the range of {what}, {first:.12g} to {last:.12g}."
        )
    if (
        _derivatives.differentiated(given)
        and ((times == nearest) | (times < first) | (times > last)).any()
    ):
        reason = f"There is no derivative in time at a pin or a knot of {what}; ask just beside it."
        return _derivatives.refused(given.double(), reason) * 0 + times.detach().clamp(first, last)
    return times.clamp(first, last)
