"""Batches from a user's own loader."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.neural.pairs import Pairs, joined
from torchbridge.solvers.trainable import wide_states

# Rows that set the network's units, and from which paths between given ends start.
_PREVIEW, _LEAST_PREVIEW = 2048, 8
_ONE_SHAPE = "Crop, pad or resize the points to one shape in the dataset, so that a batch stacks them in one tensor."


def read_batch(batch: object, groups: int) -> Pairs:
    """`x1`, or `(x0, x1)`, with whole-number labels after them or not. Labels count only if there are `groups`."""
    parts: list[Any] = list(batch) if isinstance(batch, list | tuple) else [batch]
    if not parts or not all(isinstance(part, Tensor) and part.ndim and not part.is_nested for part in parts):
        ragged = any(isinstance(part, list | tuple) or getattr(part, "is_nested", False) for part in parts)
        found = f"lists of points or nested tensors. {_ONE_SHAPE}" if ragged else f"{type(batch).__name__}."
        raise ValueError(f"A batch must be x1, (x1, labels), (x0, x1) or (x0, x1, labels); got {found}")
    if any(part.is_complex() for part in parts):
        raise ValueError(
            "A batch must be real, not complex. Give the two parts as channels: torch.cat([x.real, x.imag], 1)."
        )
    labelled = len(parts) > 1 and not parts[-1].is_floating_point() and parts[-1].numel() == len(parts[-1])
    labels = parts.pop().flatten().long() if labelled else None
    if len(parts) > 2 or len(parts[0]) != len(parts[-1]):
        raise ValueError(
            f"A batch must hold one or two tensors of points, with as many rows each, and then any labels. {_ONE_SHAPE}"
        )
    if groups and (labels is None or labels.min() < 0 or labels.max() >= groups):
        raise ValueError(f"With groups={groups}, each batch must end with whole-number labels from 0 to {groups - 1}.")
    points = [part if part.is_floating_point() else part.float() for part in parts]
    *start, end = (_checks.finite(x[:, None] if x.ndim == 1 else x, "A batch") for x in points)
    for x in start:
        _check_same_shape(x.shape[1:], end.shape[1:])
    return Pairs(start[0] if start else None, end, labels if groups else None)


def _check_same_shape(first: Sequence[int], other: Sequence[int]) -> None:
    """Flat points go with any shape of their size."""
    if math.prod(first) != math.prod(other) or (min(len(first), len(other)) > 1 and tuple(first) != tuple(other)):
        raise ValueError(f"The batches hold points of the shapes {tuple(first)} and {tuple(other)}. {_ONE_SHAPE}")


def flat_pairs(batch: object, groups: int, schema: Schema) -> Pairs:
    (x0, x1, labels), dim = read_batch(batch, groups), len(schema.columns)
    takes = f"This model takes batches of {'x1' if schema.noise else '(x0, x1)'} with {dim} values in a point."
    if (x0 is None) != schema.noise:
        raise ValueError(takes)
    if math.prod(x1.shape[1:]) != dim:
        raise ValueError(f"{takes} {_ONE_SHAPE}")
    _check_same_shape(schema.shape or (dim,), x1.shape[1:])
    return Pairs(None if x0 is None else x0.flatten(1), x1.flatten(1), labels)


def _batches(loader: Iterable[object]) -> Iterator[object]:
    batches = iter(loader)
    if batches is loader:
        raise ValueError("The loader can be read only once; give a DataLoader, or another iterable that restarts.")
    try:
        yield from batches
    except RuntimeError as error:
        # What torch's collation says of ragged items, in the main process and in a worker.
        if not any(words in str(error) for words in ("equal size", "storage that is not resizable")):
            raise
        raise ValueError(f"The loader could not stack its items into a batch. {_ONE_SHAPE}") from error


def preview(loader: Iterable[object], groups: int) -> Snapshots:
    """The first rows, as snapshots at the times 0 and 1. The run then reads the loader from its beginning."""
    parts: list[Pairs] = []
    with torch.random.fork_rng([]):
        for batch in _batches(loader):
            parts.append(read_batch(batch, groups))
            _check_same_shape(parts[0].x1.shape[1:], parts[-1].x1.shape[1:])
            if (parts[0].x0 is None) != (parts[-1].x0 is None):
                raise ValueError("Some batches hold x1 and others (x0, x1); a loader must give one kind throughout.")
            rows = sum(len(part.x1) for part in parts)
            kept = wide_states.sample_rows(rows, math.prod(parts[0].x1.shape[1:]), _LEAST_PREVIEW)
            if kept < rows:
                parts[-1] = parts[-1].take(slice(len(parts[-1].x1) - (rows - kept)))
            if kept < rows or rows >= _PREVIEW:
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
