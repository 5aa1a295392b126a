"""Checked interpolation tables for functions of the fraction `s` of an interval that has passed.

Pinned laws behave like powers of `s` and of `1 - s` at the ends, which are smooth in `log(s / (1 - s))`. The
table is uniform in that variable and is read by local Lagrange interpolation.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

LOWEST, HIGHEST = -17.0, 11.0
_STENCIL = 8
# Relative to the largest entry of a matrix, as measured half-way between the nodes.
TOLERANCE = {torch.float32: 1e-7, torch.float64: 2e-10}
_MOST_ENTRIES = 4096
_MOST_STRETCHES = 128


class InterpolationTable:
    """Stacks of matrices, each with one matrix for each node. The nodes are `spacing` apart."""

    def __init__(self, parts: Sequence[Tensor], spacing: float) -> None:
        self.parts, self.spacing = [part.contiguous() for part in parts], spacing
        self.offsets = torch.arange(_STENCIL, device=parts[0].device)
        centred = self.offsets.double() - (_STENCIL - 1) / 2
        self.lagrange = torch.linalg.inv(centred[:, None] ** self.offsets)

    def __call__(self, logit: Tensor) -> list[Tensor]:
        """The stacks at the logits `(N,)`, which lie from `LOWEST` to `HIGHEST`."""
        position = (logit - LOWEST) / self.spacing
        cell = position.floor()
        weights = torch.linalg.vander(position - cell - 0.5, N=_STENCIL) @ self.lagrange
        rows, weights = cell.long()[:, None] + self.offsets, weights.to(self.parts[0].dtype)
        return [
            embedding_bag(rows, part.flatten(1), mode="sum", per_sample_weights=weights).view(
                -1, *part.shape[1:]
            )
            for part in self.parts
        ]


def tabulate(
    function: Callable[[Tensor], list[Tensor]],
    merge: Callable[[list[Tensor]], list[Tensor]],
    dtype: torch.dtype,
    like: Tensor,
) -> InterpolationTable | None:
    """A table of `merge(function(fractions))`, with each of the function's matrices checked on its own scale.

    None if no table of moderate size is accurate enough.
    """
    if sum(part.numel() for part in merge(function(like.new_tensor([0.5])))) > _MOST_ENTRIES:
        return None
    for spacing in (1 / 16, 1 / 32, 1 / 64):
        cells = math.ceil((HIGHEST - LOWEST) / spacing)
        parts = function(
            (
                LOWEST + spacing * (torch.arange(cells + _STENCIL).to(like) - (_STENCIL // 2 - 1))
            ).sigmoid()
        )
        probes = LOWEST + spacing * (torch.arange(0, cells, 3).to(like) + 0.5)
        if all(
            (
                (read - exact).abs()
                <= TOLERANCE[dtype] * exact.abs().amax((-2, -1), keepdim=True) + 1e-290
            ).all()
            for read, exact in zip(
                InterpolationTable(parts, spacing)(probes), function(probes.sigmoid())
            )
        ):
            return InterpolationTable([part.to(dtype) for part in merge(parts)], spacing)
    return None


class Stretches:
    """A function of time that is smooth between `knots`: one table for each stretch, laid end to end."""

    def __init__(self, knots: Tensor, table: InterpolationTable) -> None:
        self.knots, self.table = knots, table
        self.stride = table.spacing * len(table.parts[0]) / (len(knots) - 1)

    def __call__(self, t: Tensor) -> tuple[list[Tensor], Tensor]:
        """The stacks at the times `(N,)`, and a mask of the times that are too near a knot to have been read."""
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
    """`tabulate` for a function of the time itself."""
    count = len(knots) - 1
    if count > _MOST_STRETCHES:
        return None

    def on_every_stretch(fractions: Tensor) -> list[Tensor]:
        stacks = (function(low + fractions * (high - low)) for low, high in pairwise(knots))
        return [torch.stack(parts, 1) for parts in zip(*stacks)]

    table = tabulate(on_every_stretch, merge, dtype, knots)
    if table is None:
        return None
    return Stretches(
        knots,
        InterpolationTable(
            [part.transpose(0, 1).flatten(0, 1) for part in table.parts], table.spacing
        ),
    )
