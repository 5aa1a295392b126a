"""The SDE that carries given sources to their targets."""

import copy

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._checks import Time
from torchbridge._devices import precise
from torchbridge.bridges import free_ends
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.linalg.blocks import apply, flat
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import LinearSDE, locate
from torchbridge.systems.transition_kernel import TransitionKernel

# Past this many values, a diagonal diffusion is declared so, and its matrix is never formed.
_MOST_DENSE = 4096


class CarryingSDE(LinearSDE):
    """A torchsde SDE on [0, 1] of flat full states in the data's units, with a row for each source.

    Solve it from `start()`. The targets are the first values of the states at time 1.
    """

    def __init__(
        self, system: LinearSystem, denoiser: Denoiser, given: Conditioning, source: Tensor | None
    ) -> None:
        super().__init__()
        self._set_sde_type(system.sde_type)
        self.denoiser = denoiser
        self.schedule = denoiser.schedule
        self.given = given
        self.source = source
        self.size = given.base.shape[1]
        self.about_start = system.about_start
        self._resized = copy.copy(self.schedule.kernel)
        self._resized.copies = self.size // self.schedule.observed
        if self._resized.size == self._resized.inputs == 1 and self.size > _MOST_DENSE:
            self.noise_type = "diagonal"

    def start(self, n: int | None = None, *, generator: Generator | None = None) -> Tensor:
        """Draw `n` first states: the sources, or else standard normal noise.

        Hidden components come from the prior.
        """
        base = self.given.base
        n = len(base) if n is None else self._rows(_checks.count(n, "n"))
        spread = flat(self.schedule.start_spread, self._resized.copies).to(base)
        states = spread * _random.normal((n, len(spread)), base, generator)
        if self.source is not None:
            states[:, : self.size] = self.source
        return states

    def _rows(self, n: int) -> int:
        sources = len(self.given.base)
        if sources not in (1, n):
            raise ValueError(
                f"This SDE carries {sources} sources, so it needs as many states, not {n}."
            )
        return n

    def _kernel(self) -> TransitionKernel:
        return self._resized

    def _origin(self, y: Tensor) -> Tensor | float:
        """Return the state that the system is centred on."""
        if self.source is None or not self.about_start:
            return 0.0
        return torch.nn.functional.pad(self.source, (0, y.shape[-1] - self.size))

    def _steer(self, kernel: TransitionKernel, t: Time, y: Tensor) -> Tensor | None:
        arrived, time = locate((0.0, 1.0), t, "the bridge")
        if arrived:
            return None
        schedule = self.schedule
        given = self.given.expanded(self._rows(len(y)))
        origin = self._origin(y)
        shift = origin if isinstance(origin, float) else origin[:, : self.size]
        x = precise(y) - origin
        start = None if self.source is None else self.source - shift
        statistic = schedule.statistic(schedule.inside(kernel.time(time)))
        noisy = statistic.of(x, given.base.double() - shift, start).to(self.denoiser.like)
        end = self.denoiser.denoise(statistic.level * (time > 0), noisy, given)
        rule = free_ends.feedback(kernel, schedule.observed, kernel.time(time), schedule.t1)
        return rule.control(x, precise(given.in_data_units(end)) - shift).to(y)

    def _pull(self, t: Time, y: Tensor) -> Tensor | float:
        """Return what centring the system on the source takes from its drift."""
        origin = self._origin(y)
        if isinstance(origin, float):
            return origin
        return apply(self._resized.coefficients(self._resized.time(t)).A, origin).to(y)

    def f(self, t: Time, y: Tensor) -> Tensor:
        return super().f(t, y) - self._pull(t, y)

    def h(self, t: Time, y: Tensor) -> Tensor:
        return super().h(t, y) - self._pull(t, y)

    def g(self, t: Time, y: Tensor) -> Tensor:
        if self.noise_type == "diagonal":
            return self._kick(t, torch.ones_like(y))
        return super().g(t, y)

    def _kick(self, t: Time, v: Tensor) -> Tensor:
        return apply(self._resized.coefficients(self._resized.time(t)).B, v)
