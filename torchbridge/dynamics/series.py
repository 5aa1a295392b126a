"""Snapshots in standard units, which is all that a law of motion is fitted to."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data import thinning
from torchbridge.data.clouds import is_even
from torchbridge.data.groups import members, shares
from torchbridge.data.snapshots import Snapshots


class StandardUnits(NamedTuple):
    """A normaliser: a feature is `centre + unit * x`, and a time is `origin + gap * t`."""

    centre: Tensor
    unit: Tensor
    origin: float
    gap: float

    @classmethod
    def of(cls, data: Snapshots, shared: bool = False) -> "StandardUnits":
        """Take the units from each feature's overall mean and spread, and from the median gap."""
        clouds = [(x.double().cpu(), mass.cpu()) for x, mass in zip(data.points, data.weights)]
        first = clouds[0][0][0]
        centre = first + torch.stack([mass @ (x - first) for x, mass in clouds]).mean(0)
        variance = torch.stack([mass @ (x - centre).square() for x, mass in clouds]).mean(0)
        if shared:
            variance = variance.mean().expand_as(variance)
        unit = variance.sqrt().where(variance > 0, 1e-9 * centre.abs().where(centre != 0, 1.0))
        return cls(centre, unit, float(data.times[0]), float(data.times.diff().median()))

    def points(self, x: Tensor) -> Tensor:
        return (x.double().cpu() - self.centre) / self.unit

    def time(self, t: Tensor) -> Tensor:
        return (t.cpu() - self.origin) / self.gap


def _draw(x: Tensor, mass: Tensor, size: int, generator: Generator | None) -> Tensor:
    """Draw `size` rows in random order, which stand for the weighted cloud with equal weights."""
    if not is_even(mass) or len(x) < size:
        return _random.resample(mass, size, generator)
    if len(x) > size:
        return _random.stratified(x, size, generator)
    return _random.permutation(size, x.device, generator)


def _draws(
    data: Snapshots, size: int, generator: Generator | None
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each snapshot, yield rows and the group that each stands for.

    Each group gets rows in proportion to its share, and at least one.
    """
    totals = [min(size, len(mass) * (1 if is_even(mass) else 4)) for mass in data.weights]
    if not data.schema.groups:
        for x, mass, total in zip(data.points, data.weights, totals):
            yield _draw(x, mass, total, generator), torch.zeros(total, dtype=torch.long)
        return
    known = torch.tensor(shares(data), dtype=torch.float64)
    # If groups outnumber the rows, every snapshot prefers the same ones: those that show the most
    # motion.
    ranked = torch.minimum(known[:-1], known[1:]).sum(0).argsort(descending=True, stable=True)
    chosen = [ranked[own[ranked] > 0][:size] for own in known]
    rows_of = {code: members(data, code) for code in torch.cat(chosen).unique().tolist()}
    for k, (x, mass, total, codes) in enumerate(zip(data.points, data.weights, totals, chosen)):
        groups = [rows_of[code][k] for code in codes.tolist()]
        most = torch.tensor([len(mine) if is_even(mass) else total for mine in groups])
        counts = thinning.quotas(known[k, codes], most, total, floor=1)
        rows = torch.cat(
            [
                mine[_draw(x[mine], mass[mine], count, generator)]
                for mine, count in zip(groups, counts)
            ]
        )
        order = _random.permutation(len(rows), rows.device, generator)
        yield rows[order], codes.repeat_interleave(torch.tensor(counts))[order.cpu()]


class Series(NamedTuple):
    """Equally weighted float64 clouds at increasing times, on the CPU, and each point's group."""

    times: list[float]
    clouds: list[Tensor]
    groups: list[Tensor]

    @classmethod
    def of(
        cls, data: Snapshots, units: StandardUnits, size: int, generator: Generator | None
    ) -> "Series":
        """Draw at most `size` points of each snapshot, in random order.

        Common rows are labelled with the groups that they start.
        """
        clouds = []
        groups = []
        for x, (rows, codes) in zip(data.points, _draws(data, size, generator)):
            # Fits magnify rounding errors. On this grid, the same data in other units is the same.
            clouds.append((units.points(x[rows]) * 2**20).round() / 2**20)
            groups.append(codes)
        return cls(units.time(data.times).tolist(), clouds, groups)

    def only(self, keep: Sequence[int]) -> "Series":
        return Series(
            [self.times[k] for k in keep],
            [self.clouds[k] for k in keep],
            [self.groups[k] for k in keep],
        )

    def first(self, size: int) -> "Series":
        return Series(
            self.times, [x[:size] for x in self.clouds], [codes[:size] for codes in self.groups]
        )

    def leaving(self, j: int) -> tuple[Tensor, Tensor]:
        """Return the points of snapshot `j` whose groups are in the next one, and their groups.

        If no group is in the next one, all the points are returned.
        """
        going_on = torch.isin(self.groups[j], self.groups[j + 1])
        rows = going_on if going_on.any() else slice(None)
        return self.clouds[j][rows], self.groups[j][rows]

    @property
    def starts(self) -> list[Tensor]:
        """The points that leave each snapshot but the last."""
        return [self.leaving(j)[0] for j in range(len(self.times) - 1)]

    @property
    def dim(self) -> int:
        return self.clouds[0].shape[1]
