"""The law of paths between two sets of images."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge.data import crops
from torchbridge.solvers.laws.law import Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.drift_models import DriftModels
from torchbridge.solvers.neural.network_law import NetworkLaw


class ImageLaw(NetworkLaw):
    """Takes images `(N, C, *sides)` of any size, and flat states of the `shape` that it keeps."""

    def __init__(
        self,
        timeline: Timeline,
        drifts: DriftModels,
        shape: Sequence[int],
        points: Sequence[Tensor] = (),
        masses: Sequence[Tensor] = (),
    ) -> None:
        super().__init__(timeline, drifts, None, points, masses)
        self.shape = tuple(shape)

    def facts(self) -> Report:
        return {"shape": self.shape}

    def images(self, value: Any) -> Tensor | None:
        """Check a user's images `(*batch, C, *sides)`. Return None for the system's flat states."""
        x = _checks.finite(value, "x")
        axes = len(self.shape)
        are_images = x.ndim >= axes and x.shape[-axes] == self.shape[0] and all(x.shape[-axes:])
        are_flat = x.shape[-1:] == (self.timeline.system.state_dim,) == (math.prod(self.shape),)
        # Images may be as wide as a flat state is long. They are then told by their batch.
        if are_images and (not are_flat or (x.ndim > axes and (axes == 2 or x.shape[-2] > 1))):
            return x
        if are_flat:
            return None
        form = crops.form(axes - 1, self.shape[0])
        raise ValueError(f"x must be images (*batch, {form}), but its shape is {tuple(x.shape)}.")

    def _shaped(self, x: Tensor) -> Tensor:
        if x.ndim > 2:
            return x
        if x.shape[1] != math.prod(self.shape):
            raise ValueError(
                "This model carries images, with push and pull. For flat states, as in torchsde,"
                f" fit it with a system for the whole image: Brownian({self.shape})."
            )
        return x.unflatten(1, self.shape)

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        return super().control(j, t, self._shaped(x)).reshape(x.shape)

    def onward(
        self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        return self._carried(0, x, start, times, generator)

    def backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        if len(self.drifts) < 2:
            raise ValueError("pull needs the backward model; fit with backward=True.")
        times = sum(self.timeline.times) - times
        return self._carried(1, x, times[0], times, generator)

    def _carried(
        self, direction: int, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        drifts = self.drifts
        paths = drifts[direction].simulate(
            self.timeline, self._shaped(x), start, times, drifts.resolution, None, generator
        )
        return paths.reshape(len(times), *x.shape)
