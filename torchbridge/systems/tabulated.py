"""The transition kernel of coefficients stored as polynomials, on a bounded range of times."""

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.linalg.blocks import dense, flat
from torchbridge.linalg.collocation import Cells
from torchbridge.linalg.panels import Panels
from torchbridge.linalg.steps import Step
from torchbridge.linalg.tables import Stretches
from torchbridge.systems.varying import VaryingKernel


class TabulatedKernel(VaryingKernel):
    """The transition kernel of a tabulated system.

    Nothing can change unseen, so it caches what a `VaryingKernel` works out on every call.
    """

    def __init__(self, panels: Panels, copies: int, breakpoints: list[float]) -> None:
        size, inputs = panels.values[1].shape[-2:]
        super().__init__(self.coefficients, (size, inputs, copies), panels.edges, breakpoints)
        self.cells = Cells(panels)
        self.first = float(panels.edges[0])
        self.last = float(panels.edges[-1])
        # The matching targets of each interval and dtype, or None where no table is accurate.
        self.tables: dict[tuple[float, float, torch.dtype], Stretches | None] = {}
        self._controllable: set[tuple[float, float]] = set()
        self._backwards: dict[float, TabulatedKernel] = {}

    def inside(self, t: Tensor) -> Tensor:
        """Check that the times are in range, and return them.

        A time that only single precision has put outside the range becomes its end.
        """
        first = self.first
        last = self.last
        slack = min(2e-7 * max(abs(first), abs(last)), 1e-3 * (last - first))
        outside = (t < first - slack) | (t > last + slack)
        if outside.any():
            raise ValueError(
                f"Time {float(t.detach()[outside][0]):.12g} is outside the range of the system,"
                f" {first:.12g} to {last:.12g}. Rescale the times to that range, or tabulate the"
                " original system over a longer one."
            )
        return t.clamp(first, last)

    def _stacked(self, times: Tensor) -> list[Tensor]:
        return self.cells.panels.at(self.inside(times))

    def _cells(self, low: float, high: float, pieces: int) -> Cells:
        return self.cells

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        return super().own_step(self.inside(s), self.inside(t))

    def check_controllable(self, t0: float, t1: float) -> None:
        if (t0, t1) not in self._controllable:
            super().check_controllable(*_derivatives.listed(self.inside(self.time([t0, t1]))))
            self._controllable.add((t0, t1))

    def backwards(self, mirror: float) -> "TabulatedKernel":
        """Return the transition kernel of `(-A, B, -a)` in the time `mirror - t`."""
        if mirror not in self._backwards:
            # The nodes of a panel are symmetric about its middle.
            A, B, *offset = (part.flip(0, 1) for part in self.cells.panels.values)
            edges = mirror - self.cells.panels.edges.flip(0)
            panels = Panels(edges, [-A, B, *(-part for part in offset)])
            breakpoints = sorted(mirror - t for t in self.breakpoints)
            self._backwards[mirror] = TabulatedKernel(panels, self.copies, breakpoints)
        return self._backwards[mirror]

    def as_one_copy(self) -> "TabulatedKernel":
        """Return the same transition kernel with one dense block in place of the copies."""
        A, B, *offset = self.cells.panels.values
        blocks = [
            dense(A, self.copies),
            dense(B, self.copies),
            *(flat(a, self.copies)[..., None] for a in offset),
        ]
        panels = Panels(self.cells.panels.edges, [part[:, :, None] for part in blocks])
        return TabulatedKernel(panels, 1, list(self.breakpoints))
