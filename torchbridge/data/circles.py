"""Columns that wrap, such as longitudes and angles.

A fit works on the line. Each snapshot is cut open once and laid beside the one before, where the transport between them
round the circle is cheapest. Results are wrapped again.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.readers.table import find

# A cloud can be cut open if some arc of this share of the circle holds less than this share of its weight.
_ARC, _NEARLY_EMPTY = 1 / 8, 0.03
_QUANTILES = 512
_USUAL_RANGES = ((-180.0, 360.0), (0.0, 360.0), (-math.pi, 2 * math.pi), (0.0, 2 * math.pi))
_ANGLES = re.compile(
    r"(^|[^a-z])(lon|long|lng)($|[^a-z])|longitude|angle|azimuth|bearing|heading|phase|theta", re.I
)
_MOST_LOOKED_AT = 200


class Circle(NamedTuple):
    """A column whose values are given from `low` to `low + period`."""

    column: int
    period: float
    low: float


def declared(
    periods: Mapping[str | int, float], columns: Sequence[str], points: Sequence[Tensor]
) -> tuple[Circle, ...]:
    """Results are to be in the range that the data is in: from 0, about 0, or else from its least value."""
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
        found[column] = Circle(column, period, [*lows, 0.0][0])
    return tuple(found.values())


def wrapped(x: Tensor, circles: Sequence[Circle], middles: Tensor | None = None) -> Tensor:
    """Flat rows in the circles' own ranges, or within half a period of `middles` `(*, len(circles))`."""
    x = x.clone() if circles else x
    for k, (column, period, low) in enumerate(circles):
        start = low if middles is None else middles[..., k].to(x) - period / 2
        x[..., column] -= period * ((x[..., column].detach() - start) / period).floor()
    return x


def middles(x: Tensor, circles: Sequence[Circle]) -> list[float]:
    """The middle of each range of flat rows that have been unwrapped."""
    return [float(sum(x[:, circle.column].aminmax()) / 2) for circle in circles]


def mean_direction(x: Tensor, circles: Sequence[Circle]) -> Tensor:
    """The circular mean of flat rows, in each circle's range."""
    angles = [
        2 * math.pi * (x[:, column].double() - low) / period for column, period, low in circles
    ]
    turns = [float(torch.atan2(a.sin().mean(), a.cos().mean())) / (2 * math.pi) % 1 for a in angles]
    return torch.tensor(
        [low + turn * period for turn, (_, period, low) in zip(turns, circles)], dtype=torch.float64
    )


def side_by_side(guess: Tensor, truth: Tensor, circles: Sequence[Circle]) -> tuple[Tensor, Tensor]:
    """Two clouds on one turn of each circle, so that distances between them are the short ones."""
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
    """One cloud's values on the line, given the quantiles of the one `before`; or None if it covers the circle."""
    (_, period, low), weights = circle, weights.double() / weights.sum()
    inside = low + (values.double() - low) % period
    ordered, order = inside.sort()
    reached = torch.cat([weights[order], weights[order]]).cumsum(0)
    twice = torch.cat([ordered, ordered + period])
    # The weight within an arc just past each value.
    ahead = (
        reached[torch.searchsorted(twice, ordered + _ARC * period, right=True) - 1]
        - reached[: len(ordered)]
    )
    if ahead.min() > _NEARLY_EMPTY:
        return None
    levels = _levels(weights)

    def quantiles(first: int) -> Tensor:
        """Of the cloud that starts at this place in the endless repetition of the ordered values."""
        turn, place = divmod(first, len(ordered))
        passed = reached[place] - weights[order[place]]
        return (
            twice[
                torch.searchsorted(reached, passed + levels).clamp(place, place + len(ordered) - 1)
            ]
            + turn * period
        )

    # The widest gap in the emptiest arcs.
    first = int((twice.diff()[: len(ordered)] * (ahead <= ahead.min() + 1e-12)).argmax()) + 1
    if before is not None:
        first += len(ordered) * round(float((before - quantiles(first)).mean()) / period)
        # The cost is convex in the weight that goes round the other way, so ever shorter moves find its least.
        step = len(ordered)
        while step := step // 2:
            first = min(
                (first, first - step, first + step),
                key=lambda k: float((quantiles(k) - before).square().sum()),
            )
    else:
        first -= len(ordered) * math.floor((float(quantiles(first).mean()) - low) / period)
    turn, place = divmod(first, len(ordered))
    return (inside + period * (turn + (order.argsort() < place))).to(values)


def undeclared(
    columns: Sequence[str], points: Sequence[Tensor], circles: Sequence[Circle]
) -> list[str]:
    """A note on each column that reaches both ends of a range of angles, and is named like one or shuns the middle."""
    if points[0].ndim != 2 or len(columns) > _MOST_LOOKED_AT:
        return []
    notes, known = [], [circle.column for circle in circles]
    ends = torch.stack([end for x in points for end in x.detach().aminmax(dim=0)])
    for column, (name, least, most) in enumerate(
        zip(columns, ends.amin(0).tolist(), ends.amax(0).tolist())
    ):
        named = bool(_ANGLES.search(name))
        for low, period in _USUAL_RANGES if column not in known else ():
            margin = period * (0.15 if named else 0.03)
            if (
                -1e-6 * period <= least - low < margin
                and -1e-6 * period <= low + period - most < margin
            ):
                values = torch.cat([x[:, column] for x in points])
                middle = ((values - low - period / 2).abs() < period / 6).double().mean()
                if named or (middle < 0.01 and len(values.unique()) > 20):
                    notes.append(
                        f"The column {name!r} seems to wrap, so paths may go the long way round. If it does, say so:"
                        f" --period {name}={period:.7g}, or periods= in Python."
                    )
    return notes
