"""The problem that a law answers, without its data."""

from typing import NamedTuple

from torch import Tensor

from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.transition_kernel import TransitionKernel


class Timeline(NamedTuple):
    """A system that is observed at `times`, in its first `dim` states.

    With `noise`, the first snapshot stands for fresh noise.
    """

    system: LinearSystem
    times: tuple[float, ...]
    dim: int
    noise: bool = False

    @property
    def kernel(self) -> TransitionKernel:
        return self.system.current_flow()

    @property
    def knots(self) -> Tensor:
        """The times in float64, on the system's device."""
        return self.kernel.time(list(self.times))

    @property
    def hides_states(self) -> bool:
        return self.dim < self.system.state_dim
