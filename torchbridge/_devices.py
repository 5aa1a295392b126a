"""Devices without float64, such as Apple's. What needs it stays on the CPU beside them."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def is_accelerator(device: torch.device) -> bool:
    """Whether this is torch's own accelerator, which has generators of its own."""
    if device.type == "cpu":
        return False
    accelerator = torch.accelerator.current_accelerator()
    return accelerator is not None and accelerator.type == device.type


def moved(x: Tensor, device: torch.device) -> Tensor:
    """Return `x` on the device, or on the CPU if it would lose its digits there."""
    return x.cpu() if x.dtype == torch.float64 and not has_float64(device) else x.to(device)


def precise(x: Tensor) -> Tensor:
    """Return `x` in float64, on its own device if that can hold it."""
    return x.double() if has_float64(x.device) else x.cpu().double()


def target_of(
    convert: Callable[[Tensor], Tensor], device: torch.device | None = None
) -> tuple[Any, Any]:
    """Find out what `convert`, the function that `Module.to` applies, does to a tensor.

    The results are the device where it would put one, and the dtype if it sets one.
    """
    single = convert(torch.zeros(1, dtype=torch.float32, device=device))
    half = convert(torch.zeros(1, dtype=torch.float16, device=device))
    dtype = single.dtype if single.dtype == half.dtype else None
    return single.device, dtype


def sparing_float64(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap what `Module.to` applies, to leave float64 behind if the device cannot hold it."""
    device, dtype = target_of(convert)
    if has_float64(device) or dtype is not None:
        return convert
    return lambda x: x.cpu() if x.dtype == torch.float64 else convert(x)


def sparing(
    convert: Callable[[Tensor], Tensor], here: torch.device, exact: Iterable[Tensor]
) -> Callable[[Tensor], Tensor]:
    """Wrap what `Module.to` applies, to keep the dtypes of the `exact` tensors.

    `here` is the module's present device.
    """
    device, dtype = target_of(convert, here)
    if device == here and dtype is None:
        return convert
    spared = {id(x) for x in exact}
    place = device if has_float64(device) else torch.device("cpu")
    return lambda x: x.to(place) if id(x) in spared else convert(x)
