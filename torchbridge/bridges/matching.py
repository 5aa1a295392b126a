"""Regression targets for bridge matching in a training loop of your own."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives, _random
from torchbridge._checks import Time
from torchbridge.bridges import free_ends
from torchbridge.systems import traceable
from torchbridge.systems.frames import PLAIN, Frame
from torchbridge.systems.heat import Heat
from torchbridge.systems.in_basis import InBasis, in_modes
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.named import Named
from torchbridge.systems.targets import draw_targets

# Drawn times keep this fraction of the interval away from t1, where the control is infinite.
_MARGIN = 2**-13
_VALUES_AT_ONCE = 2**18


class MatchingTargets(NamedTuple):
    """One point on each pair's bridge.

    Attributes:
        t: The times, `(*batch,)`.
        x: States drawn from the bridges at those times, `(*batch, n)`.
        control: The control that steers each state to its `x1`, `(*batch, m)`.
        weight: `t1 - t`, `(*batch,)`. The control's variance grows like its inverse.
        noise: The standard normal draw behind `x`, `(*batch, n)`. For a system in a basis it is a
            field too, whose modes are the draws behind those of `x`.
    """

    t: Tensor
    x: Tensor
    control: Tensor
    weight: Tensor
    noise: Tensor


def draw_times(
    shape: Sequence[int], t0: float, t1: float, device: torch.device, generator: Generator | None
) -> Tensor:
    """Draw uniform times in float64. On the unit interval float32 holds them exactly."""
    source = device if generator is None else generator.device
    fractions = torch.empty(shape, dtype=torch.float32, device=source)
    fractions = fractions.uniform_(0, 1 - _MARGIN, generator=generator).to(device, torch.float64)
    return fractions if (t0, t1) == (0, 1) else t0 + (t1 - t0) * fractions


def matching_targets(
    system: LinearSystem,
    x0: Tensor,
    x1: Tensor,
    t: Time | None = None,
    *,
    t0: float = 0.0,
    t1: float = 1.0,
    generator: Generator | None = None,
    check: bool = True,
) -> MatchingTargets:
    """Draw a state and its control from the bridge of each pair `(x0, x1)`, at its own time.

    A network regressed on `control` learns the Markov process with the same marginals as the
    mixture of bridges. By default the times are uniform on `[t0, t1)`.

    Either end may be positions alone. Hidden components of `x0` are then standard normal, or
    thermal if the system is, and so know nothing of `x1`. Hidden components of `x1` are left free.

    `schedules.goub` is the system of `x - x0`: give it the ends `0` and `x1 - x0`, and add `x0` to
    the states.

    With `check=False`, a named system's targets never look at a value, so the call never waits for
    the device. Bad values then give NaN. That is also how they run under `vmap` and
    `torch.compile`. `Heat`, and a named system in a basis, count as named.

    Examples:
        >>> import torch, torchbridge as tb
        >>> system, network = tb.Langevin(2), torch.nn.Linear(5, 2)
        >>> optimiser = torch.optim.Adam(network.parameters())
        >>> for x0, x1 in torch.randn(3, 2, 64, 4):
        ...     target = tb.matching_targets(system, x0, x1)
        ...     prediction = network(torch.cat([target.t[:, None], target.x], -1))
        ...     error = (prediction - target.control).square().sum(-1)
        ...     loss = (target.weight * error).mean()
        ...     optimiser.zero_grad(); loss.backward(); optimiser.step()
    """
    compiling = torch.compiler.is_compiling()
    modal = system.modal if isinstance(system, InBasis) else system
    if isinstance(modal, Named) and (not check or compiling or _derivatives.transforming()):
        return _unchecked(system, modal, x0, x1, t, *_checks.interval(t0, t1), generator)
    if not check:
        raise ValueError("check=False is for the named systems, such as Brownian and Langevin.")
    modal, frame = in_modes(check_system(system))
    kernel = modal.current_flow()
    t0, t1 = _checks.interval(t0, t1)
    kernel.check_controllable(t0, t1)
    layout = system.state_layout()
    sizes = free_ends.end_sizes(system)
    x0, first = layout.take(x0, "x0", *sizes)
    x1, last = layout.take(x1, "x1", *sizes)
    times = None if t is None else _checks.within(t, kernel.time([t0, t1]), "the bridge")
    batch = x0.shape[:-1]
    aligned = batch == x1.shape[:-1] and (times is None or times.shape == batch)
    dtype = torch.promote_types(x0.dtype, x1.dtype)
    working = _working_dtype(frame, dtype)
    if not (aligned and x0.dtype == x1.dtype == working):
        time_shape = () if times is None else times.shape
        batch = _checks.batch_shape(x0=batch, x1=x1.shape[:-1], t=time_shape)
        x0 = x0.to(working).expand(*batch, x0.shape[-1])
        x1 = x1.to(working).expand(*batch, x1.shape[-1])
    if times is None:
        times = draw_times(batch, t0, t1, kernel.like.device, generator)
    elif (times >= t1).any():
        raise ValueError(f"The control is infinite at t1 = {t1:g}; every t must be less than that.")

    known = x0.shape[-1]
    x0 = free_ends.first_states(modal, x0, generator)

    def draw(t: Tensor, x0: Tensor, x1: Tensor, noise: Tensor) -> Sequence[Tensor]:
        x0 = _start_in_modes(frame, x0, known, t0)
        x1 = frame.to_modes(x1, t1)
        if x1.shape == x0.shape:
            x, control = draw_targets(kernel, t0, t, t1, x0, x1, noise)
        else:
            observed = x1.shape[-1] // kernel.copies
            laws = free_ends.targets(kernel, observed, kernel.time(t0), t, kernel.time(t1))
            x, control = (free_ends.realise(law, x0, x1, noise) for law in laws)
        return _as_fields(frame, (x, control, noise), t, dtype)

    states = (x0, x1, _random.normal(x0.shape, x0, generator))
    if kernel.is_large and x0.is_cpu and times.numel() > 1:
        x, control, noise = _in_parts(draw, times, states)
    else:
        x, control, noise = draw(times, *states)
    times = times if times.shape == batch else times.expand(batch)
    shaped = (last if first.is_flat else first).shaped
    return MatchingTargets(
        times.to(x), shaped(x), shaped(control), (t1 - times).to(x), shaped(noise)
    )


def _in_parts(
    draw: Callable[..., Sequence[Tensor]], times: Tensor, states: Sequence[Tensor]
) -> Sequence[Tensor]:
    """Call `draw` on a few pairs at once, so that its many temporary arrays stay small."""
    *batch, size = states[0].shape
    pairs = max(1, _VALUES_AT_ONCE // size)
    arguments = [times.expand(batch).flatten(), *(x.flatten(0, -2) for x in states)]
    parts = map(draw, *(argument.split(pairs) for argument in arguments))
    return [torch.cat(results).unflatten(0, batch) for results in zip(*parts)]


def _working_dtype(frame: Frame, dtype: torch.dtype) -> torch.dtype:
    """Return at least single precision for modes, one of which may sum a whole field."""
    return dtype if frame.is_plain else torch.promote_types(dtype, torch.float32)


def _start_in_modes(frame: Frame, x0: Tensor, known: int, t0: float) -> Tensor:
    """Convert the first `known` values. The others come from the modes' own prior."""
    if frame.is_plain or known == x0.shape[-1]:
        return frame.to_modes(x0, t0)
    return torch.cat([frame.to_modes(x0[..., :known], t0), x0[..., known:]], -1)


