"""What laws are made of: lists of fitted tensors, and results that follow from them."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import TypeVar, cast

import torch
from torch import Tensor, nn

from torchbridge import _derivatives

T = TypeVar("T")


class Tensors(nn.Module):
    """One fitted tensor for each snapshot or interval, held as buffers."""

    def __init__(self, tensors: Iterable[Tensor] = ()) -> None:
        super().__init__()
        for j, tensor in enumerate(tensors):
            self.register_buffer(str(j), tensor.contiguous())

    def __getitem__(self, j: int) -> Tensor:
        return cast(Tensor, self._buffers[str(j)])

    def __len__(self) -> int:
        return len(self._buffers)

    def __iter__(self) -> Iterator[Tensor]:
        return (self[j] for j in range(len(self)))


def under(state: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The part of a state dict below `prefix`."""
    return {key.removeprefix(prefix): tensor for key, tensor in state.items() if key.startswith(prefix)}


def listed(state: Mapping[str, Tensor], device: torch.device) -> dict[str, list[Tensor]]:
    """Copies of the `Tensors` in a module's state dict, by name."""
    found: dict[str, list[Tensor]] = {}
    for name in [key.removesuffix(".0") for key in state if key.endswith(".0")]:
        count = len(under(state, f"{name}."))
        found[name] = [state[f"{name}.{j}"].to(device, copy=True) for j in range(count)]
    return found


class Derived:
    """Results that are worked out on first use. A copy or a pickle works them out again."""

    def __init__(self) -> None:
        self._found: dict[Hashable, object] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Derived, ()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._found:
            # What is kept has to serve later calls in any mode.
            with torch.inference_mode(False), torch.no_grad(), _derivatives.outside_transforms():
                self._found[key] = build()
        return cast(T, self._found[key])
