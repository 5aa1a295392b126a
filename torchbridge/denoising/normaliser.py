"""The means and spreads that take data to a network's units."""

import torch
from torch import Tensor, nn

from torchbridge._devices import moved
from torchbridge.linalg.blocks import flat


class Normaliser(nn.Module):
    """A target is its source, if it starts there, plus `centre`, plus `unit` times the end.

    `unit` is blocks `(c, observed, 1)`: one spread for all values, in proportion to the system's
    own noise on each, or on each mode of its basis, up to the widest mode's spread. A source and a
    condition have a centre and a unit under their own names.
    """

    centre: Tensor
    unit: Tensor

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        super().__init__()
        for name, x in tensors.items():
            self.register_buffer(name, x)

    def standardised(self, name: str, x: Tensor, like: Tensor) -> Tensor:
        """Return a source or a condition as the network takes it."""
        x = moved(x.to(torch.promote_types(x.dtype, torch.float32)), like.device)
        centre = self.get_buffer(f"{name}_centre").to(x)
        unit = self.get_buffer(f"{name}_unit").to(x)
        x = ((x - centre) / unit).to(like)
        return x[:, None] if x.ndim == 1 else x

    def flat_unit(self, size: int) -> Tensor:
        """Return the unit of flat targets of this size."""
        if self.unit.numel() == 1:
            return self.unit.reshape(())
        return flat(self.unit, size // self.unit.shape[-2])
