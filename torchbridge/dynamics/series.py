"""Snapshots in standard units, which is all that a law of motion is fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots


class Units(NamedTuple):
    """A feature is `centre + unit * x`, and a time is `origin + gap * t`."""

    centre: Tensor
    unit: Tensor
    origin: float
    gap: float

    @classmethod
    def of(cls, data: Snapshots, shared: bool = False) -> "Units":
        """The overall mean and spread of each feature, and the median gap."""
        clouds = [(x.double().cpu(), mass.cpu()) for x, mass in zip(data.points, data.weights)]
        first = clouds[0][0][0]
        centre = first + torch.stack([mass @ (x - first) for x, mass in clouds]).mean(0)
        variance = torch.stack([mass @ (x - centre).square() for x, mass in clouds]).mean(0)
        variance = variance.mean().expand_as(variance) if shared else variance
        unit = variance.sqrt().where(variance > 0, 1e-9 * centre.abs().where(centre != 0, 1.0))
        return cls(centre, unit, float(data.times[0]), float(data.times.diff().median()))

    def points(self, x: Tensor) -> Tensor:
        return (x.double().cpu() - self.centre) / self.unit

    def time(self, t: Tensor) -> Tensor:
        return (t.cpu() - self.origin) / self.gap


class Series(NamedTuple):
    """Equally weighted float64 clouds at increasing times, on the CPU, and each point's group."""

    times: list[float]
    clouds: list[Tensor]
    groups: list[Tensor]

    @classmethod
    def of(cls, data: Snapshots, units: Units, size: int, generator: Generator | None) -> "Series":
        """At most `size` points of each snapshot, in random order."""
        clouds, groups = [], []
        for x, mass, tags in zip(data.points, data.weights, data.tags):
            if not (mass == mass[0]).all():
                rows = _random.resample(mass, min(size, 4 * len(x)), generator)
            elif len(x) > size:
                rows = _random.stratified(x, size, generator)
            else:
                rows = _random.permutation(len(x), x.device, generator)
            # Fits magnify rounding errors. On this grid, the same data in other units is the same.
            clouds.append((units.points(x[rows]) * 2**20).round() / 2**20)
            groups.append(0 * rows.cpu() if tags.groups is None else tags.groups[rows.cpu()])
        return cls(units.time(data.times).tolist(), clouds, groups)

    def only(self, keep: Sequence[int]) -> "Series":
        return Series([self.times[k] for k in keep], [self.clouds[k] for k in keep], [self.groups[k] for k in keep])

    def first(self, size: int) -> "Series":
        return Series(self.times, [x[:size] for x in self.clouds], [codes[:size] for codes in self.groups])

    @property
    def dim(self) -> int:
        return self.clouds[0].shape[1]
