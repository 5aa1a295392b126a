"""Find what a prediction of a held-out snapshot is compared with: each group's own rows."""

from collections.abc import Hashable
from typing import NamedTuple

from torch import Tensor

from torchbridge.data import groups
from torchbridge.data.snapshots import Snapshots


class Target(NamedTuple):
    """A target is one group's rows in a held-out snapshot, with its `share` of the score.

    Without groups, `group` is None.
    """

    group: Hashable | None
    share: float
    points: Tensor
    weights: Tensor


def targets(data: Snapshots, k: int, given: Snapshots) -> list[Target]:
    """Return the groups of snapshot `k` that can be followed to it from the snapshots `given`.

    There may be none. A group has to be given on both sides of that time; or, for a forecast, at
    the last snapshot and at one before.
    """
    if not data.schema.groups:
        return [Target(None, 1.0, data.points[k], data.weights[k])]
    time = float(data.times[k])
    times = given.times.tolist()
    known = groups.shares(given)
    found = []
    for code, share in enumerate(groups.shares(data)[k]):
        seen = [t for t, shares in zip(times, known) if shares[code]]
        if share and len(seen) > 1 and seen[0] < time and seen[-1] >= min(time, times[-1]):
            rows = groups.members(data, code)[k]
            mass = data.weights[k][rows]
            found.append(
                Target(data.schema.groups[code], share, data.points[k][rows], mass / mass.sum())
            )
    total = sum(target.share for target in found)
    return [target._replace(share=target.share / total) for target in found]
