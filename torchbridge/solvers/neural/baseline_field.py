"""A network that predicts only what the Gaussian bridge through the snapshots' moments misses of the control."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.clouds import moments
from torchbridge.solvers.gaussian import GaussianBridge
from torchbridge.solvers.model import each_time
from torchbridge.solvers.neural.control_field import ControlField
from torchbridge.solvers.neural.pools import Course, Pairs
from torchbridge.systems.slots import Memo

# The baseline is a dense matrix for each time, so the pairs of one draw share this many times.
_TIMES = 32
_MOST_STATES = 256
_ROWS_PER_STATE = 10


def is_well_known(clouds: Sequence[Any]) -> bool:
    """Whether the snapshots determine their covariances well, and those are cheap and far from singular."""
    size = clouds[0][0].shape[1]
    if size > _MOST_STATES or any(1 / mass.square().sum() < _ROWS_PER_STATE * size for _, mass in clouds):
        return False
    covariances = torch.stack([moments(*cloud)[1] for cloud in clouds])
    spreads = covariances.diagonal(dim1=-2, dim2=-1).sqrt()
    if not spreads.all():
        return False
    return bool(torch.linalg.eigvalsh(covariances / spreads[:, None] / spreads[..., None]).min() > 1e-4)


class BaselineField(ControlField):
    units = (*ControlField.units, "covariances")
    covariances: Tensor

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._memo: Memo[GaussianBridge] = Memo()

    def calibrate(self, course: Course, clouds: Sequence[Any], pairs: Sequence[Pairs], generator: Generator) -> None:
        self.covariances = torch.stack([moments(*cloud)[1] for cloud in clouds]).to(course.knots)
        super().calibrate(course, clouds, pairs, generator)

    def _slope(self, course: Course, j: int, t: Tensor) -> Tensor:
        def build() -> GaussianBridge:
            return GaussianBridge(course.system).through_moments(course.knots.tolist(), self.centres, self.covariances)

        t0, t1 = course.knots[j : j + 2]
        inner = t.clamp(t0 + 1e-6 * (t1 - t0), t1 - 1e-6 * (t1 - t0))
        return self._memo.get([self.centres, self.covariances], build).control_slope(j, inner)

    def _fractions(self, count: int, device: torch.device, generator: Generator) -> Tensor:
        """A few times, one from each of as many equal strata, dealt out in turn."""
        strata = (torch.arange(_TIMES, device=device) + _random.uniform((_TIMES,), device, generator)) / _TIMES
        return strata.repeat(-(-count // _TIMES))[:count]

    def _times(self, count: int, t0: float, t1: float, device: torch.device, generator: Generator) -> Tensor:
        return t0 + (t1 - t0) * (1 - 2**-13) * self._fractions(count, device, generator)

    def _draw(
        self, course: Course, j: int, t: Tensor, pairs: Pairs, dtype: torch.dtype, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        x, control = super()._draw(course, j, t, pairs, dtype, generator)
        halves, controls = x.unflatten(0, (2, -1)), control.unflatten(0, (2, -1))
        for i, slope in enumerate(self._slope(course, j, t[:_TIMES]).to(x)):
            controls[:, i::_TIMES] -= halves[:, i::_TIMES] @ slope.mT
        return x, control

    def _learned(self, course: Course, j: int, t: Tensor, relative: Tensor, group: int | None) -> Tensor:
        known = each_time(lambda time, states: states @ self._slope(course, j, time).mT, t, relative)
        return known + super()._learned(course, j, t, relative, group)
