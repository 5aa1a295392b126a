"""The SDE that carries given sources to their targets."""

import copy
import math
import warnings
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._checks import Time
from torchbridge._devices import precise
from torchbridge.bridges import free_ends
from torchbridge.denoising.angles import Ruler
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.exact_paths import ExactPaths, forgets, steps_between
from torchbridge.denoising.solver_error import GaussianSDE
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg.blocks import apply, flat
from torchbridge.systems.frames import Frame
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import LinearSDE, locate
from torchbridge.systems.transition_kernel import TransitionKernel

# Past this many values, a diagonal diffusion is declared so, and its matrix is never formed.
_MOST_DENSE = 4096
# `tb.sdeint` leaves a solve to a solver that misses by less than this share of the targets' spread.
_GOOD_MISS = 0.02
# Where a solver has to do the work, a miss of more than this share gets a warning.
_MOST_MISS = 0.07
# Where shorter steps are sure to help, a coarse solve is the user's choice up to this share.
_MOST_TAME_MISS = 0.25
# With fewer steps than this, nobody expects a solver to be accurate.
_FEW_STEPS = 10
# A feedback that magnifies errors is also tried on ends with this variance.
_NARROW = 0.15


class CarryingSDE(LinearSDE):
    """A torchsde SDE on [0, 1] of flat full states in the data's units, with a row for each source.

    Solve it from `start()`. The targets are the first values of the states at time 1. Where a
    step-by-step solver would miss their law, `tb.sdeint` takes exact steps, and torchsde warns.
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
        self._source_modes = None if source is None else given.frame.to_modes(source, 0.0)
        self.size = given.base.shape[1]
        self.about_start = system.about_start
        self._resized = copy.copy(self.schedule.kernel)
        self._resized.copies = self.size // self.schedule.observed
        is_diagonal = self._resized.size == self._resized.inputs == 1 and given.frame.is_plain
        if is_diagonal and self.size > _MOST_DENSE:
            self.noise_type = "diagonal"
        if source is not None and self.schedule.observed > 1 and not self.schedule.is_isotropic:
            warnings.warn(
                "Towards several components of each state, this SDE magnifies any errors of the"
                " network near the end. Take targets from generate.",
                stacklevel=3,
            )

    def start(self, n: int | None = None, *, generator: Generator | None = None) -> Tensor:
        """Draw `n` first states: the sources, or else standard normal noise.

        Hidden components come from the prior.
        """
        base = self.given.base
        n = len(base) if n is None else self._rows(_checks.count(n, "n"))
        spread = flat(self.schedule.start_spread, self._resized.copies).to(base)
        modes = spread * _random.normal((n, len(spread)), base, generator)
        states = self._frame().from_modes(modes, 0.0)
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

    def _frame(self) -> Frame:
        return self.given.frame

    def _origin(self, y: Tensor) -> Tensor | float:
        """Return the modes of the state that the system is centred on."""
        if self._source_modes is None or not self.about_start:
            return 0.0
        return torch.nn.functional.pad(self._source_modes, (0, y.shape[-1] - self.size))

    def _steer(self, kernel: TransitionKernel, t: Time, y: Tensor) -> Tensor | None:
        arrived, time = locate((0.0, 1.0), t, "the bridge")
        if arrived:
            return None
        schedule = self.schedule
        given = self.given.expanded(self._rows(len(y)))
        origin = self._origin(y)
        shift = origin if isinstance(origin, float) else origin[:, : self.size]
        x = precise(y) - origin
        start = None if self._source_modes is None else self._source_modes - shift
        statistic = schedule.statistic(schedule.inside(kernel.time(time)))
        base = given.in_modes(given.base.double())
        noisy = statistic.of(x, base - shift, start).to(self.denoiser.like)
        end = self.denoiser.denoise(statistic.level * (time > 0), noisy, given)
        rule = free_ends.feedback(kernel, schedule.observed, kernel.time(time), schedule.t1)
        target = given.in_modes(precise(given.in_data_units(end)))
        return rule.control(x, target - shift).to(y)

    def _draw_paths(
        self, y: Tensor, times: Sequence[float], dt: float, method: str, generator: Generator
    ) -> Tensor | None:
        _checks.sized(y, "The state", self._resized.size * self._resized.copies)
        times = _inside(times)
        grid = steps_between(times, dt)
        # Under a system that forgets, exact steps lose some of the law that a good solver keeps.
        worth_trying = self._resized.size <= 2 or (times[0] > 0 and forgets(self.schedule))
        frame = self._frame()
        # The miss is that of the modes, and leaves out what a solver loses to advection.
        if worth_trying and frame.velocity is None and self._miss(y, grid, method) <= _GOOD_MISS:
            return None
        Ruler.of(self.schedule).warn_of_gaps()
        origin = self._origin(y)
        given, start = self._centred(y)
        paths = ExactPaths(self.denoiser, given, start, generator)
        modes = paths.draw(frame.to_modes(precise(y), times[0]) - origin, times, dt, y.dtype)
        return frame.from_modes(modes + origin, self._resized.time(times)[:, None]).to(y)

    def _warn_of_steps(self, y: Tensor, times: Sequence[float], dt: float, method: str) -> None:
        grid = steps_between(_inside(times), dt)
        if self._is_tame() and len(grid) <= _FEW_STEPS:
            return
        miss = self._miss(y, grid, method)
        if miss > (_MOST_TAME_MISS if self._is_tame() else _MOST_MISS):
            amount = f"about {miss:.0%} of" if miss < 1 else "more than"
            warnings.warn(
                f"With dt={dt:g}, {method} misses this SDE's law by {amount} its spread, and"
                " shorter steps may not help. tb.sdeint takes exact steps, if it is given the SDE"
                " itself and no logqp.",
                PrecisionWarning,
                stacklevel=2,
            )

    def _is_tame(self) -> bool:
        """Return whether the feedback leaves a network's errors about as small as they are."""
        return self.schedule.is_isotropic and self._resized.size <= 2

    def _miss(self, y: Tensor, grid: Sequence[float], method: str) -> float:
        """Return a solver's error for Gaussian ends, in the row that lies farthest out."""
        if method == "reversible_heun" and not self._is_tame():
            # It is unstable wherever the drift contracts.
            return math.inf
        given, start = self._centred(y)
        base = given.in_modes(given.base)
        row = int(base.abs().amax(1).argmax())
        start = None if start is None else start[row]
        variances = [1.0] if self._is_tame() else [1.0, _NARROW]
        trials = (GaussianSDE(self.schedule, base[row], start, v) for v in variances)
        return max(trial.error(grid, method, y.dtype) for trial in trials)

    def _centred(self, y: Tensor) -> tuple[Conditioning, Tensor | None]:
        """Return what is given of each state's end, and its start's modes, about the origin."""
        given = self.given.expanded(self._rows(len(y)))
        base = given.base.double()
        if self.source is None or self._source_modes is None:
            return given._replace(base=base), None
        if self.about_start:
            return given._replace(base=base - self.source), torch.zeros_like(base)
        return given._replace(base=base), self._source_modes.expand_as(base)

    def _pull(self, t: Time, y: Tensor) -> Tensor | float:
        """Return what centring the system on the source takes from its drift."""
        origin = self._origin(y)
        if isinstance(origin, float):
            return origin
        pull = apply(self._resized.coefficients(self._resized.time(t)).A, origin)
        return self._frame().from_modes(pull, t).to(y)

    def f(self, t: Time, y: Tensor) -> Tensor:
        return super().f(t, y) - self._pull(t, y)

    def h(self, t: Time, y: Tensor) -> Tensor:
        return super().h(t, y) - self._pull(t, y)

    def g(self, t: Time, y: Tensor) -> Tensor:
        if self.noise_type == "diagonal":
            self._check_solver()
            return self._kick(t, torch.ones_like(y))
        return super().g(t, y)

    def _kick(self, t: Time, v: Tensor) -> Tensor:
        return apply(self._resized.coefficients(self._resized.time(t)).B, v)


def _inside(times: Sequence[float]) -> list[float]:
    """Refuse times outside [0, 1], and move those that rounding has put there."""
    return [locate((0.0, 1.0), time, "the bridge")[1] for time in times]
