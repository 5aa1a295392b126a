"""Transitions of time-varying systems.

Gauss collocation gives the transition across a short cell, and cells compose in square-root form.
"""

import math
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from torchbridge.linalg.blocks import constant, eye, product
from torchbridge.linalg.factors import tria
from torchbridge.linalg.gramians import gauss_legendre, rate
from torchbridge.linalg.panels import Panels, to_legendre
from torchbridge.linalg.steps import Step

_MOST_CELLS = 200_000


@cache
def _integral_to_end(size: int) -> np.ndarray:
    """Return the matrix from values at the nodes to the integrals from each node to 1."""
    antiderivative = np.polynomial.legendre.legint(to_legendre(size), lbnd=1)
    nodes, _ = gauss_legendre(size)
    legendre = np.polynomial.legendre.legvander(2 * nodes - 1, size)
    return -legendre @ antiderivative / 2


def _short_step(panels: Panels, panel: Tensor, s: Tensor, t: Tensor) -> Step:
    """Return the transitions from `s` to `t`, each of which stays in one cell of its `panel`."""
    size = panels.values[0].shape[-1]
    inputs = panels.values[1].shape[-1]
    count = max(16, min(size, 16) + 10, math.ceil(size / inputs))
    nodes, weights = map(partial(constant, s), gauss_legendre(count))
    A, B, *offset = panels(panel, s[:, None] + (t - s)[:, None] * nodes)
    h = (t - s)[:, None, None, None]
    integral = constant(s, _integral_to_end(count))
    identity = eye(size, s)
    hA = h[:, None] * A

    if size == 1:
        to_end = (integral @ hA.flatten(2)).view_as(hA).exp()
    else:
        # Picard iteration for the transition from each node to t keeps small entries relatively
        # accurate.
        to_end = identity.expand_as(hA)
        for _ in range(2 * min(size, 16) + 14):
            to_end = identity + (integral @ (to_end @ hA).flatten(2)).view_as(hA)

    weights = weights[:, None, None, None]
    responses = weights.sqrt() * product(to_end, B)
    factor = tria(responses.movedim(1, -1).flatten(-2)) * h.sqrt()
    shift = h * (weights * product(to_end, offset[0])).sum(1) if offset else None
    return Step(identity + (weights * product(to_end, hA)).sum(1), factor, shift)


class Cells:
    """A time-varying system, cut into cells so short that it moves little across each.

    The `panels` hold `(A, B)` or `(A, B, offset)`, and `owner` gives the panel of each cell.
    """

    def __init__(self, panels: Panels) -> None:
        widths = panels.edges.diff()
        like = panels.edges
        cuts = [
            max(1, math.ceil(2 * rate(A) * width))
            for A, width in zip(panels.values[0], widths.tolist())
        ]
        if sum(cuts) > _MOST_CELLS:
            raise ValueError(
                "The time-varying system is too stiff for so long an interval; shorten the"
                " interval."
            )
        self.panels = panels
        self.owner = torch.repeat_interleave(torch.tensor(cuts, device=like.device))
        fractions = constant(like, [i / cut for cut in cuts for i in range(cut)])
        starts = panels.edges[self.owner] + widths[self.owner] * fractions
        self.edges = torch.cat([starts, panels.edges[-1:]])
        self._kept: dict[int, Step] = {}

    def _runs(self, length: int) -> Step:
        """Return the transitions across `length` whole cells, which is a power of two.

        There is one from each cell that has so many ahead of it.
        """
        if length in self._kept:
            return self._kept[length]
        if length == 1:
            runs = _short_step(self.panels, self.owner, self.edges[:-1], self.edges[1:])
        else:
            half = length // 2
            halves = self._runs(half)
            runs = halves.at(slice(None, -half)).then(halves.at(slice(half, None)))
        self._kept[length] = runs
        return runs

    def step(self, s: Tensor, t: Tensor) -> Step:
        """Return the transitions between the vectors of times `s <= t`."""
        panels = self.panels
        owner = self.owner
        edges = self.edges
        first = torch.bucketize(s.detach(), edges[1:-1], right=True)
        last = torch.maximum(torch.bucketize(t.detach(), edges[1:-1]), first)
        step = _short_step(panels, owner[first], s, torch.minimum(t, edges[first + 1]))

        # The whole cells in between are crossed in runs of 1, 2, 4, ... cells.
        position = first + 1
        remaining = (last - first - 1).clamp_min(0)
        length = 1
        while remaining.any():
            runs = self._runs(length)
            take = remaining % 2 == 1
            if take.any():
                run = runs.at(position.clamp_max(len(runs.matrix) - 1))
                step = step.then(run).where(take, step)
            position = position + length * take
            remaining = remaining // 2
            length = 2 * length
        if not (last > first).any():
            return step
        tail = _short_step(panels, owner[last], edges[last], t)
        return step.then(tail).where(last > first, step)
