"""Subsample a snapshot's rows by strata, so that each group stays and keeps its share."""

import torch
from torch import Generator, Tensor

from torchbridge import _random

# A rare group gets this many rows, as long as such floors could take no more than half of them all.
_FLOOR = 30


def rows_by_group(codes: Tensor, mass: Tensor) -> list[Tensor]:
    """Return the increasing indices of the rows that have weight, for each group that has any."""
    rows = mass.nonzero()[:, 0]
    ranked, order = codes.to(mass.device)[rows].sort(stable=True)
    return list(rows[order].split(ranked.unique_consecutive(return_counts=True)[1].tolist()))


def quotas(shares: Tensor, most: Tensor, size: int, floor: int) -> list[int]:
    """Deal out `size` rows by positive `shares`: to each group from `floor` to its `most`."""
    least = most.clamp_max(floor)
    if not least.sum() < size < most.sum():
        return (least if size <= least.sum() else most).tolist()

    def dealt(level: float) -> Tensor:
        return (shares.log() + level).exp().clamp(least, most)

    # The bisection is on the logarithm of the rows for a unit of share, since shares may be of any
    # magnitude.
    low = -float(shares.max().log())
    high = float((most.log() - shares.log()).max()) + 1
    for _ in range(60):
        middle = (low + high) / 2
        if dealt(middle).sum() <= size:
            low = middle
        else:
            high = middle
    exact = dealt(low)
    counts = exact.long()
    # The rows lost to rounding down go to the largest remainders.
    by_remainder = (exact - counts).argsort(descending=True, stable=True)
    counts[by_remainder[: size - int(counts.sum())]] += 1
    return counts.tolist()


def thinned(
    mass: Tensor, codes: Tensor | None, size: int, generator: Generator | None
) -> tuple[Tensor, Tensor]:
    """Draw at most `size` rows, or one of each group if those are more.

    Return their increasing indices, and their weights up to a factor.
    """
    if mass.count_nonzero() <= size:
        return mass.nonzero()[:, 0], mass[mass > 0]
    if codes is None:
        return _random.resample(mass, size, generator).unique(return_counts=True)
    groups = rows_by_group(codes, mass)
    kept = torch.zeros_like(mass)
    shares = torch.stack([mass[rows].sum() for rows in groups]).cpu()
    floor = max(1, min(_FLOOR, size // (2 * len(groups))))
    available = torch.tensor(list(map(len, groups)))
    for rows, share, quota in zip(groups, shares, quotas(shares, available, size, floor)):
        chosen, weights = thinned(mass[rows], None, quota, generator)
        kept[rows[chosen]] = float(share) * (weights.double() / weights.sum())
    return kept.nonzero()[:, 0], kept[kept > 0]


def weights_keeping_shares(mass: Tensor, codes: Tensor | None, rows: Tensor) -> Tensor:
    """Reweight these rows so that each group has the weight that it had among all rows."""
    if codes is None:
        return mass[rows]
    codes = codes.to(mass.device)
    before = codes.bincount(mass)
    after = codes[rows].bincount(mass[rows], len(before))
    return mass[rows] * (before / after.where(after > 0, 1.0))[codes[rows]]
