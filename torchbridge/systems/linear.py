"""The reference process `dx = (A(t) x + a(t)) dt + B(t) dw`, as given or tabulated."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor, nn

from torchbridge import _checks, _derivatives, _devices, _random
from torchbridge._checks import Time, Times
from torchbridge._layout import Layout, checked_shape
from torchbridge.bases import Basis
from torchbridge.linalg.blocks import apply, total
from torchbridge.linalg.panels import Panels
from torchbridge.systems.coefficients import as_blocks, implied_copies
from torchbridge.systems.constant import StaircaseKernel
from torchbridge.systems.scalar import ScalarKernel
from torchbridge.systems.sde import LinearSDE
from torchbridge.systems.slots import Memo, fetch, store
from torchbridge.systems.tabulated import TabulatedKernel
from torchbridge.systems.transition import Transition
from torchbridge.systems.transition_kernel import Coefficients, TransitionKernel
from torchbridge.systems.varying import VaryingKernel


class LinearSystem(LinearSDE):
    r"""The linear SDE $dx = (A(t) x + a(t))\,dt + B(t)\,dw$, as a module and a torchsde SDE.

    Each coefficient is a tensor, a nested list, or a function or module of one scalar time. An
    `nn.Parameter` is learned.

    Args:
        A: `(k, k)`, or `(*copies, k, k)` to give each copy its own.
        B: `(k, m)` or `(*copies, k, m)`, of any rank.
        offset: The vector $a$: `(k,)`. To give each copy its own, it is `(*copies, k)`, or
            `(k * copies,)` in the order of a state.
        copies: Stands for `kron(A, I)` and `kron(B, I)`, which are never formed. The state lists
            the first component of every copy, then the second, and so on. With a shape, such as
            `(3, 32, 32)`, the components follow one another on its first axis. Left at 1, it is
            the leading axes of `A` and `B`, if they have any.
        breakpoints: Times at which a time-varying coefficient jumps or has a kink.
        sde_type: `"ito"` or `"stratonovich"`, to suit the torchsde method. The process is the same.

    Examples:
        >>> import torchbridge as tb
        >>> system = tb.LinearSystem([[0, 1], [0, 0]], [[0], [1]])
        >>> system.transition(0.0, 3.0).covariance
        tensor([[9.0000, 4.5000],
                [4.5000, 3.0000]], dtype=torch.float64)
    """

    _slots: tuple[str, ...] = ("A", "B", "offset")
    # Whether the system is meant for the state minus its start. Bridges of it take the states that
    # they are given.
    about_start: bool = False

    def __init__(
        self,
        A: Any,
        B: Any,
        offset: Any = None,
        copies: int | Sequence[int] = 1,
        *,
        breakpoints: Sequence[float] = (),
        sde_type: str = "ito",
    ) -> None:
        given = checked_shape(copies, "copies")
        self._begin(given, sde_type, A=A, B=B, offset=offset)
        jumps = _checks.finite(breakpoints, "breakpoints").flatten()
        self.breakpoints = tuple(sorted(_derivatives.listed(jumps)))
        # A function need not be defined at any one time, so only its shape is read here.
        for time in (*self.breakpoints[:1], 0.5, 1.0, 0.0):
            try:
                t = torch.tensor(time, dtype=torch.float64)
                if given == (1,):
                    self._shape = implied_copies(*(self._value(name, t, False) for name in "AB"))
                    self.copies = math.prod(self._shape)
                shape = self._evaluate(t, finite=False).B.shape
                break
            except (ArithmeticError, ValueError):
                if time == 0.0:
                    raise
        self._size, self._inputs = shape[-2:]

    def _begin(self, shape: tuple[int, ...], sde_type: str, **slots: Any) -> None:
        nn.Module.__init__(self)
        self._set_sde_type(sde_type)
        self.copies = math.prod(shape)
        self._shape = shape
        self.breakpoints = ()
        self._memo: Memo[TransitionKernel] = Memo()
        # This buffer follows `.to()` even if every coefficient is a function.
        self.register_buffer("_place", torch.empty(0, dtype=torch.float64), persistent=False)
        for name, value in slots.items():
            store(self, name, value)

    @property
    def state_dim(self) -> int:
        """The size `n` of the state."""
        return self._size * self.copies

    @property
    def noise_dim(self) -> int:
        """The size `m` of the noise, which is also that of the control."""
        return self._inputs * self.copies

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The shape of one state: `(n,)`, unless the system was built with a shape."""
        return self.state_layout().shape_of(self.state_dim)

    def state_layout(self) -> Layout:
        return Layout(self._shape, max(self._size, self._inputs))

    def flow_inputs(self) -> list[Tensor] | None:
        """Return every tensor that the transition kernel depends on.

        The result is None if the kernel depends on a function, which could change unseen.
        """
        slots = [fetch(self, name) for name in self._slots]
        values = [value for value in slots if value is not None]
        return values if all(isinstance(value, Tensor) for value in values) else None

    def _kernel(self) -> TransitionKernel:
        tensors = self.flow_inputs()
        if tensors is not None:
            return self._memo.get(tensors, self._constant_kernel)
        buffer = next((x for x in self.buffers() if x.numel()), self.get_buffer("_place"))
        like = next(self.parameters(), buffer)
        shape = (self._size, self._inputs, self.copies)
        return VaryingKernel(self._evaluate, shape, like, self.breakpoints)

    def _constant_kernel(self) -> TransitionKernel:
        A, B, offset = self._evaluate(torch.zeros((), dtype=torch.float64))
        offset = None if offset is None else offset.to(A.device, torch.float64)
        coefficients = Coefficients(A.double(), B.to(A.device, torch.float64), offset)
        if len(A) > 1 and self._size == 1:
            return ScalarKernel(coefficients, self.copies)
        return StaircaseKernel(coefficients, self.copies)

    def _value(self, name: str, t: Tensor, finite: bool) -> Tensor:
        value = getattr(self, name)
        if callable(value):
            weight = next(value.parameters(), t) if isinstance(value, nn.Module) else t
            value = value(t.to(weight))
            name = f"{name}({float(t.detach()):g})"
        if finite:
            return _checks.finite(value, name)
        return _checks.as_tensor(value, name)

    def _evaluate(self, t: Tensor, finite: bool = True) -> Coefficients:
        A = self._value("A", t, finite)
        B = self._value("B", t, finite)
        offset = None if self.offset is None else self._value("offset", t, finite)
        return as_blocks(A, B, offset, self._shape)

    def hidden_prior(self) -> Tensor | None:
        """Return the standard deviations `(n,)` of a centred prior on hidden first states.

        An infinite entry, or None, stands for a wide prior.
        """
        return None

    def _stops(self) -> Sequence[float]:
        return self.breakpoints

    def constructor_arguments(self) -> dict[str, Any]:
        """Return the arguments that build this system again, with its tensors as they are."""
        jumps = {"breakpoints": list(self.breakpoints)} if self.breakpoints else {}
        return self._coefficients() | {"copies": self._extent(), **jumps, "sde_type": self.sde_type}

    def _extent(self) -> int | list[int]:
        return self.copies if len(self._shape) == 1 else list(self._shape)

    def _apply(self, fn: Any, recurse: bool = True) -> Any:
        """Stay whole on the CPU beside a device that has no float64, which a system needs."""
        device, _ = _devices.target_of(fn)
        if not _devices.has_float64(device):
            return self
        return super()._apply(fn, recurse)

    def _coefficients(self) -> dict[str, Any]:
        slots = {name: getattr(self, name) for name in self._slots}
        return {name: value for name, value in slots.items() if value is not None}

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, noise_dim={self.noise_dim}"

    def tabulated(self, t0: float = 0.0, t1: float = 1.0) -> "LinearSystem":
        """Return a frozen copy that holds no function: it is quicker, and is saved with a model.

        Functions become piecewise polynomials, as accurate as the dtype that they return. They hold
        from `t0` to `t1`, and other times raise an error. Coefficients that are already tensors are
        copied as they are, so a constant system still holds at every time. The copy has no
        parameters, and does not follow this system's.

        Examples:
            >>> import torchbridge as tb
            >>> system = tb.LinearSystem(0.0, lambda t: 1 + t).tabulated(0.0, 3.0)
            >>> round(float(system.transition(0.0, 3.0).covariance), 9)
            21.0
        """
        t0, t1 = _checks.interval(t0, t1)
        with torch.no_grad():
            kernel = self._kernel()
            if isinstance(kernel, TabulatedKernel):
                kernel.inside(kernel.time([t0, t1]))
            if self._is_plain_data():
                arguments = self.constructor_arguments()
                arguments |= {
                    name: x.detach().clone()
                    for name, x in arguments.items()
                    if isinstance(x, Tensor)
                }
                frozen = type(self)(**arguments)
                frozen.about_start = self.about_start
                return frozen
            if not isinstance(kernel, VaryingKernel):
                shape = (kernel.size, kernel.inputs, kernel.copies)
                kernel = VaryingKernel(kernel.coefficients, shape, kernel.like, self.breakpoints)
            panels = kernel.panels(t0, t1)
        return TabulatedSystem(
            panels.edges,
            *panels.values,
            copies=self._shape,
            prior=self.hidden_prior(),
            breakpoints=[time for time in self.breakpoints if t0 < time < t1],
            about_start=self.about_start,
            sde_type=self.sde_type,
        )

    def in_basis(self, basis: Basis) -> "LinearSystem":
        """Return the system whose modes in this basis obey this one, which has a copy for each.

        Its states are fields of the basis's shape, and it shares this system's parameters. Copies
        with more axes than the basis, such as `(3, 32, 32)`, are channels that share it.

        Examples:
            A stiffness of the eigenvalues gives the wave equation.

            >>> import torchbridge as tb
            >>> basis = tb.bases.Cosine((8, 8))
            >>> tb.Langevin((8, 8), stiffness=basis.eigenvalues).in_basis(basis).state_shape
            (16, 8)
        """
        from torchbridge.systems.in_basis import InBasis

        return InBasis(self, basis)

    def _is_plain_data(self) -> bool:
        """Whether `constructor_arguments` describe the system fully.

        A user's subclass is code, so they never describe that.
        """
        return self.flow_inputs() is not None and type(self).__module__.startswith("torchbridge.")

    def transition(self, s: Time, t: Time) -> Transition:
        """Return the law of `x(t)` given `x(s)`, for times `s <= t` that broadcast together."""
        kernel = self._kernel()
        start = kernel.time(_checks.finite(s, "s"))
        end = kernel.time(_checks.finite(t, "t"))
        _checks.batch_shape(s=start.shape, t=end.shape)
        if (end < start).any():
            raise ValueError("A transition runs forwards: t must not be less than s.")
        return Transition(kernel.step(start, end), self.copies, self._frame(), (start, end))

    def sample(self, x0: Tensor, ts: Times, *, generator: Generator | None = None) -> Tensor:
        """Draw exact, reparameterised paths `(len(ts), *batch, n)` from `x0` at time `ts[0]`."""
        x0, layout = self.state_layout().take(x0, "x0", self.state_dim)
        kernel = self._kernel()
        frame = self._frame()
        times = kernel.time(_checks.grid(ts))
        path = [frame.to_modes(x0, times[0])]
        if len(times) > 1:
            steps = kernel.step(times[:-1], times[1:])
            for step in map(steps.at, range(len(times) - 1)):
                noise = _random.normal(path[0].shape, path[0], generator)
                path.append(step.mean(path[-1]) + apply(step.factor, noise))
        return layout.shaped(torch.stack([x0, *map(frame.from_modes, path[1:], times[1:])]))

    def log_prob(self, ts: Times, xs: Tensor) -> Tensor:
        """Return the log-density `(*batch,)` of `xs[1:]` at `ts[1:]`, given `xs[0]` at `ts[0]`."""
        kernel = self._kernel()
        xs = self.state_layout().take(xs, "xs", self.state_dim)[0]
        times = kernel.time(_checks.grid(ts))
        if xs.ndim < 2 or len(xs) != len(times) or len(times) < 2:
            raise ValueError(
                f"xs must hold one state for each of two or more times: ts has {len(times)}, and"
                f" the shape of xs is {tuple(xs.shape)}."
            )
        kernel.check_controllable(float(times[0]), float(times[-1]))
        times = times.reshape(-1, *[1] * (xs.ndim - 2))
        whitened = kernel.whitened(times[:-1], times[1:])
        modes = self._frame().to_modes(_devices.precise(xs), times)
        residual = whitened.residual(modes[:-1], modes[1:])
        log_det = total(whitened.log_det, self.copies).to(residual)
        constant = log_det - self.state_dim * math.log(2 * math.pi) / 2
        return (constant - residual.square().sum(-1) / 2).sum(0).to(xs)


