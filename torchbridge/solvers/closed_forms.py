"""A fit's density at any points: over its groups and round its circles, in blocks of bounded memory."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbridge._rows import joined
from torchbridge.data import grids
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.densities import Density, mixed
from torchbridge.solvers.laws.law import each_time

# Terms of the sums that are held at once.
_BLOCK = 2**21
# A sampled path costs about as much as this many terms.
_TERMS_PER_PATH = 100


def _of_group(fit: Fit, code: int, t: Tensor, width: int) -> Density:
    law, periods = fit.groups.law(code), fit.outline.schema.periods
    density = law.density(t, width)
    if not periods:
        return density

    def log(x: Tensor) -> Tensor:
        x, turns = (
            fit.unwrapped(x, t, torch.full((len(x),), code)),
            x.new_zeros(3 ** len(periods), width),
        )
        turns[:, [c.column for c in periods]] = x.new_tensor(
            list(product(*((-c.period, 0, c.period) for c in periods)))
        )
        return torch.stack([density.log(x + turn) for turn in turns]).logsumexp(0)

    return density._replace(log=log)


def at(fit: Fit, t: Tensor, width: int, code: int | None) -> Density:
    """At one time: of one group, or else of all in their shares."""
    for column in fit.outline.constants:
        raise ValueError(
            f"There is no density, since {fit.outline.schema.columns[column]!r} never varies; leave it out."
        )
    if code is not None or not fit.groups.names:
        return _of_group(fit, code or 0, t, width)
    shares = {
        code: share for code, share in enumerate(fit.groups.shares_at(float(t)).tolist()) if share
    }
    return mixed(
        [_of_group(fit, code, t, width) for code in shares], list(map(math.log, shares.values()))
    )


def log_density(density: Density, x: Tensor) -> Tensor:
    """`(N, 1)`. Where a gradient is wanted, each block is worked out again for it."""
    blocks = x.split(max(1, _BLOCK // density.terms))
    if len(blocks) == 1 or not torch.is_grad_enabled():
        return joined(map(density.log, blocks), len(x))[:, None]
    return joined(
        (checkpoint(density.log, block, use_reentrant=False) for block in blocks), len(x)
    )[:, None]


def score(density: Density, x: Tensor) -> Tensor:
    """`(N, width)`, itself differentiable if `x` or the density is."""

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
    """`what` at rows `x`, for one time or `(N,)`, and for the groups `codes` or else the whole population."""

    def of(code: int | None, rows: Tensor | slice) -> Tensor:
        own = times[rows] if times.ndim else times
        return each_time(lambda t, some: what(at(fit, t, x.shape[1], code), some), own, x[rows])

    if codes is None:
        return of(None, slice(None))
    return fit.groups.each(codes, times, lambda _, rows: of(int(codes[rows][0]), rows))


def on_grid(fit: Fit, t: Tensor, axes: Sequence[Tensor], paths: int) -> Tensor | None:
    """The values at a grid's nodes; or None if there are none, they would alias, or so many `paths` cost less."""
    with suppress(ValueError):
        density, nodes = at(fit, t, fit.dim, None), math.prod(map(len, axes))
        cells = torch.stack([axis.diff().max() for axis in axes]).to(density.blur)
        if (
            nodes * density.terms <= _TERMS_PER_PATH * paths + density.terms**2 / 4
            and (density.blur > 0.6 * cells).all()
        ):
            return log_density(density, grids.nodes(axes).to(t)).exp().reshape(list(map(len, axes)))
    return None
