"""The law of a group that is in one snapshot only."""

from torch import Generator, Tensor

from torchbridge.bridges import free_ends
from torchbridge.solvers.laws.law import Law


class SingleLaw(Law):
    """A law that has no paths, but whose `points` are part of its one snapshot.

    Hidden components come from the prior.
    """

    @property
    def follows_system(self) -> bool:
        return True

    def sample(self, times: Tensor, n: int, generator: Generator | None) -> Tensor:
        x = self.completed(self.start(0, n, generator), times[0], generator)
        return self.onward(x, times[0], times, generator)

    def completed(self, x: Tensor, t: Tensor, generator: Generator | None) -> Tensor:
        return free_ends.first_states(self.timeline.system, x, generator)

    def onward(
        self, x: Tensor, start: Tensor, times: Tensor, generator: Generator | None
    ) -> Tensor:
        return x.expand(len(times), *x.shape)

    def backward(self, x: Tensor, times: Tensor, generator: Generator | None) -> Tensor:
        return x.expand(len(times), *x.shape)

    def control_at(self, times: Tensor, x: Tensor) -> Tensor:
        raise ValueError("That group is in fewer than two snapshots, so it has no paths.")
