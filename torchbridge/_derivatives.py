"""Tests for a derivative taken in any of torch's ways, so that none is dropped silently."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

# torch has no public way to ask about its function transforms.
_functorch: Any = torch._C._functorch  # noqa: SLF001
transforming = torch._C._are_functorch_transforms_active  # noqa: SLF001
outside_transforms = torch._C._DisableFuncTorch  # noqa: SLF001


def tracked(x: Any) -> bool:
    """Whether `x` carries a gradient or a tangent, or belongs to a `torch.func` transform."""
    if not isinstance(x, Tensor):
        return False
    if x.requires_grad and torch.is_grad_enabled():
        return True
    return _functorch.is_functorch_wrapped_tensor(x) or _has_tangent(x)


def _has_tangent(x: Tensor) -> bool:
    # Unpacking is slow for a question that every step of a solver asks, and there are no tangents
    # outside a level.
    if forward_ad._current_level < 0:  # noqa: SLF001
        return False
    return forward_ad.unpack_dual(x).tangent is not None


def values(x: Tensor) -> np.ndarray:
    """Return the numbers alone, also inside a transform."""
    with outside_transforms():
        while _functorch.is_functorch_wrapped_tensor(x):
            if _functorch.is_batchedtensor(x):
                raise ValueError("This cannot be mapped over with vmap; give it a batch instead.")
            x = _functorch.get_unwrapped(x)
        return x.detach().cpu().numpy()


def listed(x: Tensor) -> Any:
    """Return `x.tolist()`, which older versions of torch refuse inside a transform."""
    return (values(x) if transforming() else x).tolist()


def is_mapped(x: Tensor) -> bool:
    """Whether `x` is batched by `vmap` or traced by the compiler, so its values are unreadable."""
    if torch.compiler.is_compiling():
        return True
    while _functorch.is_functorch_wrapped_tensor(x):
        if _functorch.is_batchedtensor(x):
            return True
        x = _functorch.get_unwrapped(x)
    return False


class _Refused(torch.autograd.Function):
    """The identity, with derivatives that raise an error giving the `reason`."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, reason: str) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.reason = inputs[1]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise ValueError(ctx.reason)

    jvp = backward


def refused(x: Tensor, reason: str) -> Tensor:
    """Return the same values, through which any derivative raises."""
    return _Refused.apply(x, reason) if tracked(x) else x


def differentiated(x: Any) -> bool:
    """Whether a derivative in `x` itself is wanted.

    A constant made inside a transform is tracked, but not that.
    """
    if not isinstance(x, Tensor):
        return False
    return (x.requires_grad and torch.is_grad_enabled()) or _has_tangent(x)


def constant(x: Any, name: str) -> Any:
    """Refuse a derivative in an argument that is read as plain numbers."""
    if differentiated(x):
        raise ValueError(f"There is no derivative in {name}; detach it.")
    return x
