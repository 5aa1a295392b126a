"""The means and spreads that take data to a network's units."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torchbridge._devices import moved
from torchbridge.linalg.blocks import flat

# Data is far from that of training if it lies so many spreads away, or is so many times narrower.
_FAR = 10.0
_NARROW = 100.0
# About so many of a source's values are looked at.
_LOOKED_AT = 2**18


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

    def far_parts(self, other: Mapping[str, Tensor]) -> list[str]:
        """Name the parts that lie far outside these units, given the tensors of their own."""
        far = []
        for name, prefix in (("target", ""), ("source", "source_"), ("condition", "condition_")):
            if f"{prefix}unit" not in other:
                continue
            unit = self.get_buffer(f"{prefix}unit").cpu()
            shift = other[f"{prefix}centre"] - self.get_buffer(f"{prefix}centre").cpu()
            distance = _rms(shift / (unit if prefix else _rms(unit)))
            if _is_far(distance, _rms(other[f"{prefix}unit"] / unit)):
                far.append(name)
        return far

    def is_far_source(self, source: Tensor, of_images: bool) -> bool:
        """Whether sources lie far outside these units. Only images have a spread of their own."""
        if not source.numel():
            return False
        x = source.detach()[:: 1 + len(source) * source[0].numel() // _LOOKED_AT]
        if of_images:
            x = x.flatten(2)[..., :: 1 + x.numel() // _LOOKED_AT]
        x = x.cpu().double()
        centre, unit = (self.get_buffer(f"source_{name}").cpu() for name in ("centre", "unit"))
        if not of_images:
            return _is_far(_rms((x - centre) / unit), 1.0)
        x = (x - centre.flatten(2)) / unit.flatten(2)
        return _is_far(_rms(x), _rms(x - x.mean((0, 2), keepdim=True)) * bool(x.diff().any()))

    def flat_unit(self, size: int) -> Tensor:
        """Return the unit of flat targets of this size."""
        if self.unit.numel() == 1:
            return self.unit.reshape(())
        return flat(self.unit, size // self.unit.shape[-2])


def _rms(x: Tensor) -> float:
    return float(x.square().mean().sqrt())


def _is_far(distance: float, spread: float) -> bool:
    """Both are in the spreads of training. A blank image has none, and is not far for that."""
    return max(distance, spread) > _FAR or 0 < spread < 1 / _NARROW
