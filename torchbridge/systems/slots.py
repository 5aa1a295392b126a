"""Arguments that may be learned, and results that are cached while those do not change."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchbridge import _checks, _derivatives

T = TypeVar("T")

# Up to this size a tensor is quicker to compare as a list.
_LISTED = 16


def store(module: nn.Module, name: str, value: Any, label: str | None = None) -> None:
    """Attach a parameter, a function or None as it is, and anything else as a buffer."""
    if value is not None and not callable(value):
        value = _checks.finite(value, label or name)
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


def fetch(module: nn.Module, name: str) -> Any:
    """Do what `getattr` does, without its slow search when the slot is a buffer."""
    buffers = module._buffers  # noqa: SLF001 (torch has no quick public way)
    return buffers[name] if name in buffers else getattr(module, name)


class Memo(Generic[T]):
    """A cache of one result, rebuilt whenever the values of the tensors behind it differ.

    Nothing with a graph or a tangent is kept, and nothing made under inference mode is handed out
    elsewhere.
    """

    def __init__(self) -> None:
        self._kept: tuple[list, list[Tensor], T] | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Memo, ()

    def get(self, tensors: Sequence[Tensor], build: Callable[[], T]) -> T:
        if _derivatives.transforming() or any(map(_derivatives.tracked, tensors)):
            return build()
        # Values are compared, not version counters, which miss changes made through `.data`.
        large = [tensor for tensor in tensors if tensor.numel() > _LISTED]
        key = [
            torch.is_inference_mode_enabled(),
            [t.device for t in tensors],
            [t.tolist() for t in tensors if t.numel() <= _LISTED],
        ]
        kept = self._kept
        if kept is None or kept[0] != key or (large and not all(map(torch.equal, kept[1], large))):
            snapshots = [tensor.detach().clone() for tensor in large]
            kept = (key, snapshots, build())
            self._kept = kept
        return kept[2]
