"""Systems with names. `dim` is a number of coordinates, or their shape.

Each parameter is a number, one number for each coordinate, or an `nn.Parameter`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks, _derivatives
from torchbridge._checks import Time
from torchbridge._layout import checked_shape
from torchbridge.linalg.blocks import affine
from torchbridge.systems.chain import ChainKernel
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.repeated import graded_kernel
from torchbridge.systems.scalar import ScalarKernel
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel

Dim = int | Sequence[int]


class Named(LinearSystem):
    """A system of `dim` independent copies of a small system with one noise input."""

    def __init__(self, dim: Dim, size: int, sde_type: str, **slots: Any) -> None:
        self._begin(checked_shape(dim, "dim"), sde_type, **slots)
        self._size = size
        self._inputs = 1
        self._slots = tuple(slots)
        for name in slots:
            value = getattr(self, name)
            if not isinstance(value, Tensor):
                raise ValueError(
                    f"{name} must be a number or a tensor; LinearSystem takes functions of time."
                )
            flat_will_do = len(self._shape) == 1 and value.numel() == self.copies
            if value.shape not in ((), (1,), (self.copies,), self._shape) and not flat_will_do:
                raise ValueError(
                    f"{name} must be one number or {self.copies}, one for each coordinate, but its"
                    f" shape is {tuple(value.shape)}."
                )
            if name in ("sigma", "mass") and not (value > 0).all():
                raise ValueError(f"{name} must be positive.")

    def _vector(self, name: str) -> Tensor:
        value = _checks.finite(getattr(self, name), name).double().reshape(-1)
        if name in ("sigma", "mass") and not value.all():
            raise ValueError(f"{name} has become zero; learn its logarithm instead.")
        return value

    def plain_coefficients(self) -> tuple[Coefficients, Tensor]:
        """Return the blocks for unit noise, and each copy's scale `(c, 1, 1)`.

        This uses no cache and looks at no value, so it can be traced.
        """
        scale = self._plain("sigma")
        shifts = torch.eye(self._size + 1, dtype=scale.dtype, device=scale.device)[None, 1:]
        return Coefficients(shifts[..., :-1], shifts[..., -1:], None), scale

    def _plain(self, name: str) -> Tensor:
        return getattr(self, name).double().reshape(-1, 1, 1)

    def f(self, t: Time, y: Tensor) -> Tensor:
        A, _, offset = self.plain_coefficients()[0]
        return affine(offset, (A, _checks.sized(y, "The state", self.state_dim)))

    h = f

    def g(self, t: Time, y: Tensor) -> Tensor:
        self._check_solver()
        own, scale = self.plain_coefficients()
        return self._diffusion(own.B * scale, self.copies, y)

    def _kick(self, t: Time, v: Tensor) -> Tensor:
        scale = self.plain_coefficients()[1].flatten().to(v)
        return torch.nn.functional.pad(v * scale, (self.state_dim - self.copies, 0))

    def constructor_arguments(self) -> dict[str, Any]:
        return self._coefficients() | {"dim": self._extent(), "sde_type": self.sde_type}

    def extra_repr(self) -> str:
        def show(value: Tensor) -> str:
            numbers = [f"{number:.4g}" for number in value.flatten()[:6].tolist()]
            if value.numel() > 6:
                numbers.append("...")
            return numbers[0] if len(numbers) == 1 else f"[{', '.join(numbers)}]"

        settings = [f"{name}={show(getattr(self, name))}" for name in self._slots]
        return ", ".join([str(self._extent()), *settings])


class IntegratorChain(Named):
    """White noise integrated `order` times.

    The state is the positions, then each of their derivatives.

    Examples:
        >>> import torchbridge as tb
        >>> tb.IntegratorChain(2, order=3).state_dim
        6
    """

    def __init__(self, dim: Dim, order: int, sigma: Any = 1.0, *, sde_type: str = "ito") -> None:
        super().__init__(dim, _checks.count(order, "order"), sde_type, sigma=sigma)
        self.order = self._size
        if self.order > 12:
            raise ValueError(
                f"order must be at most 12, not {order}: float64 cannot resolve a longer chain."
            )

    def _constant_kernel(self) -> TransitionKernel:
        return ChainKernel(self.order, self.copies, self._vector("sigma"))

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() | {"order": self.order}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, order={self.order}"


class Brownian(Named):
    r"""Brownian motion, $dx = \sigma\,dw$."""

    def __init__(self, dim: Dim, sigma: Any = 1.0, *, sde_type: str = "ito") -> None:
        super().__init__(dim, 1, sde_type, sigma=sigma)

    def _constant_kernel(self) -> TransitionKernel:
        return ChainKernel(1, self.copies, self._vector("sigma"))


class OrnsteinUhlenbeck(Named):
    r"""The mean-reverting process $dx = -\text{rate}\,(x - \text{mean})\,dt + \sigma\,dw$.

    What Chen and Georgiou call the Ornstein-Uhlenbeck bridge is the bridge of `Langevin`, not of
    this.
    """

    def __init__(
        self, dim: Dim, rate: Any = 1.0, sigma: Any = 1.0, mean: Any = 0.0, *, sde_type: str = "ito"
    ) -> None:
        super().__init__(dim, 1, sde_type, rate=rate, sigma=sigma, mean=mean)

    def plain_coefficients(self) -> tuple[Coefficients, Tensor]:
        own, scale = super().plain_coefficients()
        rate = self._plain("rate")
        return Coefficients(-rate, own.B, rate * self._plain("mean")), scale

    def _constant_kernel(self) -> TransitionKernel:
        # Reading a parameter checks that learning has left it finite.
        self._vector("rate")
        self._vector("mean")
        sigma = self._vector("sigma")
        return ScalarKernel(self.plain_coefficients()[0], self.copies, sigma)


class Langevin(Named):
    r"""Particles with inertia.

    They obey $dx = v\,dt$ and
    $m\,dv = -(\text{friction}\,v + \text{stiffness}\,x)\,dt + \sigma\,dw$.

    The state is `dim` positions, then `dim` velocities. The defaults give the paper's double
    integrator. `Langevin((1, 28, 28))` has states of shape `(2, 28, 28)`.

    When snapshots hide the velocities, the prior on the first ones is wide. With `thermal=True` it
    is their stationary law under the friction instead, so that paths do not start with a burst that
    then dies away.
    """

    def __init__(
        self,
        dim: Dim,
        friction: Any = 0.0,
        stiffness: Any = 0.0,
        mass: Any = 1.0,
        sigma: Any = 1.0,
        *,
        thermal: bool = False,
        sde_type: str = "ito",
    ) -> None:
        super().__init__(
            dim, 2, sde_type, friction=friction, stiffness=stiffness, mass=mass, sigma=sigma
        )
        self.thermal = bool(thermal)
        if thermal and not (self._vector("friction") > 0).all():
            raise ValueError(
                "thermal=True needs a positive friction: without one there is no stationary law."
            )

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() | {"thermal": self.thermal}

    def hidden_prior(self) -> Tensor | None:
        if not self.thermal:
            return None
        friction, _, mass, sigma = (self._plain(name).flatten() for name in self._slots)
        speed = (sigma.abs() / (2 * friction * mass).sqrt()).expand(self.copies)
        return torch.cat([torch.full_like(speed, torch.inf), speed])

    def _constant_kernel(self) -> TransitionKernel:
        friction, stiffness, mass, sigma = map(self._vector, self._slots)
        if not any(_derivatives.tracked(force) or force.any() for force in (friction, stiffness)):
            return ChainKernel(2, self.copies, sigma / mass)
        A, B, _ = self.plain_coefficients()[0]
        return graded_kernel(A, B, self.copies, sigma / mass)

    def plain_coefficients(self) -> tuple[Coefficients, Tensor]:
        own, scale = super().plain_coefficients()
        mass = self._plain("mass")
        stiffness = self._plain("stiffness")
        friction = self._plain("friction")
        forces = torch.cat(torch.broadcast_tensors(stiffness, friction), -1)
        return Coefficients(own.A - own.B @ (forces / mass), own.B, None), scale / mass
