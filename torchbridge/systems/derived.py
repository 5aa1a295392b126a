"""Systems made from another system, which follow its parameters."""

from torch import Tensor

from torchbridge.linalg import pinning
from torchbridge.linalg.blocks import dense, eye, flat
from torchbridge.linalg.pinning import Feedback, Pinned
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.constant import ConstantKernel
from torchbridge.systems.frames import frame_of
from torchbridge.systems.linear import LinearSystem, TabulatedSystem
from torchbridge.systems.piecewise import PiecewiseKernel
from torchbridge.systems.scalar import ScalarKernel
from torchbridge.systems.sde import modal_kernel
from torchbridge.systems.tabulated import TabulatedKernel
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel
from torchbridge.systems.varying import VaryingKernel

# A system in a basis is made dense for up to this many states.
_MOST_DENSE = 1024


class _Derived(LinearSystem):
    """A system that has no coefficients of its own, and reads those of `base`."""

    def __init__(self, base: LinearSystem, shape: tuple[int, ...]) -> None:
        self._begin(shape, base.sde_type)
        self.base = base
        self.breakpoints = base.breakpoints
        self._size = base.state_dim // self.copies
        self._inputs = base.noise_dim // self.copies

    def flow_inputs(self) -> list[Tensor] | None:
        return self.base.flow_inputs()

    def _is_plain_data(self) -> bool:
        return False


class Dense(_Derived):
    """The same system as a single copy, for observations that mix its copies."""

    def __init__(self, base: LinearSystem) -> None:
        super().__init__(base, (1,))
        if not frame_of(base).is_plain and base.state_dim > _MOST_DENSE:
            raise ValueError(
                f"This would couple all {base.state_dim:,} states in dense matrices, which is done"
                f" for up to {_MOST_DENSE:,}. Keep to what leaves the modes apart."
            )

    def flow_inputs(self) -> list[Tensor] | None:
        # One evaluation does not describe a base that has breakpoints, or that reverses a tabulated
        # system.
        if isinstance(self.base, TabulatedSystem):
            return self.base.flow_inputs()
        tabulated = any(isinstance(part, TabulatedSystem) for part in self.base.modules())
        if self.breakpoints or tabulated:
            return None
        return self.base.flow_inputs()

    def _constant_kernel(self) -> TransitionKernel:
        kernel = modal_kernel(self.base)
        if isinstance(kernel, TabulatedKernel) and frame_of(self.base).is_plain:
            return kernel.as_one_copy()
        return super()._constant_kernel()

    def _evaluate(self, t: Tensor, finite: bool = True) -> Coefficients:
        kernel = modal_kernel(self.base)
        copies = self.base.copies
        if isinstance(kernel, VaryingKernel):
            A, B, offset = kernel.function(t)
        else:
            A, B, offset = kernel.coefficients(t)
        frame = frame_of(self.base)
        A, B = (frame.matrix(dense(blocks, copies), 0.0, 0.0) for blocks in (A, B))
        A = frame.advected(A.mT, eye(len(A), A)).mT
        if offset is not None:
            offset = frame.from_modes(flat(offset, copies), t)[None, :, None]
        return Coefficients(A[None], B[None], offset)


class Reversed(_Derived):
    """The system `(-A, B, -a)` in the time `mirror - t`.

    Its bridges are those of `base`, run backwards.
    """

    def __init__(self, base: LinearSystem, mirror: float) -> None:
        assert frame_of(base).is_plain, "It is the modal system that is reversed."
        super().__init__(base, base.state_layout().shape)
        self.mirror = mirror
        self.breakpoints = tuple(sorted(mirror - time for time in base.breakpoints))

    def _constant_kernel(self) -> TransitionKernel:
        return _ReversedKernel(self.base.current_flow(), self.mirror)

    def _kernel(self) -> TransitionKernel:
        return self._constant_kernel() if self.flow_inputs() is None else super()._kernel()


def _negated(coefficients: Coefficients) -> Coefficients:
    A, B, offset = coefficients
    return Coefficients(-A, B, None if offset is None else -offset)


class _ReversedKernel(TransitionKernel):
    """The transition kernel of a system in reversed time.

    Pins and feedback come from the forward kernel, which stays bounded where a damped system
    reversed does not.
    """

    def __init__(self, forward: TransitionKernel, mirror: float) -> None:
        super().__init__(forward.size, forward.inputs, forward.copies, forward.like, forward.scale)
        self.forward = forward
        self.mirror = mirror
        self.basis = forward.basis

    @property
    def steady(self) -> bool:
        return self.forward.steady

    def coefficients(self, t: Tensor) -> Coefficients:
        return _negated(self.forward.coefficients(self.mirror - t))

    def own_noise(self, t: Tensor) -> Tensor:
        return self.forward.own_noise(self.mirror - t)

    def check_controllable(self, t0: float, t1: float) -> None:
        self.forward.check_controllable(self.mirror - t1, self.mirror - t0)

    def own_step(self, s: Tensor, t: Tensor) -> Step:
        forward = self.forward
        if isinstance(forward, ScalarKernel):
            return ScalarKernel(_negated(forward.own), self.copies).own_step(s, t)
        if isinstance(forward, ConstantKernel):
            kind = ScalarKernel if isinstance(forward, ScalarKernel) else ConstantKernel
            return kind(_negated(forward.own), self.copies).own_step(s, t)
        if isinstance(forward, PiecewiseKernel | TabulatedKernel):
            return forward.backwards(self.mirror).own_step(s, t)
        if isinstance(forward, _ReversedKernel):
            lag = forward.mirror - self.mirror
            return forward.forward.own_step(s + lag, t + lag)
        assert isinstance(forward, VaryingKernel)
        shape = (self.size, self.inputs, self.copies)
        jumps = [self.mirror - time for time in forward.breakpoints]
        backward = VaryingKernel(
            lambda time: _negated(forward.function(self.mirror - time)), shape, self.like, jumps
        )
        return backward.own_step(s, t)

    def own_feedback(self, t: Tensor, t1: Tensor) -> Feedback:
        start, end, shift, log_det = self.forward.own_whitened(self.mirror - t1, self.mirror - t)
        backward = Whitened(end, start, None if shift is None else -shift, log_det)
        return pinning.feedback(backward, self.own_noise(t))

    def own_pin(self, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
        pinned = self.forward.own_pin(self.mirror - t1, self.mirror - t, self.mirror - t0)
        return pinned._replace(start=pinned.end, end=pinned.start)