def _as_fields(
    frame: Frame, modes: Sequence[Tensor], t: Tensor, dtype: torch.dtype
) -> Sequence[Tensor]:
    """Return the fields that have these modes at the times `t`."""
    if frame.is_plain:
        return modes
    return [frame.from_modes(z, t).to(dtype) for z in modes]


def _unchecked_frame(system: LinearSystem) -> Frame:
    """Return a system's frame without the look at its values that `in_modes` takes."""
    if not isinstance(system, InBasis):
        return PLAIN
    return Frame(system.basis, system.velocity if isinstance(system, Heat) else None)


def _unchecked(
    system: LinearSystem,
    modal: Named,
    x0: Tensor,
    x1: Tensor,
    t: Time | None,
    t0: float,
    t1: float,
    generator: Generator | None,
) -> MatchingTargets:
    """Do the work of `matching_targets` without looking at a value, so that it can be traced."""
    own, scale = modal.plain_coefficients()
    if own.A.shape[-1] > traceable.LONGEST_CHAIN:
        raise ValueError(f"Unchecked targets take chains of order up to {traceable.LONGEST_CHAIN}.")
    layout = system.state_layout()
    n = system.state_dim
    shaped = layout.like(x0, x1).shaped
    x0 = layout.flat(x0)
    x1 = layout.flat(x1)
    for name, x in (("x0", x0), ("x1", x1)):
        if x.ndim == 0 or x.shape[-1] % system.copies or x.shape[-1] > n:
            _checks.sized(x, name, n)
    source: dict[str, Any] = {"device": x0.device}
    if generator is not None:
        source["generator"] = generator
    if t is None:
        fractions = torch.rand(torch.broadcast_shapes(x0.shape[:-1], x1.shape[:-1]), **source)
        t = t0 + (t1 - t0) * (1 - _MARGIN) * fractions.to(scale)
    if isinstance(t, Tensor):
        times = t.to(scale)
    else:
        times = torch.full((), t, dtype=scale.dtype, device=scale.device)
    batch = torch.broadcast_shapes(x0.shape[:-1], x1.shape[:-1], times.shape)
    dtype = torch.promote_types(x0.dtype, x1.dtype)
    frame = _unchecked_frame(system)
    working = _working_dtype(frame, dtype)
    x0 = frame.to_modes(x0.to(working), t0).expand(*batch, -1)
    x1 = frame.to_modes(x1.to(working), t1)
    if x0.shape[-1] < n:
        hidden = torch.randn(*batch, n - x0.shape[-1], dtype=x0.dtype, **source)
        prior = modal.hidden_prior()
        if prior is not None:
            hidden = hidden * prior[x0.shape[-1] :].to(x0)
        x0 = torch.cat([x0, hidden], -1)
    noise = torch.randn(x0.shape, dtype=x0.dtype, **source)
    x, control = traceable.targets(own, scale, times - t0, t1 - times, x0, x1, noise, system.copies)
    x, control, noise = _as_fields(frame, (x, control, noise), times, dtype)
    times = times.expand(batch)
    return MatchingTargets(
        times.to(x), shaped(x), shaped(control), (t1 - times).to(x), shaped(noise)
    )
