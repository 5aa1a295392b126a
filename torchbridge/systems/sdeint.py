"""torchsde's solvers on a sound time grid, with a fast, seeded Brownian source."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torchsde
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._checks import Times
from torchbridge._layout import FLAT
from torchbridge.linalg.blocks import apply
from torchbridge.systems.frames import frame_of
from torchbridge.systems.sde import (
    Driven,
    Itinerary,
    LinearSDE,
    modal_kernel,
    reached,
    warn_of_misses,
)

_NAMES = ("f", "g", "h", "g_prod", "f_and_g", "f_and_g_prod")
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
        self._shape = shape
        self._like = like
        self._generator = generator

    def __call__(
        self, ta: Tensor, tb: Any = None, return_U: bool = False, return_A: bool = False
    ) -> Any:
        h = float(tb - ta)
        W = _random.normal(self._shape, self._like, self._generator).mul_(math.sqrt(h))
        if not return_U:
            return W
        independent = _random.normal(self._shape, self._like, self._generator)
        return W, h * (W / 2 + math.sqrt(h / 12) * independent)

    def __repr__(self) -> str:
        return f"Increments(shape={self._shape})"

    dtype = property(lambda self: self._like.dtype)
    device = property(lambda self: self._like.device)
    shape = property(lambda self: self._shape)
    levy_area_approximation = "space-time"


class _Segment(Driven):
    """An SDE on a clock that starts at zero, so that steps add up accurately at any epoch.

    `clock` turns a time into what the SDE's methods take.
    """

    def __init__(
        self, plan: "_Plan", sde_type: str, start: float, end: float, clock: Callable[[float], Any]
    ) -> None:
        self.noise_type = plan.noise_type
        self.sde_type = sde_type
        self.start = start
        self.checked = plan.checked

        def shifted(method: Any) -> Any:
            return lambda t, *rest: method(clock(min(start + float(t), end)), *rest)

        for name, method in plan.methods.items():
            setattr(self, name, shifted(method))


class _Plan(NamedTuple):
    """The methods to hand to torchsde, over states with one batch axis, and the noise's size."""

    methods: dict[str, Any]
    noise_type: str
    width: int
    checked: bool


def _plan(sde: Any, exact: bool, x0: Tensor, t0: Any, method: str) -> _Plan:
    """Collect the SDE's methods. `exact` says that it is one of ours, with nothing overridden."""
    # torchsde forms g to check its shape, which a large system cannot afford.
    names: tuple[str, ...] = _NAMES
    if exact:
        names = ("f", "h", "g" if method == "reversible_heun" else "g_prod")
    methods = {name: getattr(sde, name) for name in names if hasattr(sde, name)}
    if isinstance(sde, LinearSDE) and x0.ndim > 2:
        # A bridge's own batch has to broadcast with the states'.
        methods["f"] = lambda t, y: sde.f(t, y.unflatten(0, x0.shape[:-1])).flatten(0, -2)
    if exact:
        kernel = modal_kernel(sde)
        return _Plan(methods, "additive", kernel.inputs * kernel.copies, True)
    if not {"g", "f_and_g"} & set(methods):
        raise ValueError("The SDE needs a method g or f_and_g, which gives the size of the noise.")
    y = x0.reshape(-1, x0.shape[-1])
    g = sde.g(t0, y) if "g" in methods else sde.f_and_g(t0, y)[1]
    return _Plan(methods, sde.noise_type, g.shape[-1], isinstance(sde, LinearSDE))


