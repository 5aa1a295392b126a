"""How the flat states of a system in a basis relate to its modes.

At the time `t`, a state is `T(t) z` for the modes `z` and an orthogonal `T(t)`. So densities,
distances and energies are the same in both. Controls and noise change as states do. `T` depends on
the time only under advection: the basis then travels with the flow, and in it nothing moves.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbridge._checks import Time
from torchbridge.bases import Basis
from torchbridge.linalg import transforms


class Frame(NamedTuple):
    """Converts states `(*, n)` of one or more whole fields. With no basis, it changes nothing.

    A time is a number, or a tensor that broadcasts with the states' leading axes.
    """

    basis: Basis | None = None
    velocity: Tensor | None = None

    @property
    def is_plain(self) -> bool:
        """Whether states are their own modes."""
        return self.basis is None

    def detached(self) -> "Frame":
        """Return the frame with no graph, for converting data that outlives a backward pass."""
        return self if self.velocity is None else self._replace(velocity=self.velocity.detach())

    def to_modes(self, x: Tensor, t: Time) -> Tensor:
        if self.basis is None:
            return x
        if self.velocity is None:
            return self.basis.to_modes(self._as_fields(x)).reshape(x.shape)
        return self._travelling(x, t, "after")

    def from_modes(self, z: Tensor, t: Time) -> Tensor:
        if self.basis is None:
            return z
        if self.velocity is None:
            return self.basis.from_modes(self._as_fields(z)).reshape(z.shape)
        return self._travelling(z, t, "before")

    def matrix(self, M: Tensor, t: Time, s: Time) -> Tensor:
        """Return `T(t) M T(s)'` for dense matrices `(*, r, c)` of modes, with times `(*)`."""
        if self.basis is None:
            return M
        t, s = (torch.as_tensor(time, dtype=torch.float64)[..., None] for time in (t, s))
        return self.from_modes(self.from_modes(M, s).mT, t).mT

    def advected(self, drift: Tensor, x: Tensor) -> Tensor:
        """Add `-velocity . grad(x)` to a drift that came from the modes at the states `x`."""
        if self.velocity is None:
            return drift
        fields = self._as_fields(x)
        axes = tuple(range(-len(self._shape), 0))
        spectrum = torch.fft.fftn(fields.to(torch.promote_types(x.dtype, torch.float32)), dim=axes)
        slope = torch.fft.ifftn(spectrum * self._turning().to(spectrum.real), dim=axes).imag
        return drift + slope.reshape(x.shape).to(drift)

    @property
    def _shape(self) -> tuple[int, ...]:
        assert self.basis is not None
        return self.basis.shape

    def _as_fields(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, (x.shape[-1] // math.prod(self._shape), *self._shape))

    def _turnings(self) -> list[Tensor]:
        """Return each axis's part of `k . velocity`, in shapes that broadcast to a field's.

        A wave of two cells has no direction to turn in.
        """
        assert self.velocity is not None
        rates: list[Tensor] = []
        for side, speed in zip(self._shape, self.velocity.double().reshape(-1)):
            cycles = torch.fft.fftfreq(side, dtype=torch.float64, device=speed.device)
            wavenumbers = 2 * math.pi * cycles.where(cycles.abs() < 0.5 - 0.25 / side, 0.0)
            rates = [*(rate[..., None] for rate in rates), speed * wavenumbers]
        return rates

    def _turning(self) -> Tensor:
        """Return `k . velocity` for each mode."""
        first, *others = self._turnings()
        return sum(others, first)

    def _travelling(self, x: Tensor, t: Time, when: str) -> Tensor:
        if not x.numel():
            return x
        rates = self._turnings()
        axes = len(rates)
        times = torch.as_tensor(t, dtype=torch.float64, device=rates[0].device)
        times = times[(..., *[None] * (1 + axes))]
        fields = self._as_fields(x).to(torch.promote_types(x.dtype, torch.float32))
        # The angles stay in float64, so that late times lose no digits in single precision.
        angles = [times * rate for rate in rates]
        phases, *others = (torch.complex(a.cos().to(fields), a.sin().to(fields)) for a in angles)
        for other in others:
            phases = phases * other
        turned = transforms.hartley(fields, axes, **{when: phases})
        return turned.flatten(-1 - axes).to(x.dtype)


PLAIN = Frame()


def frame_of(sde: Any) -> Frame:
    """Return the frame of a system, a bridge or a model."""
    return sde._frame()  # noqa: SLF001
