"""What a bridge needs at its public edge when its system is in a basis.

Blocks that are the same for every mode commute with the basis. So an observation made of such
blocks moves to the modes by its values alone.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchbridge import _derivatives, _limits
from torchbridge._checks import Time
from torchbridge.bridges import observations
from torchbridge.bridges.messages import KnotTransition, land
from torchbridge.bridges.observations import Observation
from torchbridge.linalg.blocks import dense
from torchbridge.systems.derived import Dense, Reversed
from torchbridge.systems.frames import Frame, frame_of
from torchbridge.systems.in_basis import InBasis, in_modes
from torchbridge.systems.linear import LinearSystem


def _suits(frame: Frame, seen: Observation) -> bool:
    """Whether the observation treats every pixel of a field alike."""
    if frame.basis is None:
        return True
    for blocks in (seen.matrix, seen.noise):
        if blocks is not None and blocks.shape[-3] > 1:
            by_field = blocks.unflatten(-3, (-1, frame.basis.eigenvalues.numel()))
            if (by_field != by_field[..., :1, :, :]).any():
                return False
    return True


def keeps_apart(
    system: LinearSystem,
    values: Tensor,
    observe: Tensor | None,
    noise: Tensor | None = None,
    cost: Tensor | None = None,
) -> bool:
    """Whether the system's copies or modes stay independent, now and after any learning."""
    copies = system.copies
    size = system.state_dim // copies
    weight = cost if noise is None else noise
    if not observations.keeps_copies_apart(observe, weight, size, copies):
        return False
    frame = frame_of(system)
    if frame.is_plain:
        return True
    learned = weight is not None and (weight.requires_grad or _derivatives.differentiated(weight))
    if learned and weight is not None and weight.ndim == 1:
        return False
    return _suits(frame, observations.observation(values, observe, noise, cost, size, copies))


def working_system(system: LinearSystem, apart: bool) -> LinearSystem:
    """Return the system that a bridge works on: that of the modes, or one dense copy."""
    if apart:
        return in_modes(system)[0]
    try:
        return Dense(system)
    except ValueError as error:
        raise ValueError(
            "Missing pixels, or an observe, noise or terminal_cost that differs by pixel, mix the"
            f" modes of the basis. {error} For frames with missing pixels, use tb.fill_frames."
        ) from None


def observed_modes(
    frame: Frame, knots: Sequence[float], observed: Sequence[Observation]
) -> list[Observation]:
    """Return the observations of the modes that these observations of states amount to."""
    if not all(_suits(frame, seen) for seen in observed):
        raise ValueError("An observation was changed to differ by pixel; build the bridge again.")
    return [
        seen._replace(values=frame.to_modes(seen.values, time))
        for time, seen in zip(knots, observed)
    ]


def on_pins(
    x: Tensor, t: Tensor, knots: Sequence[float], observed: Sequence[Observation]
) -> Tensor:
    """Remove the rounding by which states `x` that came from modes miss the pins at their times."""
    x = x.clone()
    for time, seen in zip(knots, observed):
        here = (t == time).to(x.device)
        if not seen.hard or not here.any():
            continue
        if seen.matrix is None:
            here = here.expand(x.shape[:-1])
            x[here] = seen.values.to(x).expand_as(x)[here]
        else:
            zero = seen.matrix.new_zeros(1, seen.matrix.shape[-1], 1)
            landed = land(KnotTransition(zero, x.to(seen.values), zero), seen).offset
            x = torch.where(here[..., None], landed.to(x), x)
    return x


def state_matrix(frame: Frame, blocks: Tensor, copies: int, t: Time, s: Time) -> Tensor:
    """Return the dense matrix between the states at `t` and `s`, from its blocks between modes."""
    if not frame.is_plain:
        count = blocks.numel() // blocks.shape[-3] * copies**2
        _limits.check_values(4 * count, "The matrix", "Use marginal(t).variance, or control.")
    return frame.matrix(dense(blocks, copies), t, s)


class _ReversedInBasis(InBasis):
    """A system in a basis in the time `mirror - t`, in which any advection runs the other way."""

    def __init__(self, base: InBasis, mirror: float) -> None:
        super().__init__(Reversed(base.modal, mirror), base.basis)
        self.base = base
        self.mirror = mirror

    def _frame(self) -> Frame:
        frame = frame_of(self.base)
        return frame if frame.velocity is None else frame._replace(velocity=-frame.velocity)

    def flow_inputs(self) -> list[Tensor] | None:
        return self.base.flow_inputs()

    def _is_plain_data(self) -> bool:
        return False

    def tabulated(self, t0: float = 0.0, t1: float = 1.0) -> LinearSystem:
        forward = self.base.tabulated(self.mirror - t1, self.mirror - t0)
        return reversed_system(forward, self.mirror)


def reversed_system(system: LinearSystem, mirror: float) -> LinearSystem:
    """Return the system whose bridges are this one's, in the time `mirror - t`."""
    if isinstance(system, InBasis):
        return _ReversedInBasis(system, mirror)
    return Reversed(system, mirror)
