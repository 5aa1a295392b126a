"""Full states for groups that have hidden components, are missing from an inner snapshot or share common rows."""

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
    """Each group's own Sinkhorn paths, at every time from its first to its last. Within a group, rows line up."""
    few = data.subsample(lifting.coupling_budget(data), generator=generator)
    exact = SinkhornBridge(system).fit(
        few.changed(provenance=Provenance({}, {}, part=True)), generator=generator
    )
    times, columns = data.times.tolist(), [list[tuple]() for _ in data.points]
    for code, name in enumerate(data.schema.groups):
        shares = {
            k: found[name]
            for k, t in enumerate(times)
            if name in (found := exact.group_shares(t, t))
        }
        if shares:
            least = wide_states.sample_rows(_LEAST_PATHS, system.state_dim)
            count = max(least, round(max(shares.values()) * max(map(len, few.points))))
            paths = exact.sample(
                [times[k] for k in shares], count, state=True, group=name, generator=generator
            )
            for (k, share), x in zip(shares.items(), paths.flatten(2).double()):
                columns[k].append(
                    (x, x.new_full((count,), share / count), torch.full((count,), code))
                )
    points, weights, codes = zip(
        *([torch.cat(parts) for parts in zip(*column)] for column in columns)
    )
    states = Snapshots(times, points, weights)
    return states.changed(
        tags=[tags._replace(groups=mine) for tags, mine in zip(states.tags, codes)]
    )
