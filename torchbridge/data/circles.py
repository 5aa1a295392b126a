"""Handle periodic columns, such as longitudes and angles.

A fit works on the line. Each snapshot is cut open once and laid beside the one before, where the
transport between them round the circle is cheapest. Results are wrapped again.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.readers.table import find

# A cloud can be cut open if some arc of `_ARC` of the circle holds under `_NEARLY_EMPTY` of its
# weight.
_ARC = 1 / 8
_NEARLY_EMPTY = 0.03
_QUANTILES = 512
_USUAL_RANGES = ((-180.0, 360.0), (0.0, 360.0), (-math.pi, 2 * math.pi), (0.0, 2 * math.pi))
_ANGLES = re.compile(
    r"(^|[^a-z])(lon|long|lng)($|[^a-z])|longitude|angle|azimuth|bearing|heading|phase|theta", re.I
)
_MOST_LOOKED_AT = 200


class Circle(NamedTuple):
    """A periodic column has values from `low` to `low + period`."""

    column: int
    period: float
    low: float


def declared(
    periods: Mapping[str | int, float], columns: Sequence[str], points: Sequence[Tensor]
) -> tuple[Circle, ...]:
    """Return a circle for each column that `periods` names.

    Results are to be in the range that the data is in: starting at 0, centred on 0, or else
    starting at the data's least value.
    """
    if not isinstance(periods, Mapping):
        raise ValueError(
            'periods must give a period for each column that wraps, such as {"longitude": 360}.'
        )
    found = {}
    for name, period in periods.items():
        by_place = isinstance(name, int) and 0 <= name < len(columns)
        column = int(name) if by_place else find(columns, str(name), "the data", "feature")
        period = _checks.positive(period, f"The period of {name!r}")
        least, most = torch.cat([x.flatten(1)[:, column] for x in points]).aminmax()
        lows = [
            low
            for low in (0.0, -period / 2, float(least))
            if low - 1e-6 * period <= least and most <= low + 1.000001 * period
        ]
        found[column] = Circle(column, period, lows[0] if lows else 0.0)
    return tuple(found.values())


def wrapped(x: Tensor, circles: Sequence[Circle], middles: Tensor | None = None) -> Tensor:
    """Wrap flat rows into the circles' own ranges.

    With `middles` `(*, len(circles))`, wrap them to within half a period of those instead.
    """
    x = x.clone() if circles else x
    for k, (column, period, low) in enumerate(circles):
        start = low if middles is None else middles[..., k].to(x) - period / 2
        x[..., column] -= period * ((x[..., column].detach() - start) / period).floor()
    return x


def middles(x: Tensor, circles: Sequence[Circle]) -> list[float]:
    """Return the middle of each periodic column's range, for flat rows that are unwrapped."""
    return [float(sum(x[:, circle.column].aminmax()) / 2) for circle in circles]


def mean_direction(x: Tensor, circles: Sequence[Circle]) -> Tensor:
    """Return the circular mean of flat rows, in each circle's range."""
    angles = [
        2 * math.pi * (x[:, column].double() - low) / period for column, period, low in circles
    ]
    turns = [float(torch.atan2(a.sin().mean(), a.cos().mean())) / (2 * math.pi) % 1 for a in angles]
    return torch.tensor(
        [low + turn * period for turn, (_, period, low) in zip(turns, circles)], dtype=torch.float64
    )


def side_by_side(guess: Tensor, truth: Tensor, circles: Sequence[Circle]) -> tuple[Tensor, Tensor]:
    """Put two clouds on one turn of each circle, so that their distances are the short ones."""
    if not circles:
        return guess, truth
    middle = mean_direction(truth.flatten(1), circles)
    return wrapped(guess.flatten(1), circles, middle), wrapped(truth.flatten(1), circles, middle)


def _levels(like: Tensor) -> Tensor:
    return (torch.arange(_QUANTILES).to(like) + 0.5) / _QUANTILES


