"""Checked interpolation tables for functions of the fraction `s` of an interval that has passed.

Pinned laws behave like powers of `s` and of `1 - s` at the ends, which are smooth in
`log(s / (1 - s))`. The table is uniform in that variable and is read by local Lagrange
interpolation.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

LOWEST = -17.0
HIGHEST = 11.0
_STENCIL = 8
# Relative to the largest entry of a matrix, as measured half-way between the nodes.
TOLERANCE = {torch.float32: 1e-7, torch.float64: 2e-10}
_MOST_ENTRIES = 4096
_MOST_STRETCHES = 128


class InterpolationTable:
    """Stacks of matrices to interpolate, with one matrix for each node.

    The nodes are `spacing` apart.
    """

    def __init__(self, parts: Sequence[Tensor], spacing: float) -> None:
        self.parts = [part.contiguous() for part in parts]
        self.spacing = spacing
        self.offsets = torch.arange(_STENCIL, device=parts[0].device)
        centred = self.offsets.double() - (_STENCIL - 1) / 2
        self.lagrange = torch.linalg.inv(centred[:, None] ** self.offsets)

    def __call__(self, logit: Tensor) -> list[Tensor]:
        """Interpolate the stacks at the logits `(N,)`, which lie from `LOWEST` to `HIGHEST`."""
        position = (logit - LOWEST) / self.spacing
        cell = position.floor()
        weights = torch.linalg.vander(position - cell - 0.5, N=_STENCIL) @ self.lagrange
        rows = cell.long()[:, None] + self.offsets
        weights = weights.to(self.parts[0].dtype)
        results = []
        for part in self.parts:
            mixed = embedding_bag(rows, part.flatten(1), mode="sum", per_sample_weights=weights)
            results.append(mixed.view(-1, *part.shape[1:]))
        return results


def tabulate(
    function: Callable[[Tensor], list[Tensor]],
    merge: Callable[[list[Tensor]], list[Tensor]],
    dtype: torch.dtype,
    like: Tensor,
) -> InterpolationTable | None:
    """Tabulate `merge(function(fractions))`, or return None if no moderate table is accurate.

    Each of the function's matrices is checked on its own scale.
    """
    sample = merge(function(like.new_tensor([0.5])))
    if sum(part.numel() for part in sample) > _MOST_ENTRIES:
        return None
    for spacing in (1 / 16, 1 / 32, 1 / 64):
        cells = math.ceil((HIGHEST - LOWEST) / spacing)
        nodes = torch.arange(cells + _STENCIL).to(like) - (_STENCIL // 2 - 1)
        parts = function((LOWEST + spacing * nodes).sigmoid())
        probes = LOWEST + spacing * (torch.arange(0, cells, 3).to(like) + 0.5)
        interpolated = InterpolationTable(parts, spacing)(probes)
        expected = function(probes.sigmoid())
        if all(_is_accurate(read, exact, dtype) for read, exact in zip(interpolated, expected)):
            return InterpolationTable([part.to(dtype) for part in merge(parts)], spacing)
    return None


def _is_accurate(read: Tensor, exact: Tensor, dtype: torch.dtype) -> bool:
    allowed = TOLERANCE[dtype] * exact.abs().amax((-2, -1), keepdim=True) + 1e-290
    return bool(((read - exact).abs() <= allowed).all())


class Stretches:
    """A tabulated function of time that is smooth between `knots`.

    Each stretch has a table, and the tables are laid end to end.
    """

    def __init__(self, knots: Tensor, table: InterpolationTable) -> None:
        self.knots = knots
        self.table = table
        self.stride = table.spacing * len(table.parts[0]) / (len(knots) - 1)

    def __call__(self, t: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return the stacks at the times `(N,)`, and a mask of times too near a knot to read."""
        stretch = torch.bucketize(t, self.knots[1:-1], right=True)
        logit = ((t - self.knots[stretch]) / (self.knots[stretch + 1] - t)).log()
        inside = logit.clamp(LOWEST, HIGHEST)
        return self.table(inside + self.stride * stretch.double()), logit != inside


def tabulate_stretches(
    function: Callable[[Tensor], list[Tensor]],
    merge: Callable[[list[Tensor]], list[Tensor]],
    dtype: torch.dtype,
    knots: Tensor,
) -> Stretches | None:
    """Do what `tabulate` does, for a function of the time itself."""
    count = len(knots) - 1
    if count > _MOST_STRETCHES:
        return None

    def on_every_stretch(fractions: Tensor) -> list[Tensor]:
        stacks = (function(low + fractions * (high - low)) for low, high in pairwise(knots))
        return [torch.stack(parts, 1) for parts in zip(*stacks)]

    table = tabulate(on_every_stretch, merge, dtype, knots)
    if table is None:
        return None
    end_to_end = [part.transpose(0, 1).flatten(0, 1) for part in table.parts]
    return Stretches(knots, InterpolationTable(end_to_end, table.spacing))
