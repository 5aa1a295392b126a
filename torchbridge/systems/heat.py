"""The stochastic heat equation with advection, on a grid or a graph."""

from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks
from torchbridge.bases import Basis, Fourier
from torchbridge.systems.frames import Frame
from torchbridge.systems.in_basis import InBasis, check_basis
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.named import Named
from torchbridge.systems.scalar import ScalarKernel
from torchbridge.systems.slots import store
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel

_COEFFICIENTS = ("diffusivity", "damping", "sigma")


class _Decay(Named):
    """Lets each mode decay at the rate `diffusivity * eigenvalue + damping`."""

    def __init__(self, basis: Basis, sde_type: str, **coefficients: Any) -> None:
        eigenvalues = basis.eigenvalues.clone()
        super().__init__(basis.shape, 1, sde_type, **coefficients, eigenvalues=eigenvalues)

    def plain_coefficients(self) -> tuple[Coefficients, Tensor]:
        own, scale = super().plain_coefficients()
        rate = self._plain("diffusivity") * self._plain("eigenvalues") + self._plain("damping")
        return Coefficients(-rate, own.B, None), scale

    def _constant_kernel(self) -> TransitionKernel:
        # Reading a parameter checks that learning has left it finite.
        *_, sigma = map(self._vector, _COEFFICIENTS)
        return ScalarKernel(self.plain_coefficients()[0], self.copies, sigma)


class Heat(InBasis):
    r"""A field that spreads, drifts and fades, under noise.

    It obeys $dx = (\text{diffusivity}\,\Delta x - \text{velocity} \cdot \nabla x -
    \text{damping}\,x)\,dt + \sigma\,dw$, with states of the basis's shape. Any parameter may be an
    `nn.Parameter`.

    Args:
        basis: One of `tb.bases`, which gives the Laplacian and what happens at the edges.
        diffusivity: In squared cells per unit of time.
        damping: A rate. It may also have a value for each mode.
        velocity: Cells per unit of time along each axis. It needs `Fourier`. It shifts exactly,
            but for waves of two cells, which stand still.
        sigma: A number, or one for each mode. With a velocity, the modes `k` and `-k` need the same
            value, as any function of the eigenvalues gives.
        sde_type: `"ito"` or `"stratonovich"`, to suit the torchsde method.

    Examples:
        >>> import torch, torchbridge as tb
        >>> wind = tb.Heat(tb.bases.Fourier(5), diffusivity=0.0, velocity=[1.0])
        >>> moved = wind.transition(0.0, 2.0).matrix[:, 0]
        >>> moved.abs().round()
        tensor([0., 0., 1., 0., 0.], dtype=torch.float64)
    """

    velocity: Tensor | None

    def __init__(
        self,
        basis: Basis,
        diffusivity: Any = 1.0,
        damping: Any = 0.0,
        velocity: Any = None,
        sigma: Any = 1.0,
        *,
        sde_type: str = "ito",
    ) -> None:
        coefficients = dict(zip(_COEFFICIENTS, (diffusivity, damping, sigma)))
        super().__init__(_Decay(check_basis(basis), sde_type, **coefficients), basis)
        if (self.diffusivity < 0).any():
            raise ValueError("diffusivity must not be negative.")
        store(self, "velocity", velocity)
        if velocity is not None:
            self._check_velocity()

    diffusivity = property(lambda self: self.modal.diffusivity, doc="The diffusivity.")
    damping = property(lambda self: self.modal.damping, doc="The damping.")
    sigma = property(lambda self: self.modal.sigma, doc="The noise's scale.")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _COEFFICIENTS:
            setattr(self.modal, name, value)
        else:
            super().__setattr__(name, value)

    def _check_velocity(self) -> None:
        axes = len(self.basis.shape)
        if not isinstance(self.basis, Fourier):
            raise ValueError(
                f"velocity needs periodic edges, and so tb.bases.Fourier, not"
                f" {type(self.basis).__name__}. Pad the field to keep the edges apart."
            )
        velocity = self.velocity
        if not isinstance(velocity, Tensor) or velocity.ndim > 1 or velocity.numel() != axes:
            raise ValueError(f"velocity must be one constant number for each of the {axes} axes.")
        for name in _COEFFICIENTS:
            self._check_even(name)

    def _check_even(self, name: str) -> None:
        """Advection turns the modes `k` and `-k` into each other, so they have to be alike."""
        values = getattr(self.modal, name).detach()
        if values.numel() == 1:
            return
        values = values.reshape(self.basis.shape)
        axes = tuple(range(values.ndim))
        if not torch.allclose(values, values.flip(axes).roll((1,) * len(axes), axes), atol=0):
            raise ValueError(
                f"With a velocity, {name} must be the same for the modes k and -k, as any function"
                " of basis.eigenvalues is. To learn it, build it from one."
            )

    def _frame(self) -> Frame:
        if self.velocity is None:
            return Frame(self.basis)
        # Learning may have changed any of them.
        for name in _COEFFICIENTS:
            if getattr(self.modal, name).requires_grad:
                self._check_even(name)
        return Frame(self.basis, _checks.finite(self.velocity, "velocity"))

    def flow_inputs(self) -> list[Tensor] | None:
        tensors = super().flow_inputs()
        return tensors if tensors is None or self.velocity is None else [*tensors, self.velocity]

    def tabulated(self, t0: float = 0.0, t1: float = 1.0) -> LinearSystem:
        _checks.interval(t0, t1)
        arguments = self.constructor_arguments()
        frozen = {name: x.detach().clone() for name, x in arguments.items() if torch.is_tensor(x)}
        arguments.update(frozen)
        return Heat(**arguments)

    def constructor_arguments(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in (*_COEFFICIENTS, "velocity")}
        return {"basis": self.basis, **own, "sde_type": self.sde_type}
