"""The torchsde interface of systems, bridges and fitted models.

Each of them is an SDE `dx = (A x + a + B u) dt + B dw`, with its own control `u`.
"""

import bisect
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchbridge import _checks, _derivatives, _devices
from torchbridge._checks import Time
from torchbridge._layout import FLAT, Layout
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg.blocks import affine, dense, join
from torchbridge.systems.frames import PLAIN, Frame
from torchbridge.systems.transition_kernel import TransitionKernel

# A diffusion matrix with more entries than this, which is 2 GB in float32, is never formed.
_MOST_ENTRIES = 2**29
# One with up to this many costs too little to ask who wants it.
_MOST_FORMED_IN_VAIN = 2**20


class Driven:
    """The base of an SDE that `tb.sdeint` hands to torchsde, on a clock that begins at `start`."""

    start: float
    # Whether `tb.sdeint` knew the SDE's pins, and has made its own checks.
    checked: bool


class Itinerary(NamedTuple):
    """The special times of an SDE, which a step-by-step solver has to know.

    The solver should step on the `stops`. The feedback is unbounded at the `pins`, and at the
    `deep_pins` no solver converges. There `approach(y, start, end, generator)` gives an exact draw
    instead.

    Some SDEs can tell when a method would miss their law. Given the first states, the times, `dt`
    and the method, `draw_paths` then gives better paths, and `warn_of_steps` warns.
    """

    stops: Sequence[float]
    pins: Sequence[float]
    deep_pins: Sequence[float]
    approach: Callable[[Tensor, float, float, Generator | None], Tensor]
    draw_paths: Callable[[Tensor, Sequence[float], float, str, Generator], Tensor | None]
    warn_of_steps: Callable[[Tensor, Sequence[float], float, str], None]


