"""torchsde's solvers on a sound time grid, with a fast, seeded Brownian source."""

import math
from itertools import pairwise
from typing import Any

import torch
import torchsde
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._checks import Times
from torchbridge._layout import FLAT
from torchbridge.systems.sde import Driven, Itinerary, LinearSDE, reached, warn_of_deep_pins

_METHODS = {
    "euler": "ito",
    "milstein": None,
    "srk": "ito",
    "euler_heun": "stratonovich",
    "heun": "stratonovich",
    "midpoint": "stratonovich",
    "reversible_heun": "stratonovich",
}


class _Increments(torchsde.BaseBrownian):
    """Fresh Gaussian increments: enough for a solver that visits each step once, in order."""

    def __init__(self, shape: tuple[int, int], like: Tensor, generator: Generator | None) -> None:
        self._shape, self._like, self._generator = shape, like, generator

    def __call__(self, ta: Tensor, tb: Any = None, return_U: bool = False, return_A: bool = False) -> Any:
        h = float(tb - ta)
        W = _random.normal(self._shape, self._like, self._generator).mul_(math.sqrt(h))
        if not return_U:
            return W
        return W, h * (W / 2 + math.sqrt(h / 12) * _random.normal(self._shape, self._like, self._generator))

    def __repr__(self) -> str:
        return f"Increments(shape={self._shape})"

    dtype = property(lambda self: self._like.dtype)
    device = property(lambda self: self._like.device)
    shape = property(lambda self: self._shape)
    levy_area_approximation = "space-time"


class _Segment(Driven):
    """An SDE on a clock that starts at zero, so that steps add up accurately at any epoch."""

    def __init__(self, sde: Any, sde_type: str, start: float, end: float, names: tuple[str, ...]) -> None:
        self.noise_type, self.sde_type = sde.noise_type, sde_type
        ours = isinstance(sde, LinearSDE)

        def shifted(method: Any) -> Any:
            def call(t: Tensor, y: Tensor, *rest: Tensor) -> Tensor:
                time = min(start + float(t), end)
                return method(time if ours else y.new_tensor(time), y, *rest)

            return call

        for name in names:
            if hasattr(sde, name):
                setattr(self, name, shifted(getattr(sde, name)))


