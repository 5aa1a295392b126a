"""The density of a Sinkhorn bridge between grids, where its kernel is a product over the axes.

Between snapshots it is the product of two sums, each taken axis by axis. On a snapshot each node's
mass fills its cell. A bridge that is narrower than the cells may slip between the nodes. Then
the mass is moved on a finer grid, and then shared among the cells.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.coupling.product_grid import ProductGrid
from torchbridge.coupling.separable_kernel import SeparableKernel
from torchbridge.data import grids
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws import separable
from torchbridge.solvers.laws.coupled import PointLaw
from torchbridge.solvers.laws.densities import RESOLVED
from torchbridge.solvers.laws.separable import AxisTransition

# Fewer points than this are taken for atoms, however they lie.
_FEWEST_NODES = 8
# A finer grid has at most about this many nodes, and this many for each cell along an axis.
_MOST_FINE = 2**20
_MOST_SPLITS = 16
# The exact values of a narrow bridge serve if no more than this share of the mass slips by them.
_SLIP = 2e-3
# On another grid that can be chance, so there they also have to be this near the cells' means.
_NEAR = 0.05

Axes = Sequence[Tensor]


class _Side(NamedTuple):
    """Holds the whitened nodes at one end of a gap, with the plan's log-weights on them.

    `whiten` takes the axes of states in between to the same coordinates.
    """

    nodes: Axes
    log_weights: Tensor
    whiten: Callable[[Axes], Axes]

    def log_sums(self, axes: Axes) -> Tensor:
        return SeparableKernel(self.whiten(axes), self.nodes).log_sums(self.log_weights)


def density(fit: Fit, t: Tensor, axes: Axes) -> Tensor | None:
    """Return the density at a grid's nodes, or None unless every group has a product form."""
    if fit.outline.constants or fit.outline.schema.periods:
        return None
    shares = fit.groups.shares_at(float(t.detach())).tolist() if fit.groups.names else [1.0]
    axes = [axis.to(t) for axis in axes]
    total = t.new_zeros(())
    for code, share in enumerate(shares):
        if not share:
            continue
        values = _of_group(fit, code, t, axes)
        if values is None:
            return None
        total = total + share * values
    return total


def _of_group(fit: Fit, code: int, t: Tensor, axes: Axes) -> Tensor | None:
    law = fit.groups.law(code)
    if not isinstance(law, PointLaw):
        return None
    knots = law.timeline.knots
    j = int(torch.bucketize(t.detach(), knots[1:-1]))
    t0, t1 = knots[j : j + 2]
    whole = separable.by_axis(law.timeline, t0, t1)
    if whole is None:
        return None
    cells = [_cells(fit, code, law, k) for k in (j, j + 1)]
    if t in (t0, t1):
        k = int(t == t1)
        own = cells[k]
        if own is None:
            return None
        return grids.regridded(_masses(law, j + k, own), own, axes)
    if all(own is not None or _is_part_of_grid(law.grid(j + k)) for k, own in enumerate(cells)):
        return _between(law, j, t, whole, cells, axes)
    return None


def _is_part_of_grid(grid: ProductGrid) -> bool:
    """Return whether the points repeat each axis's values, as those of a cloud do not."""
    return grid.points >= 2 * max(grid.shape) and grid.is_compact()


def _cells(fit: Fit, code: int, law: PointLaw, j: int) -> Axes | None:
    """Return the axes of a law's snapshot `j`, if its rows fill a grid.

    The law lacks the nodes without mass, which the fit's kept rows still have.
    """

    def find() -> Axes | None:
        points, weights = fit.given(code, law.timeline.times[j]) or law.snapshot(j)
        if len(points) < _FEWEST_NODES:
            return None
        grid = ProductGrid.of(points.to(law.points[j]))
        if grid.size != grid.points or min(grid.shape) < 2 or not grid.is_compact():
            return None
        if len(grid.axes) == 1 and _is_cloud(points[:, 0], weights):
            return None
        holds_law = all(torch.isin(*pair).all() for pair in zip(law.grid(j).axes, grid.axes))
        return grid.axes if holds_law else None

    return fit.derived.get(("cells", code, j), find)


def _is_cloud(x: Tensor, weights: Tensor) -> bool:
    """Tell a sample on a line from a grid, which is in order and has even steps or own weights."""
    steps = x.diff()
    if (steps <= 0).any():
        return True
    return bool(steps.max() > 1.01 * steps.min() and weights.max() == weights.min())


def _masses(law: PointLaw, j: int, cells: Axes) -> Tensor:
    """Return the masses of snapshot `j` on all the nodes of its grid."""
    return ProductGrid.on(cells, law.points[j]).table(law.masses[j], 0)


