"""The batches of a user's own loader, as the pairs that `NeuralBridge` trains on."""

import math
import warnings
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchbridge.data import batches
from torchbridge.data.batches import ONE_SHAPE, Batch
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.neural.pairs import Pairs, joined
from torchbridge.solvers.trainable import wide_states

# These many rows set the network's units, and paths between given ends start from them.
_PREVIEW = 2048
_LEAST_PREVIEW = 8


def _as_pairs(batch: Batch, groups: int) -> Pairs:
    """Labels count only if there are `groups`."""
    labels = batch.labels
    if batch.condition is not None and labels is None:
        raise ValueError(
            "A batch must hold one or two tensors of points, and then any whole-number labels;"
            f" DiffusionBridge takes other conditions. If these are single points: {ONE_SHAPE}"
        )
    if groups and (labels is None or labels.min() < 0 or labels.max() >= groups):
        raise ValueError(
            f"With groups={groups}, each batch must end with whole-number labels from 0 to"
            f" {groups - 1}."
        )
    end = _with_features(batch.targets)
    start = None
    if batch.source is not None:
        start = _with_features(batch.source)
        _check_same_shape(start.shape[1:], end.shape[1:])
        if torch.float64 in (start.dtype, end.dtype):
            start = start.double()
            end = end.double()
    return Pairs(start, end, labels if groups else None)


def _with_features(x: Tensor) -> Tensor:
    return x[:, None] if x.ndim == 1 else x


def _check_same_shape(first: Sequence[int], other: Sequence[int]) -> None:
    """Flat points go with any shape of their size."""
    both_shaped = len(first) > 1 and len(other) > 1
    if math.prod(first) != math.prod(other) or (both_shaped and tuple(first) != tuple(other)):
        raise ValueError(
            f"The batches hold points of the shapes {tuple(first)} and {tuple(other)}. {ONE_SHAPE}"
        )


def flat_pairs(batch: object, groups: int, schema: Schema) -> Pairs:
    """Read a batch, and check it against the data that the model was built for."""
    x0, x1, labels = _as_pairs(batches.read(batch), groups)
    dim = len(schema.columns)
    form = "x1" if schema.noise else "(x0, x1)"
    takes = f"This model takes batches of {form} with {dim} values in a point."
    if (x0 is None) != schema.noise:
        raise ValueError(takes)
    if math.prod(x1.shape[1:]) != dim:
        raise ValueError(f"{takes} {ONE_SHAPE}")
    _check_same_shape(schema.shape or (dim,), x1.shape[1:])
    return Pairs(None if x0 is None else x0.flatten(1), x1.flatten(1), labels)


def _first_pairs(loader: Iterable[object], groups: int) -> Pairs:
    parts: list[Pairs] = []
    rows = 0
    for batch in batches.from_loader(loader):
        part = _as_pairs(batch, groups)
        if not parts and not groups and batch.labels is not None:
            warnings.warn(
                "The loader's labels are ignored. To condition on them, give NeuralBridge groups=,"
                " the number of classes.",
                stacklevel=2,
            )
        first = parts[0] if parts else part
        _check_same_shape(first.x1.shape[1:], part.x1.shape[1:])
        if (first.x0 is None) != (part.x0 is None):
            raise ValueError(
                "Some batches hold x1 and others (x0, x1); a loader must give one kind throughout."
            )
        rows += batch.rows
        surplus = rows - wide_states.sample_rows(rows, first.x1[0].numel(), _LEAST_PREVIEW)
        parts.append(part.take(slice(batch.rows - surplus)))
        if surplus or rows >= _PREVIEW:
            break
    if not parts:
        raise ValueError("The loader gave no batch.")
    return joined(parts).to(torch.device("cpu"))


def preview(loader: Iterable[object], groups: int) -> Snapshots:
    """Return the loader's first rows, as snapshots at the times 0 and 1."""
    x0, x1, labels = _first_pairs(loader, groups)
    data = Snapshots.from_noise(x1) if x0 is None else Snapshots([0, 1], [x0, x1])
    if labels is None:
        return data
    tags = [tags._replace(groups=labels) for tags in data.tags]
    return data.changed(tags=tags, schema=data.schema._replace(groups=tuple(range(groups))))


def count_groups(fit: Fit, seen: int, labels: Tensor) -> None:
    """Make the groups' shares those among the rows `seen` before and these new ones."""
    shares = torch.tensor(fit.outline.shares[0], dtype=torch.float64)
    counts = seen * shares + labels.cpu().bincount(minlength=len(shares))
    fit.report["rows"] = seen + len(labels)
    fit.outline = fit.outline._replace(shares=[(counts / counts.sum()).tolist()] * 2)
