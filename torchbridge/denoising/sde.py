"""The SDE that carries given sources to their targets."""

import copy

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._checks import Time
from torchbridge._devices import precise
from torchbridge.bridges import free_ends
from torchbridge.denoising.sampler import Predict
from torchbridge.diffusion.learned import Given, Predictor
from torchbridge.linalg.blocks import affine, apply, flat
from torchbridge.systems.flow import Flow
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.sde import LinearSDE, locate

# Past this many values, a diagonal diffusion is declared so, and its matrix is never formed.
_MOST_DENSE = 4096


class CarryingSDE(LinearSDE):
    """A torchsde SDE on [0, 1] of flat full states in the data's units, with a row for each source.

    Solve it from `start()`. The targets are the first values of the states at time 1.
    """

    def __init__(self, system: LinearSystem, predictor: Predictor, given: Given, guidance: float) -> None:
        super().__init__()
        levels = given.levels
        self._set_sde_type(system.sde_type)
        self.predictor, self.levels, self.given, self.guidance = predictor, levels, given, guidance
        self.size, self.about_start = given.base.shape[1], system.about_start
        self._resized = copy.copy(levels.flow)
        self._resized.copies = self.size // levels.observed
        centre = predictor.units.centre.expand(1, *given.shape).reshape(1, -1)
        self.source = given.base.double() - centre if levels.known else None
        if self._resized.size == self._resized.inputs == 1 and self.size > _MOST_DENSE:
            self.noise_type = "diagonal"

    def start(self, n: int | None = None, *, generator: Generator | None = None) -> Tensor:
        """`n` first states: the sources, or else standard normal noise, with hidden components from the prior."""
        base, copies = self.given.base, self._resized.copies
        n = len(base) if n is None else self._rows(_checks.count(n, "n"))
        spread = flat(self.levels.spread, copies).to(base)
        states = spread * _random.normal((n, len(spread)), base, generator)
        if self.source is not None:
            states[:, : self.size] = self.source
        return states

    def _rows(self, n: int) -> int:
        if len(self.given.base) not in (1, n):
            raise ValueError(f"This SDE carries {len(self.given.base)} sources, so it needs as many states, not {n}.")
        return n

    def _flow(self) -> Flow:
        return self._resized

    def _origin(self, y: Tensor) -> Tensor | float:
        """The state that the system is centred on."""
        if self.source is None or not self.about_start:
            return 0.0
        return torch.nn.functional.pad(self.source, (0, y.shape[-1] - self.size))

    def _predict(self, n: int) -> tuple[Given, Predict]:
        shape, base, *parts, levels = self.given
        parts = [x if x is None else x.expand(self._rows(n), *x.shape[1:]) for x in parts]
        given = Given(shape, base.expand(self._rows(n), -1), parts[0], parts[1], levels)
        return given, self.predictor.expecting(given, self.guidance)

    def _steer(self, flow: Flow, t: Time, y: Tensor) -> Tensor | None:
        j, time = locate((0.0, 1.0), t, "the bridge")
        if j:
            return None
        (given, predict), (law, reader, _, _, progress) = self._predict(len(y)), self.levels.read(flow.time(time))
        origin = self._origin(y)
        x, shift = precise(y) - origin, origin if isinstance(origin, float) else origin[:, : self.size]
        known = [] if self.source is None else [(law.start, self.source - shift)]
        s = apply(reader, x - affine(law.shift, (law.end, given.base.double() - shift), *known))
        end = predict(progress * (time > 0), s.to(self.predictor.like.device, self.predictor.working_dtype))
        rule = free_ends.feedback(flow, self.levels.observed, flow.time(time), flow.time(1.0))
        return rule.control(x, precise(self.predictor.in_data_units(end, given)) - shift).to(y)

    def _pull(self, t: Time, y: Tensor) -> Tensor | float:
        """What centring the system on the source takes from its drift."""
        origin = self._origin(y)
        return (
            origin
            if isinstance(origin, float)
            else apply(self._resized.coefficients(self._resized.time(t)).A, origin).to(y)
        )

    def f(self, t: Time, y: Tensor) -> Tensor:
        return super().f(t, y) - self._pull(t, y)

    def h(self, t: Time, y: Tensor) -> Tensor:
        return super().h(t, y) - self._pull(t, y)

    def g(self, t: Time, y: Tensor) -> Tensor:
        return self._kick(t, torch.ones_like(y)) if self.noise_type == "diagonal" else super().g(t, y)

    def _kick(self, t: Time, v: Tensor) -> Tensor:
        return apply(self._resized.coefficients(self._resized.time(t)).B, v)
