"""Full states for groups that have hidden components, skip a snapshot or share common rows."""

from collections.abc import Sequence

import torch
from torch import Generator

from torchbridge.data.contents import Provenance
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.solvers.trainable import wide_states
from torchbridge.systems.linear import LinearSystem

_LEAST_PATHS = 2000


def has_holes(shares: Sequence[Sequence[float]]) -> bool:
    present = (torch.tensor(shares) > 0).int()
    return bool((present.diff(dim=0, prepend=0 * present[:1]) > 0).sum(0).max() > 1)


def coupled_apart(system: LinearSystem, data: Snapshots, generator: Generator) -> Snapshots:
    """Return each group's own Sinkhorn paths, at every time from its first to its last.

    Within a group, rows line up.
    """
    few = data.subsample(lifting.coupling_budget(data), generator=generator)
    part = few.changed(provenance=Provenance({}, {}, part=True))
    exact = SinkhornBridge(system).fit(part, generator=generator)
    times = data.times.tolist()
    present = [exact.group_shares(t, t) for t in times]
    least = wide_states.sample_rows(_LEAST_PATHS, system.state_dim)
    columns: list[list[tuple]] = [[] for _ in times]
    for code, name in enumerate(data.schema.groups):
        shares = {k: found[name] for k, found in enumerate(present) if name in found}
        if not shares:
            continue
        count = max(least, round(max(shares.values()) * max(map(len, few.points))))
        own = [times[k] for k in shares]
        paths = exact.sample(own, count, state=True, group=name, generator=generator)
        for (k, share), x in zip(shares.items(), paths.flatten(2).double()):
            columns[k].append((x, x.new_full((count,), share / count), torch.full((count,), code)))
    points, weights, codes = zip(*(map(torch.cat, zip(*column)) for column in columns))
    states = Snapshots(times, points, weights)
    tags = [tags._replace(groups=mine) for tags, mine in zip(states.tags, codes)]
    return states.changed(tags=tags)
