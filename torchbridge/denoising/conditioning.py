"""What is known of some targets before they are drawn."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.systems.frames import PLAIN, Frame


class Conditioning(NamedTuple):
    """A flat target is `base + unit * end`, for the standardised end that a denoiser predicts.

    Under a system in a basis, `unit` and `end` are those of the modes at the time 1.

    Attributes:
        shape: The shape of one target.
        base: A row for each target, in the data's units.
        unit: One number, or one for each value.
        source: The standardised sources, as the network takes them.
        condition: Likewise. Classes are whole numbers.
        classes: The number of classes, or 0 if the condition is of another kind.
        frame: How the system's states relate to its modes.
        axes: The axes after the channels of a signal, an image or a volume; else 0.
    """

    shape: tuple[int, ...]
    base: Tensor
    unit: Tensor
    source: Tensor | None = None
    condition: Tensor | None = None
    classes: int = 0
    frame: Frame = PLAIN
    axes: int = 0

    @property
    def labels(self) -> Tensor | None:
        """The condition, if it is made of classes."""
        return self.condition if self.classes else None

    def without_condition(self, rows: Tensor | None = None) -> "Conditioning":
        """Mark the condition as missing, in all rows or in those of a mask.

        The mark is the class after the last, or else all zeros.
        """
        own = self.condition
        assert own is not None
        missing = torch.full_like(own, self.classes)
        if rows is not None:
            mask = rows.to(own.device).reshape(-1, *[1] * (own.ndim - 1))
            missing = missing.where(mask, own)
        return self._replace(condition=missing)

    def expanded(self, rows: int) -> "Conditioning":
        """Let a single row serve so many."""
        source, condition = (
            None if x is None else x.expand(rows, *x.shape[1:])
            for x in (self.source, self.condition)
        )
        return self._replace(base=self.base.expand(rows, -1), source=source, condition=condition)

    def take(self, rows: slice | Tensor) -> "Conditioning":
        """Return what is known of these rows."""
        source, condition = (None if x is None else x[rows] for x in (self.source, self.condition))
        return self._replace(base=self.base[rows], source=source, condition=condition)

    def standardised(self, target: Tensor) -> Tensor:
        """Return the flat ends of targets in the data's units."""
        residual = target.reshape(len(target), -1).to(self.base.device) - self.base
        return self.in_modes(residual) / self.unit.to(residual)

    def in_data_units(self, end: Tensor) -> Tensor:
        """Return the flat targets of standardised ends."""
        unit, end = self.unit.to(self.base), end.to(self.base)
        if self.frame.is_plain:
            return torch.addcmul(self.base, unit, end)
        return self.base + self.frame.from_modes(unit * end, 1.0)

    def in_modes(self, target: Tensor) -> Tensor:
        """Return the modes of flat targets."""
        return self.frame.to_modes(target, 1.0)
