"""Conversions between the end point, the control, the score and the probability-flow velocity.

The four are affine functions of one another.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge import _checks, _derivatives
from torchbridge._checks import Time
from torchbridge.bridges import free_ends
from torchbridge.linalg.blocks import affine, apply, eye, product
from torchbridge.linalg.factors import condition, solve, thin_qr
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem, check_system

KINDS = ("end", "control", "score", "velocity")


class _Affine(NamedTuple):
    """A quantity as an affine function of the end point: `slope @ end + rest`."""

    slope: Tensor
    rest: Tensor


class _Parameterisations:
    """The four `KINDS` of quantity, each as an affine function of the end point.

    They are taken at the float64 states `x` and the times `t`, on the way to `observed` components
    at `t1`.
    """

    def __init__(
        self, system: LinearSystem, observed: int, times: list[Tensor], x0: Tensor | None, x: Tensor
    ) -> None:
        self.system = system
        self.kernel = system.current_flow()
        self.observed = observed
        self.x0 = x0
        self.x = x
        self.t0, self.t, self.t1 = times

    def end(self) -> _Affine:
        identity = eye(self.observed, self.x)[None]
        return _Affine(identity, self.x.new_zeros(self.observed * self.kernel.copies))

    def control(self) -> _Affine:
        rule = free_ends.feedback(self.kernel, self.observed, self.t, self.t1)
        return _Affine(rule.target, -affine(rule.shift, (rule.gain, self.x)))

    def score(self) -> _Affine:
        known = 0 if self.x0 is None else self.x0.shape[-1] // self.kernel.copies
        if known and (self.t <= self.t0).any():
            raise ValueError(
                "Given x0, the state has no density at t0; every t must be greater than that."
            )
        law = free_ends.pin(self.kernel, self.observed, self.t0, self.t, self.t1)
        law = free_ends.from_noise(law, free_ends.start_spread(self.system), known)
        whitener = solve(law.factor, eye(self.kernel.size, law.factor))
        terms = [] if self.x0 is None else [(law.start, self.x0)]
        gap = affine(law.shift, (-eye(self.kernel.size, self.x)[None], self.x), *terms)
        slope = product(whitener.mT, product(whitener, law.end))
        return _Affine(slope, apply(whitener.mT, apply(whitener, gap)))

    def velocity(self) -> _Affine:
        A, B, offset = self.kernel.coefficients(self.t)
        control = self.control()
        score = self.score()
        push = control.rest - apply(B.mT, score.rest) / 2
        slope = product(B, control.slope - product(B.mT, score.slope) / 2)
        return _Affine(slope, affine(offset, (A, self.x), (B, push)))


def convert(
    system: LinearSystem,
    value: Tensor,
    t: Time,
    x: Tensor,
    source: str = "end",
    to: str = "control",
    *,
    x0: Tensor | None = None,
    end_dim: int | None = None,
    t0: float = 0.0,
    t1: float = 1.0,
) -> Tensor:
    r"""Turn one description of where the states `x` are going into another.

    It serves targets and predictions alike.

    The kinds are `"end"`, the point at `t1`; `"control"`, the $u$ in
    $dx = (Ax + a + Bu)\,dt + B\,dw$; `"score"`, the gradient of the log-density of `x`; and
    `"velocity"`, the probability flow $Ax + a + Bu - \tfrac12 BB^\top$ score.

    Args:
        system: The reference process.
        value: The quantity of the kind `source`. An end may be positions alone.
        t: Times before `t1`, one or `(*batch,)`.
        x: Full states at those times.
        source: The kind of `value`.
        to: The kind wanted.
        x0: The start, on which the score and the velocity depend. By default it is unknown: noise
            that is independent of the end, as in generation.
        end_dim: The number of values in the end, if it is positions alone and `source` is not
            `"end"`.
        t0: The first time.
        t1: The last time.

    Examples:
        >>> import torch, torchbridge as tb
        >>> tb.convert(tb.Brownian(1), torch.ones(1), 0.75, torch.zeros(1), "end", "control")
        tensor([4.])
    """
    modal, frame = in_modes(check_system(system))
    kernel = modal.current_flow()
    layout = system.state_layout()
    sizes = free_ends.end_sizes(system)
    source = _checks.choice(source, "source", KINDS)
    to = _checks.choice(to, "to", KINDS)
    ends = kernel.time(list(_checks.interval(t0, t1)))
    kernel.check_controllable(*_derivatives.listed(ends))
    times = _checks.within(t, ends, "the bridge")
    if (times >= ends[1]).any():
        raise ValueError(
            f"Nothing can be converted at t1 = {float(ends[1]):g}; every t must be less than that."
        )
    if end_dim is not None and end_dim not in sizes:
        raise ValueError(f"end_dim must be one of {list(sizes)[:8]}, not {end_dim!r}.")
    x, given = layout.take(x, "x", system.state_dim)
    allowed = {"end": sizes if end_dim is None else [end_dim], "control": [system.noise_dim]}
    value = layout.take(value, f"value, the {source},", *allowed.get(source, [system.state_dim]))[0]
    x0 = None if x0 is None else layout.take(x0, "x0", *sizes)[0].double()
    _checks.batch_shape(
        value=value.shape[:-1],
        t=times.shape,
        x=x.shape[:-1],
        x0=() if x0 is None else x0.shape[:-1],
    )
    if source == to:
        return given.shaped(value)

    end_size = value.shape[-1] if source == "end" else (end_dim or system.state_dim)
    observed = end_size // kernel.copies
    dtype = torch.promote_types(x.dtype, value.dtype)
    x = x.double()
    value = value.double()
    if source == "velocity":
        # Advection is linear in the state, so this takes it out.
        value = frame.advected(value, -x)
    value = frame.to_modes(value, ends[1] if source == "end" else times)
    x0 = None if x0 is None else frame.to_modes(x0, ends[0])
    modes = frame.to_modes(x, times)
    forms = _Parameterisations(modal, observed, [ends[0], times, ends[1]], x0, modes)
    end = _solve_for_end(getattr(forms, source)(), value, source, kernel.inputs)
    wanted = getattr(forms, to)()
    result = apply(wanted.slope, end) + wanted.rest
    result = frame.from_modes(result, ends[1] if to == "end" else times)
    if to == "velocity":
        result = frame.advected(result, x)
    return given.shaped(result.to(dtype))


def _solve_for_end(known: _Affine, value: Tensor, source: str, inputs: int) -> Tensor:
    """Recover the end point from the `value` of the `known` quantity, by least squares."""
    rows, observed = known.slope.shape[-2:]
    Q, R = thin_qr(known.slope)
    # The control and the velocity see the end only through the noise inputs.
    most_rank = min(rows, inputs) if source in ("control", "velocity") else rows
    if most_rank < observed or (condition(R.mT) > 1e13).any():
        raise ValueError(
            f"The {source} does not determine the end here. If the end is positions alone, give"
            " end_dim; a score says nothing of the end at t0."
        )
    inverse = Q.mT / R if observed == 1 else torch.linalg.solve_triangular(R, Q.mT, upper=True)
    return apply(inverse, value - known.rest)
