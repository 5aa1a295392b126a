"""Chen and Georgiou's bridge: a linear system pinned at both ends of an interval."""

from typing import Any

import torch
from torch import Tensor

from torchbridge import _checks, _derivatives
from torchbridge._checks import Time
from torchbridge._devices import precise
from torchbridge.bridges import modes, observations
from torchbridge.bridges.conditioned import Conditioned
from torchbridge.bridges.observations import Observation
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.sde import locate
from torchbridge.systems.slots import fetch, store
from torchbridge.systems.transition_kernel import TransitionKernel


class Bridge(Conditioned):
    r"""A system started at `x0` and conditioned to end at `x1`; a module and a torchsde SDE.

    Its drift is $A x + a + B u$, with the control $u$ that steers to `x1` with least energy.

    A system in a basis is bridged mode by mode. An `observe` or a `terminal_cost` that differs by
    pixel mixes the modes, and so needs a small grid.

    Args:
        system: The reference process.
        x0: First states, `(*batch, n)`.
        x1: Last states, `(*batch, n)`, or `(*batch, p)` with `observe`. The two batches broadcast.
        t0: The first time.
        t1: The last time.
        observe: A matrix $C$, `(p, n)`, to pin only $C x(t_1) = x_1$. With `copies`, one copy's
            block will do.
        terminal_cost: The paper's finite penalty $F$ in place of the pin: a number, a diagonal or a
            positive semidefinite matrix. It acts as an observation with noise covariance $F^{-1}$.
        sde_type: `"ito"` or `"stratonovich"`; by default the system's.

    Examples:
        >>> import torch, torchbridge as tb
        >>> bridge = tb.Bridge(tb.Langevin(1), torch.zeros(2), torch.tensor([1.0, 0.0]))
        >>> bridge.mean(0.5)
        tensor([0.5000, 1.5000])
        >>> bridge.gain(0.0)
        tensor([[6., 4.]])
    """

    x0: Tensor
    x1: Tensor
    observe: Tensor | None
    terminal_cost: Tensor | None

    def __init__(
        self,
        system: LinearSystem,
        x0: Any,
        x1: Any,
        t0: float = 0.0,
        t1: float = 1.0,
        observe: Any = None,
        terminal_cost: Any = None,
        *,
        sde_type: str | None = None,
    ) -> None:
        size = check_system(system).state_dim // system.copies
        copies = system.copies
        observe = None if observe is None else _checks.finite(observe, "observe")
        cost = None if terminal_cost is None else _checks.finite(terminal_cost, "terminal_cost")
        length = observations.observed_size(observe, size, copies)
        observations.check_weight(cost, "terminal_cost", length, copies)
        x0 = _checks.as_tensor(x0, "x0")
        x1 = _checks.as_tensor(x1, "x1")
        layout = system.state_layout()
        first = layout.take(x0, "x0", system.state_dim)[0]
        last = layout.take(x1, "x1", length)[0]
        _checks.batch_shape(x0=first.shape[:-1], x1=last.shape[:-1])
        apart = modes.keeps_apart(system, last, observe, cost=cost)
        super().__init__(system, _checks.interval(t0, t1), apart, sde_type, layout.like(x0, x1))
        for name, value in {"x0": x0, "x1": x1, "observe": observe, "terminal_cost": cost}.items():
            store(self, name, value)
        with torch.no_grad():
            kernel = self._kernel()
            kernel.check_controllable(self.t0, self.t1)
            self._observations(kernel)

    def _inputs(self) -> list[Tensor]:
        inputs = (self.x0, self.x1, self.observe, self.terminal_cost)
        return [value for value in inputs if value is not None]

    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.x0.dtype, self.x1.dtype)

    def _observations(self, kernel: TransitionKernel) -> list[Observation]:
        x0 = self._layout.flat(self.x0)
        x1 = self._layout.flat(self.x1)
        end = observations.observation(
            x1, self.observe, None, self.terminal_cost, kernel.size, kernel.copies
        )
        return [Observation(None, None, precise(x0)), end]

    def f(self, t: Time, y: Tensor) -> Tensor:
        x1 = self._layout.flat(fetch(self, "x1"))
        j, time = locate(self._knots, t, "the bridge")
        # The quick form is for a time before a hard pin of the whole state.
        whole_pin = self.observe is None and self.terminal_cost is None
        quick = j == 0 and whole_pin and y.shape[-x1.ndim :] == x1.shape
        if not quick or _derivatives.differentiated(t) or not self._frame().is_plain:
            return super().f(t, y)
        return self._kernel().drift(time, self.t1, y, x1.to(y))

    def reverse(self) -> Conditioned:
        """Return the same law run from `x1` to `x0`, in the time `t0 + t1 - t`.

        States keep their sign, velocities too. With `observe` or `terminal_cost` the first state is
        random: draw it with `sample([t0])`.
        """
        if self.observe is not None or self.terminal_cost is not None:
            return super().reverse()
        backward = modes.reversed_system(self.system, self.t0 + self.t1)
        return Bridge(backward, self.x1, self.x0, self.t0, self.t1, sde_type=self.sde_type)
