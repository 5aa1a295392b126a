"""The lists of fitted tensors that laws are made of."""

from collections.abc import Iterable, Iterator, Mapping
from typing import cast

import torch
from torch import Tensor, nn

from torchbridge.storage.state import under


class Tensors(nn.Module):
    """Holds one fitted tensor for each snapshot or interval, as buffers."""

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


def listed(state: Mapping[str, Tensor], device: torch.device) -> dict[str, list[Tensor]]:
    """Return copies of the `Tensors` in a module's state dict, by name."""
    found: dict[str, list[Tensor]] = {}
    for name in [key.removesuffix(".0") for key in state if key.endswith(".0")]:
        count = len(under(state, f"{name}."))
        found[name] = [state[f"{name}.{j}"].to(device, copy=True) for j in range(count)]
    return found