def quantiles_of(values: Tensor, weights: Tensor) -> Tensor:
    ordered, order = values.double().sort()
    reached = weights[order].double().cumsum(0)
    return ordered[torch.searchsorted(reached[:-1].contiguous(), _levels(reached) * reached[-1])]


def laid_out(
    values: Tensor, weights: Tensor, circle: Circle, before: Tensor | None
) -> Tensor | None:
    """Unwrap one cloud's values onto the line, or return None if they cover the whole circle.

    `before` holds the quantiles of the previous cloud, beside which this one is laid.
    """
    (_, period, low) = circle
    weights = weights.double() / weights.sum()
    inside = low + (values.double() - low) % period
    ordered, order = inside.sort()
    reached = torch.cat([weights[order], weights[order]]).cumsum(0)
    twice = torch.cat([ordered, ordered + period])
    # The weight within an arc just past each value.
    arc_ends = torch.searchsorted(twice, ordered + _ARC * period, right=True) - 1
    ahead = reached[arc_ends] - reached[: len(ordered)]
    if ahead.min() > _NEARLY_EMPTY:
        return None
    levels = _levels(weights)

    def quantiles(first: int) -> Tensor:
        """Return the quantiles of the cloud that starts at index `first`.

        The index is into the endless repetition of the ordered values, one turn after another.
        """
        turn, place = divmod(first, len(ordered))
        passed = reached[place] - weights[order[place]]
        indices = torch.searchsorted(reached, passed + levels)
        return twice[indices.clamp(place, place + len(ordered) - 1)] + turn * period

    # The cut starts at the widest gap in the emptiest arcs.
    gaps = twice.diff()[: len(ordered)]
    emptiest = ahead <= ahead.min() + 1e-12
    first = int((gaps * emptiest).argmax()) + 1
    if before is not None:
        first += len(ordered) * round(float((before - quantiles(first)).mean()) / period)
        # The cost is convex in the weight that goes round the other way, so ever shorter moves find
        # its least.
        step = len(ordered) // 2
        while step:
            first = min(
                (first, first - step, first + step),
                key=lambda k: float((quantiles(k) - before).square().sum()),
            )
            step //= 2
    else:
        first -= len(ordered) * math.floor((float(quantiles(first).mean()) - low) / period)
    turn, place = divmod(first, len(ordered))
    return (inside + period * (turn + (order.argsort() < place))).to(values)


def undeclared(
    columns: Sequence[str], points: Sequence[Tensor], circles: Sequence[Circle]
) -> list[str]:
    """Return a note on each column that seems periodic but was not declared so.

    Such a column reaches both ends of a usual range of angles, and either is named like an angle or
    has almost no values in the middle of that range.
    """
    if points[0].ndim != 2 or len(columns) > _MOST_LOOKED_AT:
        return []
    notes = []
    known = [circle.column for circle in circles]
    ends = torch.stack([end for x in points for end in x.detach().aminmax(dim=0)])
    for column, (name, least, most) in enumerate(
        zip(columns, ends.amin(0).tolist(), ends.amax(0).tolist())
    ):
        if column in known:
            continue
        named = bool(_ANGLES.search(name))
        for low, period in _USUAL_RANGES:
            margin = period * (0.15 if named else 0.03)
            reaches_low = -1e-6 * period <= least - low < margin
            reaches_high = -1e-6 * period <= low + period - most < margin
            if not (reaches_low and reaches_high):
                continue
            values = torch.cat([x[:, column] for x in points])
            middle_share = ((values - low - period / 2).abs() < period / 6).double().mean()
            if named or (middle_share < 0.01 and len(values.unique()) > 20):
                notes.append(
                    f"The column {name!r} seems to wrap, so paths may go the long way round."
                    f" If it does, say so: --period {name}={period:.7g}, or periods= in Python."
                )
    return notes
