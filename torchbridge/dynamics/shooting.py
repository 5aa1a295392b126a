"""Paths between snapshots under a drift, found by shooting.

Each snapshot is pushed to the next time and matched there, and then the miss is closed.
"""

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
_STEPS = 6
_MOST_STEPS = 24
# A drift is known only near the data. Paths are held within this many overall spreads.
_FARTHEST = 30.0


class Leg(NamedTuple):
    """Paths `(steps + 1, N, d)` at even `times` from one snapshot to the next.

    `misses` says by how much each push missed.
    """

    times: Tensor
    paths: Tensor
    misses: Tensor

    @property
    def weights(self) -> Tensor:
        """The weights of Simpson's rule over the times."""
        weights = 2 + 2 * (torch.arange(len(self.times)) % 2).to(self.times)
        weights[0] = weights[-1] = 1
        return weights * (self.times[1] - self.times[0]) / 3


def grid(t0: float, t1: float, most: int = _MOST_STEPS) -> Tensor:
    """Return the times of an even number of equal steps from `t0` to `t1`."""
    steps = 2 * math.ceil(_STEPS / 2 * (t1 - t0) - 1e-6) or 2
    return torch.linspace(t0, t1, 1 + min(most, steps), dtype=torch.float64)


def push(drift: Drift, x: Tensor, times: Tensor, kicks: Tensor | None = None) -> Tensor:
    """Integrate the drift from `x` by the Runge-Kutta method, and return the paths.

    `kicks` `(steps, N, d)` are noise per square root of time, added half before a step and half
    after.
    """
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
    """Return where exact W2 plans take `x` among the next snapshot's points of the same group.

    The points `x` came from `series.starts[j]`. If no group crosses the gap, they stay where they
    are.
    """
    found = x.detach().clone()
    ours = series.leaving(j)[1]
    theirs = series.groups[j + 1]
    for code in set(ours.tolist()) & set(theirs.tolist()):
        source = x[ours == code]
        target = series.clouds[j + 1][theirs == code]
        plan = metrics.exact_plan(source, target, None, None, 2)[0]
        found[ours == code] = len(source) * plan @ target
    return found


def _closed(series: Series, j: int, times: Tensor, paths: Tensor) -> Leg:
    misses = partners(series, j, paths[-1]) - paths[-1]
    ramp = torch.linspace(0, 1, len(times)).to(paths)[:, None, None]
    return Leg(times, paths + ramp * misses, misses)


def first_legs(series: Series) -> Iterator[Leg]:
    """Yield legs for when no drift is known: each cloud rides a spline through the means."""
    means = torch.stack([x.mean(0) for x in series.clouds])
    gaps = torch.tensor(series.times).diff()
    spline = CubicSpline(series.times, means.numpy(), bc_type="natural")
    for j, x in enumerate(series.starts):
        times = grid(series.times[j], series.times[j + 1])
        if gaps[j] < 3 * gaps.median():
            ride = torch.from_numpy(spline(times.numpy())) - means[j]
        else:
            # Across a gap much longer than the others, a spline swings far out.
            ride = 0 * times[:, None]
        yield _closed(series, j, times, x + ride[:, None])


def legs(drift: Drift, series: Series) -> Iterator[Leg]:
    for j, x in enumerate(series.starts):
        times = grid(series.times[j], series.times[j + 1])
        yield _closed(series, j, times, push(drift, x, times))
