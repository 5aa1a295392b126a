"""The public form of a transition, with dense matrices."""

from torch import Tensor

from torchbridge.linalg.blocks import dense, flat
from torchbridge.linalg.steps import Step


class Transition:
    """The law `x(t) | x(s) ~ N(matrix x(s) + shift, covariance)`.

    Only one copy's square-root factor is held. The properties are dense and float64, and are built
    on request; their leading axes are those of the times.
    """

    def __init__(self, step: Step, copies: int) -> None:
        self._step = step
        self._copies = copies

    @property
    def matrix(self) -> Tensor:
        r"""The state transition $\Phi(t, s)$, `(*, n, n)`."""
        return dense(self._step.matrix, self._copies)

    @property
    def shift(self) -> Tensor:
        """The response to the offset, `(*, n)`."""
        matrix, _, shift = self._step
        if shift is None:
            shift = matrix.new_zeros(*matrix.shape[:-1], 1)
        return flat(shift, self._copies)

    @property
    def factor(self) -> Tensor:
        """A square root `L` of the covariance `L L'`, `(*, n, n)`."""
        return dense(self._step.factor, self._copies)

    @property
    def covariance(self) -> Tensor:
        """The controllability Gramian, `(*, n, n)`."""
        return dense(self._step.factor @ self._step.factor.mT, self._copies)