def sdeint(
    sde: Any,
    x0: Tensor,
    ts: Times,
    dt: float | None = None,
    method: str | None = None,
    *,
    logqp: bool = False,
    generator: Generator | None = None,
) -> Any:
    """Simulate any torchsde SDE from `x0` `(*batch, n)` at `ts[0]`; returns `(len(ts), *batch, n)`.

    Unlike `torchsde.sdeint`, it steps exactly onto every output time, pin and breakpoint, so nothing is
    interpolated and no sliver of a step is left; keeps time in float64; follows `generator` or
    `torch.manual_seed`; and takes any method for additive noise, whatever the SDE's `sde_type`.

    Where noise is integrated twice or more, as in a chain of order 3, no solver converges at a hard pin. The
    last quarter of the way to such a pin is drawn from the exact law instead.

    Args:
        sde: A system, bridge or fitted model, or your own object with `f`, `g`, `noise_type` and `sde_type`.
        x0: The first states.
        ts: Increasing output times.
        dt: The longest step; by default a thousandth of the span.
        method: `"euler"`, `"milstein"`, `"srk"`, `"heun"`, `"euler_heun"`, `"midpoint"` or `"reversible_heun"`.
            The default is Heun's for additive or Stratonovich noise, and Euler's otherwise.
        logqp: Also return the integral of `|u|^2 / 2` between outputs, `(len(ts) - 1, *batch)`.
        generator: The source of the noise.

    Examples:
        >>> import torch, torchbridge as tb
        >>> tb.sdeint(tb.Langevin(3), torch.zeros(5, 6), [0.0, 0.5, 1.0], dt=0.1).shape
        torch.Size([3, 5, 6])
    """
    x0, times = _checks.finite(x0, "x0"), _checks.grid(ts).tolist()
    layout = sde.state_layout().like(x0) if isinstance(sde, LinearSDE) else FLAT
    x0 = layout.flat(x0)
    if x0.ndim == 0 or len(times) < 2:
        raise ValueError("sdeint needs states x0 of shape (*batch, n), and two or more times in ts.")
    span = times[-1] - times[0]
    dt = span / 1000 if dt is None else _checks.positive(dt, "dt")
    additive = sde.noise_type == "additive"
    if method is None:
        method = "heun" if additive or sde.sde_type == "stratonovich" else "euler"
    wanted = _METHODS[_checks.choice(method, "method", tuple(_METHODS))]
    sde_type = wanted if additive and wanted else sde.sde_type

    batch, y = x0.shape[:-1], x0.reshape(-1, x0.shape[-1])
    names: tuple[str, ...] = ("f", "g", "h", "g_prod", "f_and_g", "f_and_g_prod")
    stops: list[float] = []
    approaches: list[tuple[float, float]] = []
    if isinstance(sde, LinearSDE):
        flow, itinerary = sde.current_flow(), sde.itinerary()
        width = flow.inputs * flow.copies
        slack = 1e-6 * min(span, 100 * dt)
        if logqp:
            warn_of_deep_pins(reached(itinerary.deep_pins, times[0], times[-1]), "Leave out logqp")
        else:
            approaches = _approaches(itinerary, slack)
        stops = [t for t in (*itinerary.stops, *(begin + slack for begin, _ in approaches)) if times[0] < t < times[-1]]
        stops = [t for t in stops if min(abs(t - time) for time in times) > slack]
        times = [next((t for t in itinerary.stops if abs(t - time) <= slack), time) for time in times]
        # torchsde forms g to check its shape, which a large system cannot afford.
        names = ("f", "g", "h") if logqp or method == "reversible_heun" else ("f", "g_prod")
        sde = _Flattened(sde, batch) if len(batch) > 1 else sde
    else:
        t0 = y.new_tensor(times[0])
        width = (sde.g(t0, y) if hasattr(sde, "g") else sde.f_and_g(t0, y)[1]).shape[-1]
        width += logqp and sde.noise_type == "diagonal"
    if generator is None:
        generator = _random.seeded(int(torch.randint(2**62, ())))
    source = _Increments((len(y), width), y, generator)

    path, costs, cost, outputs = [y], [], 0.0, set(times)
    # torchsde draws from the global generator to check shapes.
    with torch.random.fork_rng([] if y.device.type == "cpu" else [y.device], device_type=y.device.type):
        for start, end in pairwise(sorted({*times, *stops})):
            if any(begin <= start < pin for begin, pin in approaches):
                y = itinerary.approach(y.reshape(x0.shape), start, end, generator).reshape(y.shape)
            else:
                steps = max(1, math.ceil((end - start) / dt - 1e-4))
                clock = torch.tensor([0.0, end - start], dtype=torch.float64)
                segment = _Segment(sde, sde_type, start, end, names)
                step = (end - start) / steps * (1 + 1e-10 + 1e-16 * steps)
                solved = torchsde.sdeint(segment, y, clock, bm=source, method=method, dt=step, logqp=logqp)
                y, cost = (solved[0][-1], cost + solved[1][0]) if logqp else (solved[-1], cost)
            if end in outputs:
                path.append(y)
                costs.append(cost)
                cost = 0.0
    paths = layout.shaped(torch.stack(path).reshape(-1, *x0.shape))
    return (paths, torch.stack(costs).reshape(-1, *batch)) if logqp else paths  # type: ignore[arg-type]


def _approaches(itinerary: Itinerary, slack: float) -> list[tuple[float, float]]:
    """The stretches that are drawn exactly, each begun `slack` early so that an output beside its start counts."""
    deep = set(itinerary.deep_pins)
    return [(pin - (pin - stop) / 4 - slack, pin) for stop, pin in pairwise(itinerary.stops) if pin in deep]


class _Flattened(LinearSDE):
    """An SDE over a batch with several axes, presented with the single one that torchsde wants."""

    def __init__(self, sde: LinearSDE, batch: torch.Size) -> None:
        super().__init__()
        self.sde, self.batch = sde, batch

    def _flow(self) -> Any:
        return self.sde.current_flow()

    def f(self, t: Any, y: Tensor) -> Tensor:
        return self.sde.f(t, y.unflatten(0, self.batch)).flatten(0, -2)
