"""What snapshots hold, and the checks that every form of input passes through."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbridge import _limits
from torchbridge.data.clock import Clock
from torchbridge.data.clouds import cloud, masses
from torchbridge.data.schema import Schema


class Provenance(NamedTuple):
    """What was decided before a fit, for the model to keep: columns that never vary, and the start of its report."""

    constants: dict[int, float]
    report: dict[str, Any]


class Contents(NamedTuple):
    """The attributes of `Snapshots`, checked and in order of time."""

    times: Tensor
    points: list[Tensor]
    weights: list[Tensor]
    schema: Schema
    notes: Sequence[str] = ()
    provenance: Provenance | None = None


def checked(times: Tensor, points: Any, weights: Any, columns: Any, time: str, clock: Clock) -> Contents:
    """Contents from one cloud, and perhaps one array of weights, for each of the float64 `times`."""
    check_count(times)
    weights = [None] * len(times) if weights is None else weights
    for name, given in (("points", points), ("weights", weights)):
        if not hasattr(given, "__len__") or len(given) != len(times):
            raise ValueError(f"{name} must hold one array for each of the {len(times)} times.")
    order = times.argsort().tolist()
    _check_apart(times[order])
    places = [f"at time {times[k]:.12g}" for k in order]
    clouds = _alike([cloud(points[k], f"The snapshot {place}") for k, place in zip(order, places)])
    shares = [masses(weights[k], x, place) for k, x, place in zip(order, clouds, places)]
    return Contents(times[order], clouds, shares, Schema(_names(columns, clouds[0].shape[1]), time, clock))


def check_count(times: Tensor) -> None:
    if len(times) < 2:
        found = f"only one snapshot, at time {times[0]:g}" if len(times) else "no snapshot"
        raise ValueError(f"There is {found}; at least two are needed.")
    if len(times) > _limits.MOST_SNAPSHOTS:
        raise ValueError(f"There are {len(times)} snapshots, and the limit is {_limits.MOST_SNAPSHOTS}.")


def _alike(clouds: list[Tensor]) -> list[Tensor]:
    """The clouds in one dtype, on one device."""
    sizes = [x.shape[1] for x in clouds]
    if len(set(sizes)) > 1:
        raise ValueError(f"Every snapshot must have the same number of features, but they have {sizes}.")
    dtype = torch.float64 if any(x.dtype == torch.float64 for x in clouds) else torch.float32
    return [x.to(clouds[0].device, dtype) for x in clouds]


def _names(columns: Any, size: int) -> tuple[str, ...]:
    names = tuple(f"x{i + 1}" for i in range(size)) if columns is None else tuple(map(str, columns))
    if len(names) != size:
        raise ValueError(f"columns names {len(names)} features, but the points have {size}.")
    return names


def _check_apart(times: Tensor) -> None:
    """Refuse times that are equal, or equal but for rounding: an inertial path would cross that gap at a huge speed."""
    span = times[-1] - times[0]
    for j in (times.diff() <= 1e-7 * times[1:].abs().clamp(1e-7 * span, span)).nonzero()[:1, 0].tolist():
        a, b = times[j : j + 2].tolist()
        if a == b:
            raise ValueError(f"Two snapshots share the time {a:g}; join them.")
        raise ValueError(f"The times {a!r} and {b!r} differ only by rounding; round them to make one snapshot.")