def _with_cost(plan: _Plan, sde: Any, exact: bool) -> _Plan:
    """Give the SDE one more state, which integrates `|u|^2 / 2`.

    torchsde's own `logqp` does this with a pseudo-inverse that takes rounding errors for noise
    inputs.
    """
    if not {"f", "h"} <= set(plan.methods) or not (exact or "g" in plan.methods):
        raise ValueError("logqp needs an SDE with the methods f, g and h.")
    f = plan.methods["f"]
    h = plan.methods["h"]
    diagonal = plan.noise_type == "diagonal"

    def control(t: Any, y: Tensor, push: Tensor) -> Tensor:
        if exact:
            kernel = modal_kernel(sde)
            inverse = _pseudo_inverse(kernel.coefficients(kernel.time(t)).B, 1e-12)
            return apply(inverse, frame_of(sde).to_modes(push, t))
        g = sde.g(t, y)
        if diagonal:
            return push / g.where(g.abs() > 1e-7, 1e-7)
        return (_pseudo_inverse(g, torch.finfo(g.dtype).eps * 10) * push[..., None, :]).sum(-1)

    def drift(t: Any, y: Tensor) -> Tensor:
        velocity = f(t, y[:, :-1])
        cost = control(t, y[:, :-1], velocity - h(t, y[:, :-1])).square().sum(1, keepdim=True) / 2
        return torch.cat([velocity, cost], 1)

    methods: dict[str, Any] = {"f": drift}
    pad = torch.nn.functional.pad
    if "g" in plan.methods:
        padding = (0, 1) if diagonal else (0, 0, 0, 1)
        methods["g"] = lambda t, y: pad(sde.g(t, y[:, :-1]), padding)
    else:
        methods["g_prod"] = lambda t, y, v: pad(sde.g_prod(t, y[:, :-1], v), (0, 1))
    width = plan.width + 1 if diagonal else plan.width
    return plan._replace(methods=methods, width=width)


