"""The transition kernel of a system whose coefficients do not change with time."""

import numpy as np
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.errors import UncontrollableError
from torchbridge.linalg.blocks import constant
from torchbridge.linalg.gramians import constant_step, rate
from torchbridge.linalg.staircase import staircase
from torchbridge.linalg.steps import Step
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel

_MOST_KEPT_BLOCKS = 4096


class ConstantKernel(TransitionKernel):
    """The transition kernel of constant coefficients that need no change of basis.

    They must be controllable, and graded as they stand: each coordinate has one noise path.
    """

    def __init__(self, own: Coefficients, copies: int, scale: Tensor | None = None) -> None:
        super().__init__(own.B.shape[-2], own.B.shape[-1], copies, own.A, scale)
        self.own = own
        self.user = own._replace(B=self.spread(own.B))
        self.speed = rate(own.A)

    @property
    def steady(self) -> bool:
        return not any(_derivatives.tracked(part) for part in (*self.own, self.user.B))

    @property
    def is_large(self) -> bool:
        return max(len(self.own.A), len(self.own.B)) > _MOST_KEPT_BLOCKS

    def coefficients(self, t: Tensor) -> Coefficients:
        return self.user

    def own_noise(self, t: Tensor) -> Tensor:
        return self.own.B

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        return constant_step(*self.own, t - s, self.speed)

    def check_controllable(self, t0: float, t1: float) -> None:
        return


class StaircaseKernel(ConstantKernel):
    """The transition kernel of any constant pair `(A, B)` that the copies share.

    It works in the pair's controllability-staircase basis.
    """

    def __init__(self, user: Coefficients, copies: int) -> None:
        self.form = staircase(user.A[0], user.B[0])
        basis = constant(user.A, self.form.basis)
        # Values come from the exact reduction. Gradients take the basis as fixed, which changes no
        # result and reaches the entries that are zero now.
        A = constant(basis, self.form.A) + basis.mT @ (user.A - user.A.detach()) @ basis
        B = constant(basis, self.form.B) + basis.mT @ (user.B - user.B.detach())
        offset = None if user.offset is None else basis.mT @ user.offset
        super().__init__(Coefficients(A, B, offset), copies)
        self.user = user
        self.basis = basis

    def check_controllable(self, t0: float, t1: float) -> None:
        if self.form.rank < self.size:
            direction = np.round(self.form.basis[:, -1], 3) + 0.0
            raise UncontrollableError(
                f"The pair (A, B) is not controllable: the noise reaches {self.form.rank} of"
                f" {self.size} directions, and never {direction.tolist()}. No bridge joins"
                " arbitrary points; add noise to that direction, or couple it to the others"
                " through A."
            )
