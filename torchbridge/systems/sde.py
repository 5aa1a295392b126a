"""What makes systems, bridges and fitted models torchsde SDEs: `dx = (A x + a + B u) dt + B dw`."""

import bisect
import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbridge import _checks
from torchbridge._checks import Time
from torchbridge.linalg.blocks import affine, dense
from torchbridge.systems.flow import Flow


class LinearSDE(nn.Module):
    """The noise is additive, so the Itô and Stratonovich readings agree and `sde_type` may be either."""

    noise_type = "additive"
    sde_type: str

    def _set_sde_type(self, sde_type: str) -> None:
        self.sde_type = _checks.choice(sde_type, "sde_type", ("ito", "stratonovich"))

    def _flow(self) -> Flow:
        raise NotImplementedError

    def _steer(self, flow: Flow, t: Time, y: Tensor) -> Tensor | None:
        """The control `u` inside the drift, or None for none."""
        return None

    def _stops(self) -> Sequence[float]:
        """Times at which the drift jumps, so that a solver should step on them."""
        return ()

    def _pins(self) -> Sequence[float]:
        """Times at which the feedback is unbounded."""
        return ()

    def f(self, t: Time, y: Tensor) -> Tensor:
        """The drift, `(batch, n)`.

        The feedback towards a hard pin is unbounded, and a solver's sum of steps can stop just short of it. So
        a time within `sqrt(eps * T * max|t|) / 2` of a pin counts as the pin, where the feedback towards it is
        off. Here `eps` belongs to the dtype of `t`, and `T` is the length of the whole interval.
        """
        flow = self._flow()
        _checks.sized(y, "The state", flow.size * flow.copies)
        A, B, offset = flow.coefficients(flow.time(t))
        control = self._steer(flow, t, y)
        return affine(offset, (A, y)) if control is None else affine(offset, (A, y), (B, control))

    def h(self, t: Time, y: Tensor) -> Tensor:
        """The drift of the reference process, which torchsde's `logqp` takes as the prior."""
        flow = self._flow()
        A, _, offset = flow.coefficients(flow.time(t))
        return affine(offset, (A, y))

    def g(self, t: Time, y: Tensor) -> Tensor:
        """The diffusion, `(batch, n, m)`: a view of one matrix."""
        self._check_adjoint()
        flow = self._flow()
        B = dense(flow.coefficients(flow.time(t)).B, flow.copies).to(y)
        return B.expand(*y.shape[:-1], *B.shape)

    def g_prod(self, t: Time, y: Tensor, v: Tensor) -> Tensor:
        """`g(t, y) @ v`, without forming `g`."""
        return self._flow().kick(t, v)

    def _check_adjoint(self) -> None:
        """Refuse the two uses of `sdeint_adjoint` that would give wrong gradients without a word."""
        call = _adjoint_call()
        if call is None or not torch.is_grad_enabled():
            return
        first, last = float(call["ts"][0]), float(call["ts"][-1])
        for pin in self._pins():
            if first < pin <= last + 1e-6 * (last - first):
                raise ValueError(
                    f"sdeint_adjoint cannot retrace paths from the hard pin at t = {pin:g}, so its gradients would"
                    " be wrong. Backpropagate through sample() or sdeint, stop before the pin, or soften the pin"
                    " with terminal_cost or noise."
                )
        missed = [name for name, tensor in self.named_buffers() if tensor.requires_grad]
        if missed and call["adjoint_params"] is None:
            raise ValueError(
                f"sdeint_adjoint would give no gradient to {', '.join(missed)}. Make each an nn.Parameter, or list"
                " it in adjoint_params."
            )


def _adjoint_call() -> dict[str, Any] | None:
    """The arguments of the `sdeint_adjoint` call that is checking its SDE, if any. torchsde has no hook for it."""
    frame = inspect.currentframe()
    for _ in range(7):
        if frame is None:
            break
        if frame.f_code.co_name == "sdeint_adjoint" and frame.f_globals["__name__"].startswith("torchsde"):
            return dict(frame.f_locals)
        frame = frame.f_back
    return None


def locate(knots: Sequence[float], t: Time, what: str) -> tuple[int, float]:
    """The last knot at or before a solver's time `t`, and that time, under the rule in `LinearSDE.f`."""
    first, last, time = knots[0], knots[-1], float(t)
    eps = torch.finfo(t.dtype if isinstance(t, Tensor) and t.is_floating_point() else torch.float64).eps
    slack = math.sqrt(eps * (last - first) * max(abs(first), abs(last))) / 2
    if not first - slack <= time <= last + slack:
        raise ValueError(f"Time {time:.12g} is outside the range of {what}, {first:.12g} to {last:.12g}.")
    index = max(bisect.bisect_right(knots, time) - 1, 0)
    if index + 1 < len(knots) and knots[index + 1] - time < min(slack, (knots[index + 1] - knots[index]) / 8):
        index += 1
    return index, min(max(time, knots[index]), last)
