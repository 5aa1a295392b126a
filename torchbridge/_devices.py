"""Devices without float64, such as Apple's. What needs it stays on the CPU beside them."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def precise(x: Tensor) -> Tensor:
    """In float64, on its own device if that can hold it."""
    return x.double() if has_float64(x.device) else x.cpu().double()


def target_of(
    convert: Callable[[Tensor], Tensor], device: torch.device | None = None
) -> tuple[Any, Any]:
    """Where the function that `Module.to` applies would put a tensor, and its dtype if it sets one."""
    single, half = (
        convert(torch.zeros(1, dtype=dtype, device=device))
        for dtype in (torch.float32, torch.float16)
    )
    return single.device, single.dtype if single.dtype == half.dtype else None


def sparing_float64(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """The function that `Module.to` applies, but leaving float64 behind if the device cannot hold it."""
    device, dtype = target_of(convert)
    if has_float64(device) or dtype is not None:
        return convert
    return lambda x: x.cpu() if x.dtype == torch.float64 else convert(x)


def sparing(
    convert: Callable[[Tensor], Tensor], here: torch.device, exact: Iterable[Tensor]
) -> Callable[[Tensor], Tensor]:
    """What `Module.to` applies to a module that is `here`, but keeping the dtypes of the `exact` tensors."""
    device, dtype = target_of(convert, here)
    if device == here and dtype is None:
        return convert
    spared, place = {id(x) for x in exact}, device if has_float64(device) else torch.device("cpu")
    return lambda x: x.to(place) if id(x) in spared else convert(x)
