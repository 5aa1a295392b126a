"""The transition kernel of a system whose coefficients do not change with time."""

import numpy as np
import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.errors import UncontrollableError
from torchbridge.linalg.blocks import constant
from torchbridge.linalg.factors import name_copies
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
    """The transition kernel of any constant pair `(A, B)`, or of one for each copy.

    It works in each pair's controllability-staircase basis.
    """

    def __init__(self, user: Coefficients, copies: int) -> None:
        self.form = staircase(user.A, user.B)
        basis = constant(user.A, self.form.basis)
        # Values come from the exact reduction. Gradients take the basis as fixed, which changes no
        # result and reaches the entries that are zero now.
        A = constant(basis, self.form.A) + basis.mT @ (user.A - user.A.detach()) @ basis
        B = constant(basis, self.form.B) + basis.mT @ (user.B - user.B.detach())
        offset = None if user.offset is None else basis.mT @ user.offset
        super().__init__(Coefficients(A, B, offset), copies)
        self.user = user
        self.basis = basis[0] if len(basis) == 1 else basis

    def check_controllable(self, t0: float, t1: float) -> None:
        faulty = self.form.rank < self.size
        if faulty.any():
            first = faulty.argmax()
            direction = np.round(self.form.basis[first, :, -1], 3) + 0.0
            raise UncontrollableError(
                f"The pair (A, B){name_copies(torch.from_numpy(faulty))} is not controllable: the"
                f" noise reaches {self.form.rank[first]} of {self.size} directions, and never"
                f" {direction.tolist()}. No bridge joins arbitrary points; add noise to that"
                " direction, or couple it to the others through A."
            )
