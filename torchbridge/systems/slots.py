"""Arguments that may be learned, and results that are kept only while those arguments stand still."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor, nn

from torchbridge import _checks

T = TypeVar("T")


def store(module: nn.Module, name: str, value: Any, label: str | None = None) -> None:
    """Attach a parameter, a function or None as it is, and anything else as a buffer."""
    if value is not None and not callable(value):
        value = _checks.finite(value, label or name)
    if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
        module.register_buffer(name, value)
    else:
        setattr(module, name, value)


class Memo(Generic[T]):
    """One result, rebuilt whenever the values of the tensors behind it differ.

    Nothing with a graph is kept, and nothing made under inference mode is handed out elsewhere.
    """

    def __init__(self) -> None:
        self._kept: tuple[bool, list[Tensor], T] | None = None

    def __reduce__(self) -> tuple[type, tuple]:
        return Memo, ()

    def get(self, tensors: Sequence[Tensor], build: Callable[[], T]) -> T:
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            return build()
        mode, kept = torch.is_inference_mode_enabled(), self._kept
        if kept is None or kept[0] != mode or len(kept[1]) != len(tensors) or not all(map(_same, kept[1], tensors)):
            kept = self._kept = mode, [tensor.detach().clone() for tensor in tensors], build()
        return kept[2]


def _same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and a.device == b.device and torch.equal(a, b)
