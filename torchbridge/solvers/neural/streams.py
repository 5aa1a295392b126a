"""Batches from a user's own loader."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.neural.pools import Pairs, joined

# Rows that set the network's units, and from which paths between given ends start.
_PREVIEW = 2048


def read_batch(batch: object, groups: int) -> Pairs:
    """`x1`, or `(x0, x1)`, with whole-number labels after them or not. Labels count only if there are `groups`."""
    parts: list[Any] = list(batch) if isinstance(batch, list | tuple) else [batch]
    if not parts or not all(isinstance(part, Tensor) and part.ndim for part in parts):
        raise ValueError(f"A batch must be x1, (x1, labels), (x0, x1) or (x0, x1, labels); got {type(batch).__name__}.")
    labelled = len(parts) > 1 and not parts[-1].is_floating_point() and parts[-1].numel() == len(parts[-1])
    labels = parts.pop().flatten().long() if labelled else None
    if len(parts) > 2 or len(parts[0]) != len(parts[-1]):
        raise ValueError("A batch must hold one or two tensors of points, with as many rows each, and then any labels.")
    if groups and (labels is None or labels.min() < 0 or labels.max() >= groups):
        raise ValueError(f"With groups={groups}, each batch must end with whole-number labels from 0 to {groups - 1}.")
    points = [part if part.is_floating_point() else part.float() for part in parts]
    *start, end = (_checks.finite(x[:, None] if x.ndim == 1 else x, "A batch") for x in points)
    return Pairs(start[0] if start else None, end, labels if groups else None)


def flat_pairs(batch: object, groups: int, noise: bool, dim: int) -> Pairs:
    x0, x1, labels = read_batch(batch, groups)
    if (x0 is None) != noise or any(x is not None and x[0].numel() != dim for x in (x0, x1)):
        raise ValueError(f"This model takes batches of {'x1' if noise else '(x0, x1)'} with {dim} values in a point.")
    return Pairs(None if x0 is None else x0.flatten(1), x1.flatten(1), labels)


def preview(loader: Iterable[object], groups: int) -> Snapshots:
    """The first rows, as snapshots at the times 0 and 1. The run then reads the loader from its beginning."""
    parts: list[Pairs] = []
    with torch.random.fork_rng([]):
        batches = iter(loader)
        if batches is loader:
            raise ValueError("The loader can be read only once; give a DataLoader, or another iterable that restarts.")
        for batch in batches:
            parts.append(read_batch(batch, groups))
            if sum(len(part.x1) for part in parts) >= _PREVIEW:
                break
    if not parts:
        raise ValueError("The loader gave no batch.")
    x0, x1, labels = joined(parts).to(torch.device("cpu"))
    data = Snapshots.from_noise(x1) if x0 is None else Snapshots([0, 1], [x0, x1])
    if labels is None:
        return data
    tags = [tags._replace(groups=labels) for tags in data.tags]
    return data.changed(tags=tags, schema=data.schema._replace(groups=tuple(range(groups))))


def count_groups(fit: Fit, labels: Tensor) -> None:
    """Make the groups' shares those among all the rows that the run has seen, which the report counts."""
    seen, shares = fit.report.get("rows", 0), torch.tensor(fit.outline.shares[0], dtype=torch.float64)
    counts = seen * shares + labels.cpu().bincount(minlength=len(shares))
    fit.report["rows"] = seen + len(labels)
    fit.outline = fit.outline._replace(shares=[(counts / counts.sum()).tolist()] * 2)
