"""Paths between snapshots under a drift: push each snapshot to the next time, match it there, and close the miss."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchbridge import metrics
from torchbridge.dynamics.series import Series

# Maps one time and states `(N, d)` to their velocities, in standard units.
Drift = Callable[[float, Tensor], Tensor]

# Steps in a typical gap, and the most in any.
_STEPS, _MOST_STEPS = 6, 24
# A drift is known only near the data. Paths are held within this many overall spreads.
_FARTHEST = 30.0


class Leg(NamedTuple):
    """Paths `(steps + 1, N, d)` at even `times` from one snapshot to the next, and by how much each push missed."""

    times: Tensor
    paths: Tensor
    misses: Tensor

    @property
    def weights(self) -> Tensor:
        """Simpson's rule over the times."""
        weights = 2 + 2 * (torch.arange(len(self.times)) % 2).to(self.times)
        weights[0] = weights[-1] = 1
        return weights * (self.times[1] - self.times[0]) / 3


def grid(t0: float, t1: float, most: int = _MOST_STEPS) -> Tensor:
    """An even number of even steps."""
    return torch.linspace(
        t0,
        t1,
        1 + min(most, 2 * math.ceil(_STEPS / 2 * (t1 - t0) - 1e-6) or 2),
        dtype=torch.float64,
    )


def push(drift: Drift, x: Tensor, times: Tensor, kicks: Tensor | None = None) -> Tensor:
    """Runge-Kutta paths. `kicks` `(steps, N, d)` are noise per root of time, half before a step and half after."""
    path = [x]
    for i, (s, t) in enumerate(pairwise(times.tolist())):
        h = t - s
        kick = 0.0 if kicks is None else kicks[i] * (h**0.5 / 2)
        x = x + kick
        first = drift(s, x)
        second = drift(s + h / 2, x + h / 2 * first)
        third = drift(s + h / 2, x + h / 2 * second)
        x = x + h / 6 * (first + 2 * second + 2 * third + drift(t, x + h * third)) + kick
        x = x.nan_to_num().clamp(-_FARTHEST, _FARTHEST)
        path.append(x)
    return torch.stack(path)


def partners(series: Series, j: int, x: Tensor) -> Tensor:
    """Where exact W2 plans take `x`, which came from `series.starts[j]`, among the next points of the same group.

    If no group crosses the gap, they stay where they are.
    """
    found, ours, theirs = x.detach().clone(), series.leaving(j)[1], series.groups[j + 1]
    for code in set(ours.tolist()) & set(theirs.tolist()):
        source, target = x[ours == code], series.clouds[j + 1][theirs == code]
        found[ours == code] = (
            len(source) * metrics.exact_plan(source, target, None, None, 2)[0] @ target
        )
    return found


def _closed(series: Series, j: int, times: Tensor, paths: Tensor) -> Leg:
    misses = partners(series, j, paths[-1]) - paths[-1]
    return Leg(
        times, paths + torch.linspace(0, 1, len(times)).to(paths)[:, None, None] * misses, misses
    )


def first_legs(series: Series) -> Iterator[Leg]:
    """Before any drift is known, each cloud rides along a spline through the means."""
    means = torch.stack([x.mean(0) for x in series.clouds])
    gaps = torch.tensor(series.times).diff()
    spline = CubicSpline(series.times, means.numpy(), bc_type="natural")
    for j, x in enumerate(series.starts):
        times = grid(series.times[j], series.times[j + 1])
        # Across a gap much longer than the others, a spline swings far out.
        ride = (
            torch.from_numpy(spline(times.numpy())) - means[j]
            if gaps[j] < 3 * gaps.median()
            else 0 * times[:, None]
        )
        yield _closed(series, j, times, x + ride[:, None])


def legs(drift: Drift, series: Series) -> Iterator[Leg]:
    for j, x in enumerate(series.starts):
        times = grid(series.times[j], series.times[j + 1])
        yield _closed(series, j, times, push(drift, x, times))