def _pseudo_inverse(B: Tensor, tolerance: float) -> Tensor:
    """Invert `B` with its rows scaled alike, so that the rank does not depend on their units."""
    rows = B.detach().norm(dim=-1, keepdim=True)
    rows = rows.where(rows > 0, 1.0)
    return torch.linalg.pinv(B / rows, rtol=tolerance) / rows.mT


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
    """Simulate any torchsde SDE from `x0` `(*batch, n)` at `ts[0]`, to `(len(ts), *batch, n)`.

    Unlike `torchsde.sdeint`, it steps exactly onto every output time, pin and breakpoint, so
    nothing is interpolated and no sliver of a step is left; keeps time in float64; follows
    `generator` or `torch.manual_seed`; and takes any method for additive noise, whatever the SDE's
    `sde_type`.

    Where noise is integrated twice or more, as in a chain of order 3, no solver converges at a hard
    pin. The last quarter of the way to such a pin is drawn from the exact law instead. That needs
    the bridge itself: for a wrapper, or with a method overridden, there is a warning.

    The SDE of a `DiffusionBridge` takes exact steps of `dt` wherever the method would miss its law.

    Plain torchsde's default Brownian source raises `RecursionError` from about 20,000 steps. This
    has no such limit.

    Args:
        sde: A system, bridge or fitted model, or your own object with `f`, `g`, `noise_type` and
            `sde_type`.
        x0: The first states.
        ts: Increasing output times.
        dt: The longest step; by default a thousandth of the span.
        method: `"euler"`, `"milstein"`, `"srk"`, `"heun"`, `"euler_heun"`, `"midpoint"` or
            `"reversible_heun"`. The default is Heun's for additive or Stratonovich noise, and
            Euler's otherwise.
        logqp: Also return the integral of `|u|^2 / 2` between outputs, `(len(ts) - 1, *batch)`.
        generator: The source of the noise.

    Examples:
        >>> import torch, torchbridge as tb
        >>> tb.sdeint(tb.Langevin(3), torch.zeros(5, 6), [0.0, 0.5, 1.0], dt=0.1).shape
        torch.Size([3, 5, 6])
    """
    x0 = _checks.finite(x0, "x0")
    times = _checks.fixed_times(ts, "ts")
    layout = sde.state_layout().like(x0) if isinstance(sde, LinearSDE) else FLAT
    x0 = layout.flat(x0)
    if x0.ndim == 0 or len(times) < 2:
        raise ValueError(
            "sdeint needs states x0 of shape (*batch, n), and two or more times in ts."
        )
    span = times[-1] - times[0]
    dt = span / 1000 if dt is None else _checks.positive(dt, "dt")
    additive = sde.noise_type == "additive"
    if method is None:
        method = "heun" if additive or sde.sde_type == "stratonovich" else "euler"
    wanted = _METHODS[_checks.choice(method, "method", tuple(_METHODS))]
    sde_type = wanted if additive and wanted else sde.sde_type

    if generator is None:
        generator = _random.seeded(int(torch.randint(2**62, ())))
    assert generator is not None
    unchanged = isinstance(sde, LinearSDE) and not sde.overrides(*_NAMES)
    y = x0.reshape(-1, x0.shape[-1])
    exact = unchanged and additive
    stops: list[float] = []
    approaches: list[tuple[float, float]] = []
    if isinstance(sde, LinearSDE):
        itinerary = sde.itinerary()
        if logqp or not unchanged:
            itinerary.warn_of_steps(y, times, dt, method)
        elif (drawn := itinerary.draw_paths(y, times, dt, method, generator)) is not None:
            return layout.shaped(drawn.reshape(len(times), *x0.shape))
        slack = 1e-6 * min(span, 100 * dt)
        pins = reached(itinerary.pins, times[0], times[-1])
        deep = reached(itinerary.deep_pins, times[0], times[-1])
        if exact and not logqp:
            # The deep pins are approached by exact draws, so they need no warning.
            approaches = _approaches(itinerary, slack)
            pins = [pin for pin in pins if pin not in deep]
            deep = []
        remedy = "Leave out logqp" if exact else "Override no method"
        warn_of_misses(pins, deep, method, logqp, remedy)
        # A stop right beside an output time would leave a sliver of a step, so the two merge.
        stops = [*itinerary.stops, *(begin + slack for begin, _ in approaches)]
        stops = [t for t in stops if times[0] < t < times[-1]]
        stops = [t for t in stops if min(abs(t - time) for time in times) > slack]
        times = [_snapped(time, itinerary.stops, slack) for time in times]
    # A user's method gets times in the states' dtype, as from torchsde, unless that cannot tell the
    # steps apart.
    coarse = torch.finfo(x0.dtype).eps * max(abs(times[0]), abs(times[-1])) > dt / 100
    clock: Callable[[float], Any] = float
    if not exact:
        clock = partial(torch.tensor, dtype=torch.float64 if coarse else x0.dtype, device=x0.device)
    plan = _plan(sde, exact, x0, clock(times[0]), method)
    if logqp:
        plan = _with_cost(plan, sde, exact)
        y = torch.nn.functional.pad(y, (0, 1))
    source = _Increments((len(y), plan.width), y, generator)

    path = [y]
    outputs = set(times)
    devices = [] if y.device.type == "cpu" else [y.device]
    # torchsde draws from the global generator to check shapes.
    with torch.random.fork_rng(devices, device_type=y.device.type):
        for start, end in pairwise(sorted({*times, *stops})):
            if any(begin <= start < pin for begin, pin in approaches):
                y = itinerary.approach(y.reshape(x0.shape), start, end, generator).reshape(y.shape)
            else:
                steps = max(1, math.ceil((end - start) / dt - 1e-4))
                ends = torch.tensor([0.0, end - start], dtype=torch.float64)
                step = (end - start) / steps * (1 + 1e-10 + 1e-16 * steps)
                segment = _Segment(plan, sde_type, start, end, clock)
                y = torchsde.sdeint(segment, y, ends, source, method, step)[-1]
            if end in outputs:
                path.append(y)
    solved = torch.stack(path)
    paths = layout.shaped(solved[..., : x0.shape[-1]].reshape(-1, *x0.shape))
    if not logqp:
        return paths
    costs = solved[..., -1].diff(dim=0).reshape(-1, *x0.shape[:-1])
    return paths, costs


def _snapped(time: float, stops: Sequence[float], slack: float) -> float:
    """Return the first stop within `slack` of `time`, or `time` if there is none."""
    return next((stop for stop in stops if abs(stop - time) <= slack), time)


def _approaches(itinerary: Itinerary, slack: float) -> list[tuple[float, float]]:
    """Return the stretches that are drawn exactly.

    Each begins `slack` early, so that an output beside its start counts.
    """
    deep = set(itinerary.deep_pins)
    return [
        (pin - (pin - stop) / 4 - slack, pin)
        for stop, pin in pairwise(itinerary.stops)
        if pin in deep
    ]
