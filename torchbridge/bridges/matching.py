"""Regression targets for bridge matching in a training loop of your own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _derivatives, _random
from torchbridge._checks import Time
from torchbridge.bridges import free_ends
from torchbridge.systems import traceable
from torchbridge.systems.linear import LinearSystem, check_system
from torchbridge.systems.named import Named
from torchbridge.systems.targets import draw_targets

# Drawn times keep this fraction of the interval away from t1, where the control is infinite.
_MARGIN = 2**-13


class MatchingTargets(NamedTuple):
    """One point on each pair's bridge.

    Attributes:
        t: The times, `(*batch,)`.
        x: States drawn from the bridges at those times, `(*batch, n)`.
        control: The control that steers each state to its `x1`, `(*batch, m)`.
        weight: `t1 - t`, `(*batch,)`. The control's variance grows like its inverse.
        noise: The standard normal draw behind `x`, `(*batch, n)`.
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
    `torch.compile`.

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
    if isinstance(system, Named) and (not check or compiling or _derivatives.transforming()):
        return _unchecked(system, x0, x1, t, *_checks.interval(t0, t1), generator)
    if not check:
        raise ValueError("check=False is for the named systems, such as Brownian and Langevin.")
    kernel = check_system(system).current_flow()
    t0, t1 = _checks.interval(t0, t1)
    kernel.check_controllable(t0, t1)
    layout = system.state_layout()
    sizes = free_ends.end_sizes(system)
    x0, first = layout.take(x0, "x0", *sizes)
    x1, last = layout.take(x1, "x1", *sizes)
    times = None if t is None else _checks.within(t, kernel.time([t0, t1]), "the bridge")
    batch = x0.shape[:-1]
    aligned = batch == x1.shape[:-1] and (times is None or times.shape == batch)
    if not aligned or x0.dtype != x1.dtype:
        time_shape = () if times is None else times.shape
        batch = _checks.batch_shape(x0=batch, x1=x1.shape[:-1], t=time_shape)
        dtype = torch.promote_types(x0.dtype, x1.dtype)
        x0 = x0.to(dtype).expand(*batch, x0.shape[-1])
        x1 = x1.to(dtype).expand(*batch, x1.shape[-1])
    if times is None:
        times = draw_times(batch, t0, t1, kernel.like.device, generator)
    elif (times >= t1).any():
        raise ValueError(f"The control is infinite at t1 = {t1:g}; every t must be less than that.")

    x0 = free_ends.first_states(system, x0, generator)
    noise = _random.normal(x0.shape, x0, generator)
    if x1.shape == x0.shape:
        x, control = draw_targets(kernel, t0, times, t1, x0, x1, noise)
    else:
        observed = x1.shape[-1] // kernel.copies
        laws = free_ends.targets(kernel, observed, kernel.time(t0), times, kernel.time(t1))
        x, control = (free_ends.realise(law, x0, x1, noise) for law in laws)
    times = times if times.shape == batch else times.expand(batch)
    shaped = (last if first.is_flat else first).shaped
    return MatchingTargets(
        times.to(x0), shaped(x), shaped(control), (t1 - times).to(x0), shaped(noise)
    )


def _unchecked(
    system: Named,
    x0: Tensor,
    x1: Tensor,
    t: Time | None,
    t0: float,
    t1: float,
    generator: Generator | None,
) -> MatchingTargets:
    """Do the work of `matching_targets` without looking at a value, so that it can be traced."""
    own, scale = system.plain_coefficients()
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
    x0 = x0.to(torch.promote_types(x0.dtype, x1.dtype)).expand(*batch, -1)
    if x0.shape[-1] < n:
        hidden = torch.randn(*batch, n - x0.shape[-1], dtype=x0.dtype, **source)
        prior = system.hidden_prior()
        if prior is not None:
            hidden = hidden * prior[x0.shape[-1] :].to(x0)
        x0 = torch.cat([x0, hidden], -1)
    noise = torch.randn(x0.shape, dtype=x0.dtype, **source)
    x, control = traceable.targets(own, scale, times - t0, t1 - times, x0, x1, noise, system.copies)
    times = times.expand(batch)
    return MatchingTargets(
        times.to(x0), shaped(x), shaped(control), (t1 - times).to(x0), shaped(noise)
    )
