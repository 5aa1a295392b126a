"""Define what snapshots hold, and the checks that every form of input passes through."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks, _limits
from torchbridge.data.clock import Clock
from torchbridge.data.clouds import cloud, masses
from torchbridge.data.schema import Schema
from torchbridge.data.tags import Tags, as_names, encode, per_row


class Provenance(NamedTuple):
    """This records what was decided before a fit, for the model to keep.

    `constants` holds the columns that never vary, and `report` is the start of the model's report.
    `whole` holds the snapshots that these were subsampled from. A model of a mere `part` keeps no
    rows of its own. `counts` are the columns that cannot be negative. `blended` says that the
    reference is a blend, with noise on its positions, which leaves a joint coupling little to find
    beyond the pairwise ones.
    """

    constants: dict[int, float]
    report: dict[str, Any]
    whole: Any = None
    part: bool = False
    counts: Sequence[int] = ()
    blended: bool = False


class Contents(NamedTuple):
    """These are the attributes of `Snapshots`, checked and in order of time."""

    times: Tensor
    points: list[Tensor]
    weights: list[Tensor]
    tags: list[Tags]
    schema: Schema
    notes: Sequence[str] = ()
    provenance: Provenance | None = None


PER_ROW = ("points", "weights", "groups", "labels", "names", "rates")


class SnapshotArguments(NamedTuple):
    """These are the arguments of `Snapshots`, before they are checked.

    Those in `PER_ROW` hold one array for each time, or one entry for each row.
    """

    points: Any
    weights: Any = None
    groups: Any = None
    labels: Any = None
    names: Any = None
    rates: Any = None
    sizes: Any = None
    columns: Any = None
    time: str = "time"
    clock: Clock = Clock()


def checked(times: Tensor, given: SnapshotArguments) -> Contents:
    """Check and sort arguments that hold one array for each of the float64 `times`."""
    check_count(times)
    order = times.argsort().tolist()

    def in_order(name: str) -> list[Any]:
        arrays = getattr(given, name)
        if arrays is None and name != "points":
            return [None] * len(times)
        if not hasattr(arrays, "__len__") or isinstance(arrays, str) or len(arrays) != len(times):
            raise ValueError(f"{name} must hold one array for each of the {len(times)} times.")
        return [arrays[k] for k in order]

    points = in_order("points")
    weights = in_order("weights")
    _check_apart(times[order])
    places = [f"at time {times[k]:.12g}" for k in order]
    clouds = _alike([cloud(x, f"The snapshot {place}") for x, place in zip(points, places)])
    shape = tuple(clouds[0].shape[1:])
    schema = Schema(
        _names(given.columns, math.prod(shape)),
        given.time,
        given.clock,
        shape if len(shape) > 1 else (),
    )
    tags = [Tags.of(len(x)) for x in clouds]
    counts = list(map(len, clouds))
    notes: list[str] = []
    for name in PER_ROW[2:]:
        if getattr(given, name) is None:
            continue
        values: list[Any] = per_row(in_order(name), counts, name)
        if name in ("groups", "labels"):
            values, distinct, remarks = encode(values, name)
            notes += remarks
            schema = schema._replace(**{name: distinct})  # type: ignore[arg-type]
        elif name == "names":
            values = [as_names(x) for x in values]
        else:
            values = [_checks.finite(x, name).double() for x in values]
        tags = [own._replace(**{name: x}) for own, x in zip(tags, values)]  # type: ignore[arg-type]
    if given.sizes is not None:
        if np.shape(given.sizes) != (len(times),):
            raise ValueError(f"sizes must hold one number for each of the {len(times)} times.")
        tags = [
            own._replace(size=_checks.positive(list(given.sizes)[k], "A size"))
            for own, k in zip(tags, order)
        ]
    normalised = list(map(masses, weights, clouds, places))
    return Contents(times[order], clouds, normalised, tags, schema, notes)


def check_count(times: Tensor) -> None:
    if len(times) < 2:
        found = f"only one snapshot, at time {times[0]:g}" if len(times) else "no snapshot"
        raise ValueError(f"There is {found}; at least two are needed.")
    if len(times) > _limits.MOST_SNAPSHOTS:
        raise ValueError(
            f"There are {len(times)} snapshots, and the limit is {_limits.MOST_SNAPSHOTS}."
        )


def _alike(clouds: list[Tensor]) -> list[Tensor]:
    """Bring the clouds to one dtype and one device."""
    sizes = [x.shape[1] if x.ndim == 2 else tuple(x.shape[1:]) for x in clouds]
    if len(set(sizes)) > 1:
        raise ValueError(
            f"Every snapshot must have the same number of features, but they have {sizes}."
        )
    dtype = torch.float64 if any(x.dtype == torch.float64 for x in clouds) else torch.float32
    return [x.to(clouds[0].device, dtype) for x in clouds]


def _names(columns: Any, size: int) -> tuple[str, ...]:
    names = tuple(f"x{i + 1}" for i in range(size)) if columns is None else tuple(map(str, columns))
    if len(names) != size:
        raise ValueError(f"columns names {len(names)} features, but the points have {size}.")
    return names


def _check_apart(times: Tensor) -> None:
    """Refuse times that are equal, or equal but for rounding.

    An inertial path would cross so small a gap at a huge speed.
    """
    span = times[-1] - times[0]
    too_close = times.diff() <= 1e-7 * times[1:].abs().clamp(1e-7 * span, span)
    if too_close.any():
        j = int(too_close.nonzero()[0, 0])
        a, b = times[j : j + 2].tolist()
        if a == b:
            raise ValueError(f"Two snapshots share the time {a:g}; join them.")
        raise ValueError(
            f"The times {a!r} and {b!r} differ only by rounding; round them to make one snapshot."
        )
