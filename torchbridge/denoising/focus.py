"""Where a model spends its effort among the levels of noise."""

from typing import NamedTuple

from torch import Tensor

from torchbridge.denoising.schedule import loss_weight


class Focus(NamedTuple):
    """Says which levels training draws, how it weighs them, and where sampling steps are short.

    The defaults draw levels evenly.

    Attributes:
        blind: The share of examples with no signal at all, which is what one evaluation sees.
        early: Above 1, more levels have much noise, where a sample takes its layout.
        late: Above 1, more levels have little noise, where it takes its detail.
        most: The largest `1 + SNR` that counts.
        power: An error weighs this power of that.
        start: Above 1, the sampler's first steps are shorter still.
    """

    blind: float = 0.03
    early: float = 1.0
    late: float = 1.0
    most: float = 10.0
    power: float = 1.0
    start: float = 1.0

    def levels(self, uniform: Tensor) -> Tensor:
        """Turn uniform numbers into levels to train at."""
        level = ((uniform - self.blind) / (1 - self.blind)).clamp_min(0) ** self.early
        return level if self.late == 1 else 1 - (1 - level) ** self.late

    def weight(self, level: Tensor) -> Tensor:
        return loss_weight(level, self.most) ** self.power
