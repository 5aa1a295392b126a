"""The public form of a transition, with dense matrices."""

from torch import Tensor

from torchbridge import _limits
from torchbridge._checks import Time
from torchbridge.linalg.blocks import dense, flat
from torchbridge.linalg.steps import Step
from torchbridge.systems.frames import PLAIN, Frame


class Transition:
    """The law `x(t) | x(s) ~ N(matrix x(s) + shift, covariance)`.

    Only one copy's square-root factor is held. The properties are dense and float64, and are built
    on request; their leading axes are those of the times.
    """

    def __init__(
        self, step: Step, copies: int, frame: Frame = PLAIN, times: tuple[Time, Time] = (0.0, 0.0)
    ) -> None:
        self._step = step
        self._copies = copies
        self._frame = frame
        self._s, self._t = times

    def _dense(self, blocks: Tensor, columns_at: Time) -> Tensor:
        size = blocks.shape[:-3].numel() * (blocks.shape[-1] * self._copies) ** 2
        _limits.check_values(size, "The matrix", "Use system.sample, which forms none.")
        return self._frame.matrix(dense(blocks, self._copies), self._t, columns_at)

    @property
    def matrix(self) -> Tensor:
        r"""The state transition $\Phi(t, s)$, `(*, n, n)`."""
        return self._dense(self._step.matrix, self._s)

    @property
    def shift(self) -> Tensor:
        """The response to the offset, `(*, n)`."""
        matrix, _, shift = self._step
        if shift is None:
            shift = matrix.new_zeros(*matrix.shape[:-1], 1)
        return self._frame.from_modes(flat(shift, self._copies), self._t)

    @property
    def factor(self) -> Tensor:
        """A square root `L` of the covariance `L L'`, `(*, n, n)`."""
        return self._dense(self._step.factor, self._t)

    @property
    def covariance(self) -> Tensor:
        """The controllability Gramian, `(*, n, n)`."""
        return self._dense(self._step.factor @ self._step.factor.mT, self._t)