class LinearSDE(nn.Module):
    """A linear SDE with an optional control, as a module that torchsde can solve.

    The noise is additive, so the Itô and Stratonovich readings agree and `sde_type` may be either.
    """

    noise_type = "additive"
    sde_type: str

    def _set_sde_type(self, sde_type: str) -> None:
        self.sde_type = _checks.choice(sde_type, "sde_type", ("ito", "stratonovich"))

    def _kernel(self) -> TransitionKernel:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(_devices.sparing_float64(fn), recurse)

    def current_flow(self) -> TransitionKernel:
        """Return the reference's transition kernel at its present parameter values."""
        return self._kernel()

    def _frame(self) -> Frame:
        """Return how states relate to the modes that `_kernel` and `_steer` work in."""
        return PLAIN

    def state_layout(self) -> Layout:
        return FLAT

    def itinerary(self) -> Itinerary:
        return Itinerary(
            self._stops(),
            self._pins(),
            self._deep_pins(),
            self._approach,
            self._draw_paths,
            self._warn_of_steps,
        )

    def _steer(self, kernel: TransitionKernel, t: Time, y: Tensor) -> Tensor | None:
        """Return the control `u` inside the drift, or None if there is none."""
        return None

    def _stops(self) -> Sequence[float]:
        """Return the times at which the drift jumps, so that a solver should step on them."""
        return ()

    def _pins(self) -> Sequence[float]:
        """Return the times at which the feedback is unbounded."""
        return ()

    def _deep_pins(self) -> list[float]:
        """Return the pins at which noise needs several integrations to reach the whole state.

        Near one, the feedback magnifies a solver's error in position faster than shorter steps
        reduce it.
        """
        kernel = self._kernel()

        def deep(pin: float) -> bool:
            A, B, _ = kernel.coefficients(kernel.time(pin))
            reached = nn.functional.normalize(join([B, A @ B]).detach(), dim=-2, eps=1e-300)
            return bool((torch.linalg.matrix_rank(reached) < kernel.size).any())

        if kernel.size <= 2:
            return []
        return [pin for pin in self._pins() if deep(pin)]

    def _approach(self, y: Tensor, start: float, end: float, generator: Generator | None) -> Tensor:
        """Draw the state at `end` exactly, from `y` at `start`, with no stop in between.

        Only an SDE with pins needs this.
        """
        raise NotImplementedError

    def _draw_paths(
        self, y: Tensor, times: Sequence[float], dt: float, method: str, generator: Generator
    ) -> Tensor | None:
        """Draw paths from `y` for `tb.sdeint`, or return None to leave them to the `method`."""
        return None

    def _warn_of_steps(self, y: Tensor, times: Sequence[float], dt: float, method: str) -> None:
        """Warn if the `method` is known to miss the law of paths from `y` with such steps."""

    def f(self, t: Time, y: Tensor) -> Tensor:
        """Return the drift, `(batch, n)`.

        The feedback towards a hard pin is unbounded, and a solver's sum of steps can stop just
        short of it. So a time within `sqrt(eps * T * max|t|) / 2` of a pin counts as the pin, where
        the feedback towards it is off. Here `eps` belongs to the dtype of `t`, and `T` is the
        length of the whole interval.
        """
        kernel = self._kernel()
        _checks.sized(y, "The state", kernel.size * kernel.copies)
        A, B, offset = kernel.coefficients(kernel.time(t))
        frame = self._frame()
        z = frame.to_modes(y, t)
        control = self._steer(kernel, t, z)
        steering = [] if control is None else [(B, control)]
        return frame.advected(frame.from_modes(affine(offset, (A, z), *steering), t), y)

    def h(self, t: Time, y: Tensor) -> Tensor:
        """Return the drift of the reference, which torchsde's `logqp` takes as the prior."""
        kernel = self._kernel()
        A, _, offset = kernel.coefficients(kernel.time(t))
        frame = self._frame()
        return frame.advected(frame.from_modes(affine(offset, (A, frame.to_modes(y, t))), t), y)

    def g(self, t: Time, y: Tensor) -> Tensor:
        """Return the diffusion, `(batch, n, m)`, as a view of one matrix."""
        self._check_solver()
        kernel = self._kernel()
        return self._diffusion(kernel.coefficients(kernel.time(t)).B, kernel.copies, y)

    def _diffusion(self, blocks: Tensor, copies: int, y: Tensor) -> Tensor:
        """Form `g` from its blocks, unless torchsde only wants to see its shape."""
        rows, columns = blocks.shape[-2] * copies, blocks.shape[-1] * copies
        if rows * columns > _MOST_FORMED_IN_VAIN and self._is_only_measured():
            return y.new_zeros(()).expand(*y.shape[:-1], rows, columns)
        if rows * columns > _MOST_ENTRIES:
            raise ValueError(
                f"The diffusion matrix has {rows:,} x {columns:,} entries, too many to form. Give"
                " tb.sdeint this SDE itself, with any method but reversible_heun, or use g_prod."
            )
        # A frame that moves turns the noise as it does the state, so any time gives the same.
        matrix = self._frame().matrix(dense(blocks.to(y), copies), 0.0, 0.0)
        return matrix.expand(*y.shape[:-1], rows, columns)

    def _is_only_measured(self) -> bool:
        """Return whether torchsde calls `g` to check its shape, with no user code between."""
        call = None if torch.compiler.is_compiling() else _solver_call()
        if call is None or call["sde"] is not self or call["logqp"] or call["names"]:
            return False
        return not self.overrides("f", "g", "g_prod", "f_and_g", "f_and_g_prod")

    def g_prod(self, t: Time, y: Tensor, v: Tensor) -> Tensor:
        """Return `g(t, y) @ v`, without forming `g` unless you have overridden that."""
        self._check_solver(renaming_only=True)
        if self.overrides("g"):
            g = self.g(t, y)
            if self.noise_type == "diagonal":
                return g * v
            return (g * v[..., None, :]).sum(-1)
        frame = self._frame()
        return frame.from_modes(self._kick(t, frame.to_modes(v, t)), t)

    def _kick(self, t: Time, v: Tensor) -> Tensor:
        return self._kernel().kick(t, v)

    def overrides(self, *names: str) -> bool:
        """Whether a user has put a method of their own in place of one of these, or beside them."""
        for name in names:
            method = getattr(type(self), name, None)
            ours = method is None or method.__module__.startswith("torchbridge.")
            if name in self.__dict__ or not ours:
                return True
        return False

    def _check_solver(self, renaming_only: bool = False) -> None:
        """Raise or warn at uses of torchsde that would silently give wrong paths or gradients."""
        call = None if torch.compiler.is_compiling() else _solver_call()
        if call is None:
            return
        renamed = set(call["names"] or ())
        if "diffusion" in renamed and "diffusion_prod" not in renamed and call["sde"] is self:
            raise ValueError(
                "torchsde prefers g_prod to a renamed diffusion, and would ignore it. Override g"
                " in a subclass instead."
            )
        driven = isinstance(call["sde"], Driven)
        if renaming_only or (driven and call["sde"].checked):
            return
        origin = call["sde"].start if driven else 0
        first = float(call["ts"][0]) + origin
        last = float(call["ts"][-1]) + origin
        pins = reached(self._pins(), first, last)
        if "adjoint_params" in call and torch.is_grad_enabled():
            self._check_adjoint(pins, call["adjoint_params"])
        remedy = "Give tb.sdeint the bridge itself, or use sample()"
        deep = reached(self._deep_pins(), first, last)
        warn_of_misses(pins, deep, call["method"], call["logqp"], remedy)
        if call["y0"].shape[-1] == self._kernel().size * self._kernel().copies:
            method = call["method"] or ("srk" if self.sde_type == "ito" else "midpoint")
            self._warn_of_steps(call["y0"], [first, last], float(call["dt"]), method)
        if call["logqp"] and not driven:
            B = self._kernel().coefficients(self._kernel().time(first)).B.detach()
            if (torch.linalg.matrix_rank(B, rtol=1e-6) < min(B.shape[-2:])).any():
                message = (
                    "torchsde's logqp is unreliable for a diffusion of deficient rank;"
                    " tb.sdeint's is not."
                )
                warnings.warn(message, PrecisionWarning, stacklevel=2)

    def _check_adjoint(self, pins: Sequence[float], adjoint_params: Any) -> None:
        if pins:
            raise ValueError(
                f"sdeint_adjoint cannot retrace paths from the hard pin at t = {pins[0]:g}, so its"
                " gradients would be wrong. Backpropagate through sample() or sdeint, stop before"
                " the pin, or soften the pin with terminal_cost or noise."
            )
        missed = [name for name, tensor in self.named_buffers() if tensor.requires_grad]
        if missed and adjoint_params is None:
            raise ValueError(
                f"sdeint_adjoint would give no gradient to {', '.join(missed)}. Make each an"
                " nn.Parameter, or list it in adjoint_params."
            )


