"""The transition kernel of a system whose coefficients are functions of time."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge._autocast import without_autocast
from torchbridge.errors import UncontrollableError
from torchbridge.linalg.blocks import eye
from torchbridge.linalg.collocation import Cells
from torchbridge.linalg.factors import is_singular, name_copies
from torchbridge.linalg.panels import Panels, fit_panels
from torchbridge.linalg.steps import Step
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel


class VaryingKernel(TransitionKernel):
    """The transition kernel of time-varying coefficients, computed afresh on every call.

    `function` maps one time to the coefficients, each in the dtype that it was computed in.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Coefficients],
        shape: tuple[int, int, int],
        like: Tensor,
        breakpoints: Sequence[float],
    ) -> None:
        super().__init__(*shape, like)
        self.function = function
        self.breakpoints = breakpoints

    @without_autocast()
    def _stacked(self, times: Tensor) -> list[Tensor]:
        columns = zip(*(self.function(t) for t in times))
        return [
            torch.stack(column).to(self.like.device) for column in columns if column[0] is not None
        ]

    def coefficients(self, t: Tensor) -> Coefficients:
        A, B, *offset = (
            part.double().reshape(*t.shape, *part.shape[1:]) for part in self._stacked(t.flatten())
        )
        return Coefficients(A, B, offset[0] if offset else None)

    def own_noise(self, t: Tensor) -> Tensor:
        return self.coefficients(t).B

    def _edges(self, low: float, high: float, cells: int) -> list[float]:
        even = (low + (high - low) * i / cells for i in range(1, cells))
        jumps = [time for time in self.breakpoints if low < time < high]
        apart = (
            time for time in even if all(abs(time - jump) > 1e-3 * (high - low) for jump in jumps)
        )
        return sorted({low, high, *jumps, *apart})

    def panels(self, low: float, high: float) -> Panels:
        """Fit polynomials to the coefficients, with the care due to a fit that will be kept."""
        return fit_panels(self._stacked, self._edges(low, high, 2), self.like, patient=True)

    def _cells(self, low: float, high: float, pieces: int) -> Cells:
        return Cells(fit_panels(self._stacked, self._edges(low, high, pieces), self.like))

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        s, t = torch.broadcast_tensors(s, t)
        low = float(s.detach().min())
        high = float(t.detach().max())
        if high == low:
            A, _, offset = self.coefficients(s)
            return Step(eye(self.size, A) + 0 * A, 0 * A, None if offset is None else 0 * offset)
        step = self._cells(low, high, 2).step(s.flatten().contiguous(), t.flatten().contiguous())
        return step.map(lambda part: part.reshape(*s.shape, *part.shape[1:]))

    def check_controllable(self, t0: float, t1: float) -> None:
        edges = self._edges(t0, t1, 10)
        with torch.no_grad():
            steps = self._cells(t0, t1, 10).step(self.time(edges[:-1]), self.time(edges[1:]))
        singular = is_singular(steps.factor)
        lost = _derivatives.listed(singular.any(-1))
        if any(lost):
            first = lost.index(True)
            last = [*lost, False].index(False, first)
            raise UncontrollableError(
                f"The system{name_copies(singular[first:last].any(0))} is not controllable from"
                f" about t = {edges[first]:.6g} to t = {edges[last]:.6g}: its noise there does not"
                " reach every direction of the state. Keep some noise on throughout."
            )