class TabulatedSystem(LinearSystem):
    """A system with piecewise polynomial coefficients, as `tabulated` returns.

    `A`, `B` and `offset` are the values of `Panels` of blocks between the `edges`.
    """

    _slots = ("edges", "A", "B", "offset")
    edges: Tensor
    A: Tensor
    B: Tensor
    offset: Tensor | None
    prior: Tensor | None

    def __init__(
        self,
        edges: Tensor,
        A: Tensor,
        B: Tensor,
        offset: Tensor | None = None,
        *,
        copies: int | Sequence[int] = 1,
        prior: Tensor | None = None,
        breakpoints: Sequence[float] = (),
        about_start: bool = False,
        sde_type: str = "ito",
    ) -> None:
        self._begin(checked_shape(copies, "copies"), sde_type, edges=edges, A=A, B=B, offset=offset)
        self.register_buffer("prior", None if prior is None else prior.detach().clone())
        self.breakpoints = tuple(breakpoints)
        self.about_start = about_start
        self._size, self._inputs = B.shape[-2:]

    def _constant_kernel(self) -> TransitionKernel:
        values = [part for part in (self.A, self.B, self.offset) if part is not None]
        return TabulatedKernel(Panels(self.edges, values), self.copies, list(self.breakpoints))

    def hidden_prior(self) -> Tensor | None:
        return self.prior

    def constructor_arguments(self) -> dict[str, Any]:
        return super().constructor_arguments() | {
            "prior": self.prior,
            "about_start": self.about_start,
        }

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Move the tables, but never cast them.

        Rounding would merge the edges that crowd round a singularity.
        """

        def moved(x: Tensor) -> Tensor:
            result = fn(x)
            return result if result.dtype == x.dtype else x.to(result.device)

        return super()._apply(moved, recurse)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, t0={float(self.edges[0]):g}, t1={float(self.edges[-1]):g}"


def check_system(system: Any) -> LinearSystem:
    if not isinstance(system, LinearSystem):
        raise ValueError(
            f"system must be a LinearSystem, such as tb.Brownian(dim); got {system!r}."
        )
    return system