def _widest(axes: Axes) -> Tensor:
    return torch.stack([axis.diff().max() for axis in axes])


def _between(
    law: PointLaw,
    j: int,
    t: Tensor,
    whole: AxisTransition,
    cells: Sequence[Axes | None],
    axes: Axes,
) -> Tensor | None:
    t0, t1 = law.timeline.knots[j : j + 2]
    into = separable.by_axis(law.timeline, t0, t)
    onward = separable.by_axis(law.timeline, t, t1)
    if into is None or onward is None:
        return None
    x = law.grid(j)
    y = law.grid(j + 1)
    a, b = whole.whiten(x, y)
    log_masses = law.log_masses(j, t)
    f = log_masses - separable.log_sums(a, b, law.potential(j))
    before = _Side(into.sources(x.axes), x.table(f), into.targets)
    after = _Side(onward.targets(y.axes), y.table(law.potential(j)), onward.sources)
    blur = 1 / into.end.hypot(onward.start).detach()
    is_early = bool(t - t0 <= t1 - t)
    own = cells[0 if is_early else 1]
    steps = _widest(axes) if own is None else _widest(axes).minimum(_widest(own))
    constant = (into.end * onward.end / whole.end / math.sqrt(2 * math.pi)).log().sum()
    exact = (before.log_sums(axes) + after.log_sums(axes) + constant).exp()
    if (blur > RESOLVED * steps).all():
        return exact
    if own is None:
        return None
    if _are_same(axes, own) and _has_mass(exact, axes, 1.0):
        return exact
    corners = [torch.stack([axis[[0, -1]] for axis in grid.axes], 1) for grid in (x, y)]
    reach = law.timeline.kernel.pin(t0, t, t1).mean(*corners).detach()
    own = list(map(_extended, own, reach[0] - 5 * blur, reach[1] + 5 * blur))
    fine = _refined(own, blur)
    if is_early:
        mass = _moved(x.table(log_masses), before, after, fine)
    else:
        arrivals = law.potential(j) + separable.log_sums(b, a, f)
        mass = _moved(y.table(arrivals), after, before, fine)
    means = grids.regridded(grids.coarsened(mass, fine, own), own, axes)
    mass_of_means = _mass(means, axes)
    is_near = _mass((exact - means).abs(), axes) <= _NEAR * mass_of_means
    return exact if is_near and _has_mass(exact, axes, mass_of_means) else means


def _are_same(first: Axes, second: Axes) -> bool:
    return all(
        len(a) == len(b) and bool((a - b).abs().max() < 1e-3 * b.diff().min())
        for a, b in zip(first, second)
    )


def _mass(values: Tensor, axes: Axes) -> float:
    return float((values.detach() * grids.volumes(axes)).sum())


def _has_mass(values: Tensor, axes: Axes, mass: float) -> bool:
    return math.isclose(_mass(values, axes), mass, rel_tol=_SLIP)


def _extended(axis: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Continue an axis at its outer steps, or at wider ones if it is far, to hold an interval."""

    def beyond(end: Tensor, step: Tensor, goal: Tensor) -> Tensor:
        needed = max(0.0, float((goal - end) / step))
        count = min(math.ceil(needed), 2 * len(axis))
        stretch = max(1.0, needed / max(1, count))
        return end + step * stretch * torch.arange(1, count + 1, device=axis.device)

    below = beyond(axis[0], axis[0] - axis[1], low)
    above = beyond(axis[-1], axis[-1] - axis[-2], high)
    return torch.cat([below.flip(0), axis, above])


def _refined(axes: Axes, blur: Tensor) -> Axes:
    """Split the steps of the axes until they resolve the `blur`, as far as that is affordable."""
    affordable = int((_MOST_FINE / math.prod(map(len, axes))) ** (1 / len(axes)))
    most = max(2, min(affordable, _MOST_SPLITS))
    fine = []
    for axis, width in zip(axes, blur):
        steps = axis.diff()
        splits = int((steps.max() / width).ceil().clamp(1, most))
        fractions = torch.arange(splits).to(axis) / splits
        fine.append(torch.cat([(axis[:-1, None] + steps.outer(fractions)).flatten(), axis[-1:]]))
    return fine


def _moved(log_masses: Tensor, near: _Side, far: _Side, axes: Axes) -> Tensor:
    """Return the masses that the nodes of the `near` side send to a grid in between.

    Each node's transition is normalised over that grid, so its mass is kept at any spacing.
    """
    pull = far.log_sums(axes) + grids.volumes(axes).log()
    totals = SeparableKernel(near.nodes, near.whiten(axes)).log_sums(pull)
    return (near._replace(log_weights=log_masses - totals).log_sums(axes) + pull).exp()
