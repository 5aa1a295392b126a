"""Transitions of time-varying systems: Gauss collocation on short cells, composed in square-root form."""

import math
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchbridge.linalg.blocks import constant, eye
from torchbridge.linalg.factors import tria
from torchbridge.linalg.gramians import gauss_legendre, rate
from torchbridge.linalg.panels import Panels, to_legendre
from torchbridge.linalg.steps import Step

_MOST_CELLS = 200_000


@cache
def _integral_to_end(size: int) -> np.ndarray:
    """The matrix from values at the nodes to the integrals from each node to 1."""
    antiderivative = np.polynomial.legendre.legint(to_legendre(size), lbnd=1)
    return (
        -np.polynomial.legendre.legvander(2 * gauss_legendre(size)[0] - 1, size)
        @ antiderivative
        / 2
    )


def _short_step(panels: Panels, panel: Tensor, s: Tensor, t: Tensor) -> Step:
    size = panels.values[0].shape[-1]
    count = max(16, min(size, 16) + 10, math.ceil(size / panels.values[1].shape[-1]))
    nodes, weights = map(partial(constant, s), gauss_legendre(count))
    A, B, *offset = panels(panel, s[:, None] + (t - s)[:, None] * nodes)
    h = (t - s)[:, None, None, None]
    integral, identity, hA = constant(s, _integral_to_end(count)), eye(size, s), h[:, None] * A

    if size == 1:
        to_end = (integral @ hA.flatten(2)).view_as(hA).exp()
    else:
        # Picard iteration for the transition from each node to t keeps small entries relatively accurate.
        to_end = identity.expand_as(hA)
        for _ in range(2 * min(size, 16) + 14):
            to_end = identity + (integral @ (to_end @ hA).flatten(2)).view_as(hA)

    weights = weights[:, None, None, None]
    factor = tria((weights.sqrt() * (to_end @ B)).movedim(1, -1).flatten(-2)) * h.sqrt()
    shift = h * (weights * (to_end @ offset[0])).sum(1) if offset else None
    return Step(identity + (weights * (to_end @ hA)).sum(1), factor, shift)


class Cells:
    """`panels` of `(A, B)` or `(A, B, offset)`, cut until the system moves little across each cell."""

    def __init__(self, panels: Panels) -> None:
        widths, like = panels.edges.diff(), panels.edges
        cuts = [
            max(1, math.ceil(2 * rate(A) * width))
            for A, width in zip(panels.values[0], widths.tolist())
        ]
        if sum(cuts) > _MOST_CELLS:
            raise ValueError(
                "The time-varying system is too stiff for so long an interval; shorten the interval."
            )
        self.panels, self.owner = (
            panels,
            torch.repeat_interleave(torch.tensor(cuts, device=like.device)),
        )
        fractions = constant(like, [i / cut for cut in cuts for i in range(cut)])
        self.edges = torch.cat(
            [panels.edges[self.owner] + widths[self.owner] * fractions, panels.edges[-1:]]
        )
        self._kept: dict[int, Step] = {}

    def _runs(self, length: int) -> Step:
        """The transitions across `length` whole cells, a power of two, from each cell that has so many ahead."""
        if length not in self._kept:
            if length == 1:
                self._kept[length] = _short_step(
                    self.panels, self.owner, self.edges[:-1], self.edges[1:]
                )
            else:
                halves, half = self._runs(length // 2), length // 2
                self._kept[length] = halves.at(slice(None, -half)).then(
                    halves.at(slice(half, None))
                )
        return self._kept[length]

    def step(self, s: Tensor, t: Tensor) -> Step:
        """The transitions between the vectors of times `s <= t`."""
        panels, owner, edges = self.panels, self.owner, self.edges
        first = torch.bucketize(s.detach(), edges[1:-1], right=True)
        last = torch.maximum(torch.bucketize(t.detach(), edges[1:-1]), first)
        step = _short_step(panels, owner[first], s, torch.minimum(t, edges[first + 1]))

        # The whole cells in between are crossed in runs of 1, 2, 4, ... cells.
        position, remaining, length = first + 1, (last - first - 1).clamp_min(0), 1
        while remaining.any():
            runs, take = self._runs(length), remaining % 2 == 1
            if take.any():
                step = step.then(runs.at(position.clamp_max(len(runs.matrix) - 1))).where(
                    take, step
                )
            position, remaining, length = position + length * take, remaining // 2, 2 * length
        if not (last > first).any():
            return step
        return step.then(_short_step(panels, owner[last], edges[last], t)).where(last > first, step)
