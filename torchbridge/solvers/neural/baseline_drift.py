"""A network that predicts only what the snapshots' Gaussian bridge misses of the control."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._layout import Layout
from torchbridge.data.clouds import moments
from torchbridge.solvers.laws.gaussian import GaussianLaw
from torchbridge.solvers.laws.law import each_time
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.control_drift import ControlDrift
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.systems.slots import Memo

# The baseline is a dense matrix for each time, so the pairs of one draw share this many times.
_TIMES = 32
_MOST_STATES = 256
_ROWS_PER_STATE = 10


def is_well_known(clouds: Sequence[Cloud]) -> bool:
    """Whether the snapshots determine their covariances well, and those are small and regular."""
    size = clouds[0][0].shape[1]
    effective_rows = min(float(1 / mass.square().sum()) for _, mass in clouds)
    if size > _MOST_STATES or effective_rows < _ROWS_PER_STATE * size:
        return False
    covariances = torch.stack([moments(*cloud)[1] for cloud in clouds])
    spreads = covariances.diagonal(dim1=-2, dim2=-1).sqrt()
    if not spreads.all():
        return False
    correlations = covariances / spreads[:, None] / spreads[..., None]
    return bool(torch.linalg.eigvalsh(correlations).min() > 1e-4)


class BaselineDrift(ControlDrift):
    """Adds the Gaussian bridge's control to the network's."""

    units = (*ControlDrift.units, "covariances")
    covariances: Tensor

    def __init__(self, network: nn.Module, layout: Layout, outputs: int) -> None:
        super().__init__(network, layout, outputs)
        self._memo: Memo[GaussianLaw] = Memo()

    def calibrate(
        self,
        timeline: Timeline,
        clouds: Sequence[Cloud],
        pairs: Sequence[Pairs],
        generator: Generator,
    ) -> None:
        self.covariances = torch.stack([moments(*cloud)[1] for cloud in clouds]).to(timeline.knots)
        super().calibrate(timeline, clouds, pairs, generator)

    def _slope(self, timeline: Timeline, j: int, t: Tensor) -> Tensor:
        def build() -> GaussianLaw:
            return GaussianLaw(timeline, list(self.centres), list(self.covariances))

        t0, t1 = timeline.knots[j : j + 2]
        inner = t.clamp(t0 + 1e-6 * (t1 - t0), t1 - 1e-6 * (t1 - t0))
        return self._memo.get([self.centres, self.covariances], build).control_slope(j, inner)

    def _fractions(self, count: int, device: torch.device, generator: Generator) -> Tensor:
        """Return a few times, one from each of as many equal strata, dealt out in turn."""
        places = torch.arange(_TIMES, device=device) + _random.uniform((_TIMES,), device, generator)
        return (places / _TIMES).repeat(math.ceil(count / _TIMES))[:count]

    def _times(
        self, count: int, t0: float, t1: float, device: torch.device, generator: Generator
    ) -> Tensor:
        return t0 + (t1 - t0) * (1 - 2**-13) * self._fractions(count, device, generator)

    def _draw(
        self,
        timeline: Timeline,
        j: int,
        t: Tensor,
        pairs: Pairs,
        dtype: torch.dtype,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        x, control = super()._draw(timeline, j, t, pairs, dtype, generator)
        halves = x.unflatten(0, (2, -1))
        controls = control.unflatten(0, (2, -1))
        for i, slope in enumerate(self._slope(timeline, j, t[:_TIMES]).to(x)):
            controls[:, i::_TIMES] -= halves[:, i::_TIMES] @ slope.mT
        return x, control

    def _known(self, timeline: Timeline, j: int, t: Tensor, relative: Tensor) -> Tensor:
        return each_time(lambda time, x: x @ self._slope(timeline, j, time).mT, t, relative)

    def _unknown(
        self, timeline: Timeline, j: int, t: Tensor, relative: Tensor, control: Tensor
    ) -> Tensor:
        return control - self._known(timeline, j, t, relative)

    def _learned(
        self, timeline: Timeline, j: int, t: Tensor, relative: Tensor, group: int | None
    ) -> Tensor:
        known = self._known(timeline, j, t, relative)
        return known + super()._learned(timeline, j, t, relative, group)
