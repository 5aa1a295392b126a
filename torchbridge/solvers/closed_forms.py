"""A fit's density at any points, summed over its groups and wrapped round its periodic columns.

It is evaluated in blocks of bounded memory.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbridge._rows import joined
from torchbridge.data import grids
from torchbridge.solvers import grid_densities
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.densities import RESOLVED, Density, mixed
from torchbridge.solvers.laws.law import each_time

# Terms of the sums that are held at once.
_BLOCK = 2**21
# A sampled path costs about as much as this many terms.
_TERMS_PER_PATH = 100


def _of_group(fit: Fit, code: int, t: Tensor, width: int) -> Density:
    law = fit.groups.law(code)
    periods = fit.outline.schema.periods
    density = law.density(t, width)
    if not periods:
        return density

    def log(x: Tensor) -> Tensor:
        turns = x.new_zeros(3 ** len(periods), width)
        x = fit.unwrapped(x, t, torch.full((len(x),), code))
        shifts = product(*((-circle.period, 0, circle.period) for circle in periods))
        turns[:, [circle.column for circle in periods]] = x.new_tensor(list(shifts))
        return torch.stack([density.log(x + turn) for turn in turns]).logsumexp(0)

    return density._replace(log=log)


def at(fit: Fit, t: Tensor, width: int, code: int | None) -> Density:
    """Return the density at one time, of the group `code` or else of all in their shares."""
    if fit.outline.constants:
        name = fit.outline.schema.columns[next(iter(fit.outline.constants))]
        raise ValueError(f"There is no density, since {name!r} never varies; leave it out.")
    if code is not None or not fit.groups.names:
        return _of_group(fit, code or 0, t, width)
    shares = {
        code: share for code, share in enumerate(fit.groups.shares_at(float(t)).tolist()) if share
    }
    return mixed(
        [_of_group(fit, code, t, width) for code in shares], list(map(math.log, shares.values()))
    )


def log_density(density: Density, x: Tensor) -> Tensor:
    """Return the log-density `(N, 1)`. Where a gradient is wanted, each block is checkpointed."""
    blocks = x.split(max(1, _BLOCK // density.terms))
    if len(blocks) == 1 or not torch.is_grad_enabled():
        return joined(map(density.log, blocks), len(x))[:, None]
    values = (checkpoint(density.log, block, use_reentrant=False) for block in blocks)
    return joined(values, len(x))[:, None]


def score(density: Density, x: Tensor) -> Tensor:
    """Return the score `(N, width)`, which is itself differentiable if `x` or the density is."""

    def block(rows: Tensor) -> Tensor:
        with torch.enable_grad():
            free = rows if rows.requires_grad else rows.clone().requires_grad_()
            return torch.autograd.grad(density.log(free).sum(), free, create_graph=further)[0]

    further = torch.is_grad_enabled() and density.log(x[:1]).requires_grad
    return joined(map(block, x.split(max(1, _BLOCK // density.terms))), len(x))


def evaluated(
    fit: Fit,
    what: Callable[[Density, Tensor], Tensor],
    times: Tensor,
    x: Tensor,
    codes: Tensor | None,
) -> Tensor:
    """Evaluate `what` at the rows `x`, for one time or `(N,)` times.

    The density is that of the groups `codes`, or else of the whole population.
    """

    def of(code: int | None, rows: Tensor | slice) -> Tensor:
        own = times[rows] if times.ndim else times
        return each_time(lambda t, some: what(at(fit, t, x.shape[1], code), some), own, x[rows])

    if codes is None:
        return of(None, slice(None))
    return fit.groups.each(codes, times, lambda _, rows: of(int(codes[rows][0]), rows))


def on_grid(fit: Fit, t: Tensor, axes: Sequence[Tensor], paths: int) -> Tensor | None:
    """Return the density at a grid's nodes.

    Without a product form, the result is None if there is no closed form, if the values would
    alias, or if sampling so many `paths` costs less.
    """
    with suppress(ValueError):
        values = grid_densities.density(fit, t, axes)
        if values is not None:
            return values
        density = at(fit, t, fit.dim, None)
        nodes = math.prod(map(len, axes))
        cells = torch.stack([axis.diff().max() for axis in axes]).to(density.blur)
        affordable = nodes * density.terms <= _TERMS_PER_PATH * paths + density.terms**2 / 4
        if affordable and (density.blur > RESOLVED * cells).all():
            return log_density(density, grids.nodes(axes).to(t)).exp().reshape(list(map(len, axes)))
    return None
