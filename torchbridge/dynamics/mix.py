"""Telling a change in the mix of a population's parts from motion.

Mass does not cross a valley of the density, so parts that differ in share have not moved.

Each snapshot is cut into parts. The parts on the two sides of a gap form families: one part and its
successor, or those that fork or merge.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchbridge.dynamics import evidence, parts
from torchbridge.dynamics.region import nearest
from torchbridge.dynamics.series import Series

_MOST_POOLED = 1600


class Families(NamedTuple):
    """The family of each part `before` a gap and `after` it. Each has parts on both sides."""

    before: Tensor
    after: Tensor


class Growth(NamedTuple):
    """The growth `rates` of `points` of the last snapshot, in standard units."""

    points: Tensor
    rates: Tensor

    def at(self, x: Tensor) -> Tensor:
        return self.rates[nearest(x, self.points)[1]]


class Mix(NamedTuple):
    """The part of each row and the parts' shares in each snapshot, and each gap's families."""

    labels: list[Tensor]
    shares: list[Tensor]
    families: list[Families]

    @property
    def is_divided(self) -> bool:
        return any(bool(gap.before.any()) for gap in self.families)

    def levelled(self, series: Series) -> Series:
        """Resample the snapshots as if every family had always had its share in the last one."""
        clouds = [series.clouds[-1]]
        wanted = self.shares[-1]
        for j, (before, after) in reversed(list(enumerate(self.families))):
            x = series.clouds[j]
            own = self.shares[j]
            wanted = own * (after.bincount(wanted) / before.bincount(own))[before]
            # Clouds of one size can have the very same mix.
            edges = (wanted.cumsum(0) * len(clouds[-1])).round().long()
            counts = edges.diff(prepend=before.new_zeros(1)).tolist()
            members = [(self.labels[j] == part).nonzero()[:, 0] for part in range(len(own))]
            rows = [mine[torch.arange(count) % len(mine)] for mine, count in zip(members, counts)]
            clouds.insert(0, x[torch.cat(rows)])
        clouds[-1] = clouds[-1][self.labels[-1].argsort(stable=True)]
        clouds = [x[_interleaved(len(x))] for x in clouds]
        return Series(series.times, clouds, [torch.zeros(len(x), dtype=torch.long) for x in clouds])

    def _rates(self, times: Sequence[float], k: int) -> Tensor:
        """Return how fast each part of snapshot `k` grew in the gap before, against the whole."""
        before, after = self.families[k - 1]
        gains = (after.bincount(self.shares[k]) / before.bincount(self.shares[k - 1])).log()
        return gains[after] / (times[k] - times[k - 1])

    def growth(self, series: Series, hidden: Sequence[int]) -> Growth | None:
        """Return the latest rates of growth, or None if they have no support.

        They are kept as far as carrying rates on predicted the mix of the `hidden` snapshots.
        """
        times = series.times

        def score(k: int, share: float) -> float:
            before, after = self.families[k - 1]
            gains = share * self._rates(times, k - 1) * (times[k] - times[k - 1])
            guess = before.bincount((self.shares[k - 1].log() + gains).softmax(0))
            missed = float((guess - after.bincount(self.shares[k])).abs().sum()) / 2
            return math.hypot(missed, len(series.clouds[k]) ** -0.5)

        none, half, whole = ([score(k, share) for k in hidden] for share in (0, 0.5, 1))
        # Rates that failed in the latest test have changed, whatever they did before.
        if not evidence.wins(whole, none) or whole[0] >= none[0]:
            return None
        last, earlier = (self._rates(times, len(times) - back) for back in (1, 2))
        before, after = self.families[-1]
        family_rates = before.bincount(self.shares[-2] * earlier) / before.bincount(self.shares[-2])
        earlier = family_rates[after]
        # One gap's rates are noisy, so two are averaged. Rates that have just fallen may go on
        # falling.
        now, then = (float(rates.max() - rates.min()) + 1e-12 for rates in (last, earlier))
        share = evidence.blend(none, half, whole) * min(now / then, 1)
        return Growth(series.clouds[-1], share * (last + earlier)[self.labels[-1]] / 2)


def _interleaved(size: int) -> Tensor:
    """Return an order in which any beginning takes evenly from the whole."""
    return (torch.arange(size, dtype=torch.float64) * (5**0.5 - 1) / 2).frac().argsort()


def _standing(clouds: Sequence[Tensor]) -> list[Tensor]:
    """Label the parts that stay in place.

    All the snapshots together show a valley that is too shallow for any one to show.
    """
    pool = torch.cat([x[: max(1, _MOST_POOLED // len(clouds))] for x in clouds])
    pooled = parts.find(pool)
    none = [torch.zeros(len(x), dtype=torch.long) for x in clouds]
    found = [parts.borrowed(x, pool, pooled) if pooled.any() else None for x in clouds]
    # A cloud that moves leaves valleys too, but no snapshot has all of those parts.
    if 2 * sum(own is not None for own in found) <= len(clouds):
        return none
    return [whole if own is None else own for own, whole in zip(found, none)]


def track(series: Series) -> Mix:
    """Cut each snapshot into parts, and join the parts into families across each gap."""
    clouds = series.clouds
    labels = list(map(parts.find, series.clouds))
    labels = [
        own if own.max() >= shared.max() else shared
        for own, shared in zip(labels, _standing(clouds))
    ]
    onward = list(pairwise(range(len(clouds))))
    for lender, j in [*onward, *((k, j) for j, k in reversed(onward))]:
        if labels[j].max() < labels[lender].max():
            found = parts.borrowed(clouds[j], clouds[lender], labels[lender])
            if found is not None:
                labels[j] = found
    centres = list(map(parts.centres, clouds, labels))
    shares = [own.bincount().double() / len(own) for own in labels]
    return Mix(labels, shares, [_families(a, b) for a, b in pairwise(centres)])


def _families(before: Tensor, after: Tensor) -> Families:
    """Pair parts by their centres, whatever their shares.

    A part that is left over joins the nearest one on its own side.
    """
    if len(before) > len(after):
        return Families(*_families(after, before)[::-1])
    paired = torch.from_numpy(linear_sum_assignment(torch.cdist(before, after).square().numpy())[1])
    families = torch.cdist(after, after[paired]).argmin(1)
    families[paired] = torch.arange(len(before))
    return Families(torch.arange(len(before)), families)