def modal_kernel(sde: LinearSDE) -> TransitionKernel:
    """Return the transition kernel that an SDE works with, which is that of its modes."""
    return sde._kernel()  # noqa: SLF001


def reached(pins: Sequence[float], first: float, last: float) -> list[float]:
    """Return the pins that a solve from `first` to `last` runs into."""
    return [pin for pin in pins if first < pin <= last + 1e-6 * (last - first)]


def warn_of_misses(
    pins: Sequence[float], deep: Sequence[float], method: str | None, logqp: bool, remedy: str
) -> None:
    """Warn if a solve will go wrong at the hard `pins` that it meets, or at the `deep` ones."""
    if deep:
        message = (
            f"Step-by-step solvers do not converge at the hard pin at t = {deep[0]:g}, because the"
            f" noise is integrated twice or more on its way to the position. {remedy}, or stop"
            " before the pin."
        )
    elif pins and method == "reversible_heun":
        message = (
            f"reversible_heun is unstable at the hard pin at t = {pins[0]:g}. Use heun, or"
            " terminal_cost."
        )
    elif pins and logqp:
        message = (
            f"logqp is infinite at the hard pin at t = {pins[0]:g}, so its value only reflects the"
            " step size."
        )
    else:
        return
    warnings.warn(message, PrecisionWarning, stacklevel=3)


def _solver_call() -> dict[str, Any] | None:
    """Return the arguments of the torchsde call that is checking its SDE, if any.

    They are read from the call stack, because torchsde has no hook for it.
    """
    frame = inspect.currentframe()
    for _ in range(10):
        if frame is None or frame.f_back is None:
            break
        caller = frame.f_back
        checking = frame.f_code.co_name == "check_contract"
        if checking and caller.f_globals["__name__"].startswith("torchsde"):
            return dict(caller.f_locals)
        frame = caller
    return None


def at_time(kernel: TransitionKernel, t: Time, located: float) -> Tensor:
    """Return the time that `locate` gave for `t`, with any derivative that `t` carries."""
    time = kernel.time(located)
    if isinstance(t, Tensor) and _derivatives.differentiated(t):
        return time + (t - t.detach()).to(time)
    return time


def locate(knots: Sequence[float], t: Time, what: str) -> tuple[int, float]:
    """Return the index of the last knot at or before a solver's time `t`, and that time.

    A time just short of a knot counts as the knot, under the rule in `LinearSDE.f`.
    """
    first = knots[0]
    last = knots[-1]
    time = float(t.detach() if isinstance(t, Tensor) else t)
    dtype = t.dtype if isinstance(t, Tensor) and t.is_floating_point() else torch.float64
    eps = torch.finfo(dtype).eps
    slack = math.sqrt(eps * (last - first) * max(abs(first), abs(last))) / 2
    if not first - slack <= time <= last + slack:
        raise ValueError(
            f"Time {time:.12g} is outside the range of {what}, {first:.12g} to {last:.12g}."
        )
    index = max(bisect.bisect_right(knots, time) - 1, 0)
    if index + 1 < len(knots):
        following = knots[index + 1]
        if following - time < min(slack, (following - knots[index]) / 8):
            index += 1
    return index, min(max(time, knots[index]), last)
