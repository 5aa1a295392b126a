"""A solved plan as a link that carries values between two sets of points, either way."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.coupling import kernel


class Link(NamedTuple):
    """The plan `exp(f_i + g_j - |a_i - b_j|^2 / 2)`."""

    a: Tensor
    b: Tensor
    f: Tensor
    g: Tensor

    @classmethod
    def of(cls, a: Tensor, b: Tensor, log_mass: Tensor, log_weights: Tensor) -> "Link":
        """Build a link from the logarithms of its rows' sums and the `log_weights` of a `Plan`."""
        return cls(a, b, log_mass - kernel.log_sums(a, b, log_weights), log_weights)

    def turned(self) -> "Link":
        return Link(self.b, self.a, self.g, self.f)

    def log_mass(self) -> Tensor:
        """Return the logarithms of the rows' sums."""
        return self.f + kernel.log_sums(self.a, self.b, self.g)

    def average(self, values: Tensor, a: Tensor | None = None) -> Tensor:
        """Average `values` `(len(b), k)` over where each source goes, or each new one in `a`."""
        return kernel.average(self.a if a is None else a, self.b, self.g, values)

    def conditional(self) -> Tensor:
        """Return the dense plan, with each row scaled to a sum of 1."""
        return (self.g - torch.cdist(self.a, self.b).square_().div_(2)).softmax(1)
