"""The systems that `learn_system` returns: ordinary ones that also say how they were found."""

import math
from typing import Any

import torch
from torch import Tensor

from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.piecewise import PiecewiseSystem


class FollowedDrift(PiecewiseSystem):
    """A drift, linearised over the moving population. `report` is plain data about the fit."""

    def __init__(
        self, A: Tensor, B: Tensor, offset: Tensor, *, report: dict[str, Any], **settings: Any
    ) -> None:
        super().__init__(A, B, offset, **settings)
        self.report = report

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() | {"report": self.report}


class ConstantDrift(LinearSystem):
    """A fitted system with constant `A`, `B` and `offset`. `report` is plain data about the fit."""

    A: Tensor

    def __init__(
        self, A: Tensor, B: Tensor, offset: Tensor, *, report: dict[str, Any], **settings: Any
    ) -> None:
        super().__init__(A, B, offset, **settings)
        self.report = report

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() | {"report": self.report}

    def _modes(self) -> Tensor:
        """Return the eigenvalues of the features' own block of `A`, fastest growing first.

        Only one of each conjugate pair is kept.
        """
        dim = self.report["features"]
        values = torch.linalg.eigvals(self.A[:dim, :dim].detach())
        values = values[values.imag >= 0]
        return values[values.real.argsort(descending=True)]

    @property
    def rates(self) -> Tensor:
        """Each mode's rate of growth per unit of time; a negative one decays."""
        return self._modes().real

    @property
    def periods(self) -> Tensor:
        """Each mode's period, infinite if it does not oscillate."""
        return 2 * math.pi / self._modes().imag.abs()
