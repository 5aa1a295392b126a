"""Systems whose coefficients are tables: constant on each of some cells of time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.linalg.blocks import eye
from torchbridge.linalg.gramians import constant_step, rate
from torchbridge.linalg.steps import Step
from torchbridge.systems.constant import ConstantKernel
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel


class PiecewiseSystem(LinearSystem):
    """A system whose coefficients are constant between breakpoints.

    `A[i]`, `B[i]` and `offset[i]` hold from `breakpoints[i - 1]` to `breakpoints[i]`; the outer
    cells never end.

    `scale` multiplies each copy's noise. The library builds these itself, controllable on every
    cell.
    """

    _slots = ("A", "B", "offset", "scale")
    A: Tensor
    B: Tensor
    offset: Tensor | None
    scale: Tensor | None

    def __init__(
        self,
        A: Tensor,
        B: Tensor,
        offset: Tensor | None = None,
        copies: int = 1,
        *,
        scale: Tensor | None = None,
        breakpoints: Sequence[float] = (),
        sde_type: str = "ito",
    ) -> None:
        self._begin((copies,), sde_type, A=A, B=B, offset=offset, scale=scale)
        self.breakpoints = tuple(breakpoints)
        self._size, self._inputs = B.shape[-2:]

    def _constant_kernel(self) -> TransitionKernel:
        offset = None if self.offset is None else self.offset.double()[:, None, :, None]
        cells = Coefficients(self.A.double()[:, None], self.B.double()[:, None], offset)
        if not self.breakpoints:
            return ConstantKernel(_at(cells, 0), self.copies, self.scale)
        return PiecewiseKernel(cells, self.breakpoints, self.copies, self.scale)


def _at(cells: Coefficients, index: Any) -> Coefficients:
    offset = None if cells.offset is None else cells.offset[index]
    return Coefficients(cells.A[index], cells.B[index], offset)


def _stacked(steps: Sequence[Step]) -> Step:
    matrices, factors, shifts = zip(*steps)
    shift = None if shifts[0] is None else torch.stack(shifts)
    return Step(torch.stack(matrices), torch.stack(factors), shift)


class PiecewiseKernel(TransitionKernel):
    """The transition kernel of piecewise constant coefficients.

    A transition is part of one cell, then whole cells, then part of another. Runs of whole cells
    are cached.
    """

    def __init__(
        self, cells: Coefficients, edges: Sequence[float], copies: int, scale: Tensor | None
    ) -> None:
        super().__init__(cells.B.shape[-2], cells.B.shape[-1], copies, cells.A, scale)
        self.cells = cells
        self.edges = self.time(list(edges))
        self._speeds: dict[int, float] = {}
        self._runs: dict[tuple[int, int], Step] = {}

    def backwards(self, mirror: float) -> "PiecewiseKernel":
        """Return the transition kernel of `(-A, B, -a)` in the time `mirror - t`."""
        A, B, offset = self.cells
        cells = Coefficients(-A.flip(0), B.flip(0), None if offset is None else -offset.flip(0))
        edges = _derivatives.listed(mirror - self.edges.flip(0))
        return PiecewiseKernel(cells, edges, self.copies, self.scale)

    def _cell(self, t: Tensor, right: bool = True) -> Tensor:
        return torch.bucketize(t.detach().contiguous(), self.edges, right=right)

    def coefficients(self, t: Tensor) -> Coefficients:
        own = _at(self.cells, self._cell(t))
        return own._replace(B=self.spread(own.B))

    def own_noise(self, t: Tensor) -> Tensor:
        return self.cells.B[self._cell(t)]

    def check_controllable(self, t0: float, t1: float) -> None:
        return

    def _within(self, cell: int, h: Tensor) -> Step:
        if cell not in self._speeds:
            self._speeds[cell] = rate(self.cells.A[cell])
        return constant_step(*_at(self.cells, cell), h, self._speeds[cell])

    def _run(self, first: int, beyond: int) -> Step:
        """Return the transition across the whole cells from `first` to before `beyond`.

        A run is split where other runs are likely to be split, so that they share their parts.
        """
        if (first, beyond) not in self._runs:
            if beyond <= first:
                step = self._still(1).at(0)
            elif beyond == first + 1:
                step = self._within(first, self.edges[first] - self.edges[first - 1])
            else:
                middle = max(range(first + 1, beyond), key=lambda place: place & -place)
                step = self._run(first, middle).then(self._run(middle, beyond))
            self._runs[first, beyond] = step
        return self._runs[first, beyond]

    def _still(self, count: int) -> Step:
        """Return `count` transitions over no time."""
        matrix = eye(self.size, self.like).repeat(count, 1, 1, 1)
        return Step(matrix, 0 * matrix, None if self.cells.offset is None else 0 * matrix[..., :1])

    def _parts(self, cells: Tensor, h: Tensor) -> Step:
        """Return the transition over each duration in `h`, inside the matching one of `cells`."""
        step = self._still(len(h))
        # A duration of zero changes nothing, but it still has a derivative.
        needed = cells if _derivatives.tracked(h) else cells[h > 0]
        for cell in _derivatives.listed(needed.unique()):
            for whole, part in zip(step, self._within(cell, h[cells == cell])):
                if whole is not None and part is not None:
                    whole[cells == cell] = part
        return step

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        s, t = torch.broadcast_tensors(s, t)
        shape = s.shape
        s = s.flatten()
        t = t.flatten()
        first = self._cell(s)
        last = torch.maximum(first, self._cell(t, right=False))
        leaves = last > first
        out = torch.where(leaves, self.edges[first.clamp_max(len(self.edges) - 1)], t)
        step = self._parts(first, out - s)
        if leaves.any():
            pairs, which = torch.stack([first + 1, last], 1).unique(dim=0, return_inverse=True)
            runs = [self._run(*pair) for pair in _derivatives.listed(pairs)]
            step = step.then(_stacked(runs).at(which))
            remaining = torch.where(leaves, t - self.edges[last - 1], 0.0)
            step = step.then(self._parts(last, remaining))
        return step.map(lambda part: part.reshape(*shape, *part.shape[1:]))
