"""A system that acts on the modes of a basis, and so couples pixels or nodes."""

import copy
import math
from typing import Any

from torch import Tensor

from torchbridge.bases import Basis
from torchbridge.systems.derived import Dense
from torchbridge.systems.frames import PLAIN, Frame, frame_of
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.transition_kernel import TransitionKernel


class InBasis(LinearSystem):
    """Holds a `modal` system with a copy for each mode of the `basis`, and perhaps each channel.

    Whatever takes it converts states at its public edge, by `in_modes`, and works on the modal
    system inside.
    """

    def __init__(self, system: LinearSystem, basis: Basis) -> None:
        self._begin(_field_shape(check_system(system), basis), system.sde_type)
        self.modal = system
        self.basis = basis
        self.breakpoints = system.breakpoints
        self.about_start = system.about_start
        self._size = system.state_dim // self.copies
        self._inputs = system.noise_dim // self.copies

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        """Other systems may share the basis, so other eigenvectors are loaded into a copy."""
        for name, own in self.basis.state_dict().items():
            theirs = state_dict.get(f"{prefix}basis.{name}", own)
            if not own.equal(theirs.to(own)):
                self.basis = copy.deepcopy(self.basis)
                break
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)

    def _frame(self) -> Frame:
        return Frame(self.basis)

    def _kernel(self) -> TransitionKernel:
        return self.modal.current_flow()

    def current_flow(self) -> TransitionKernel:
        """Return the transition kernel of the states themselves, as one dense copy."""
        return Dense(self).current_flow()

    def flow_inputs(self) -> list[Tensor] | None:
        return self.modal.flow_inputs()

    def hidden_prior(self) -> Tensor | None:
        """Return the standard deviation that each hidden component has in every mode, if any.

        A prior that differs by mode is the modal system's to give.
        """
        prior = self.modal.hidden_prior()
        if prior is None:
            return None
        by_copy = prior.reshape(-1, self.copies)
        return prior if (by_copy == by_copy[:, :1]).all() else None

    def tabulated(self, t0: float = 0.0, t1: float = 1.0) -> LinearSystem:
        return InBasis(self.modal.tabulated(t0, t1), self.basis)

    def constructor_arguments(self) -> dict[str, Any]:
        return {"system": self.modal, "basis": self.basis}

    def extra_repr(self) -> str:
        return ""


def check_basis(basis: Any) -> Basis:
    if not isinstance(basis, Basis):
        raise ValueError(f"basis must be one of tb.bases, such as Cosine(shape); got {basis!r}.")
    return basis


def _field_shape(system: LinearSystem, basis: Basis) -> tuple[int, ...]:
    """Return the shape of one component: the basis's, after any channels."""
    shape = check_basis(basis).shape
    if not frame_of(system).is_plain:
        raise ValueError("The system is in a basis already.")
    own = system.state_layout().shape
    if own[-len(shape) :] == shape:
        return own
    if own == (math.prod(shape),):
        return shape
    raise ValueError(
        f"The system needs a copy for each mode of the basis, whose shape is {shape}, but its"
        f" copies have the shape {own}. Build it with dim={shape} or copies={shape}."
    )


def in_modes(system: LinearSystem) -> tuple[LinearSystem, Frame]:
    """Return the modal system, which without a basis is the system itself, and its frame."""
    if isinstance(system, InBasis):
        return system.modal, frame_of(system)
    return system, PLAIN
