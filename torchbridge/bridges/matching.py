"""Regression targets for bridge matching in a training loop of your own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _random
from torchbridge._checks import Time
from torchbridge.bridges import free_ends
from torchbridge.systems.linear import LinearSystem, check_system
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


def draw_times(shape: Sequence[int], t0: float, t1: float, device: torch.device, generator: Generator | None) -> Tensor:
    """Uniform times in float64. On the unit interval float32 holds them exactly."""
    fractions = torch.empty(shape, dtype=torch.float32, device=device if generator is None else generator.device)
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
) -> MatchingTargets:
    """Draw a state and its control from the bridge of each pair `(x0, x1)`, at its own time.

    A network regressed on `control` learns the Markov process with the same marginals as the mixture of bridges.
    By default the times are uniform on `[t0, t1)`.

    Either end may be positions alone. Hidden components of `x0` are then standard normal, or thermal if the system
    is, and so know nothing of `x1`. Hidden components of `x1` are left free.

    Examples:
        >>> import torch, torchbridge as tb
        >>> system, network = tb.Langevin(2), torch.nn.Linear(5, 2)
        >>> optimiser = torch.optim.Adam(network.parameters())
        >>> for x0, x1 in torch.randn(3, 2, 64, 4):
        ...     target = tb.matching_targets(system, x0, x1)
        ...     guess = network(torch.cat([target.t[:, None], target.x], -1))
        ...     loss = (target.weight * (guess - target.control).square().sum(-1)).mean()
        ...     optimiser.zero_grad(); loss.backward(); optimiser.step()
    """
    flow, (t0, t1) = check_system(system).current_flow(), _checks.interval(t0, t1)
    flow.check_controllable(t0, t1)
    layout, sizes = system.state_layout(), free_ends.end_sizes(system)
    (x0, first), (x1, last) = layout.take(x0, "x0", *sizes), layout.take(x1, "x1", *sizes)
    times = None if t is None else _checks.within(t, flow.time([t0, t1]), "the bridge")
    batch = x0.shape[:-1]
    if batch != x1.shape[:-1] or x0.dtype != x1.dtype or (times is not None and times.shape != batch):
        batch = _checks.batch_shape(x0=batch, x1=x1.shape[:-1], t=() if times is None else times.shape)
        x0, x1 = (x.to(torch.promote_types(x0.dtype, x1.dtype)).expand(*batch, x.shape[-1]) for x in (x0, x1))
    if times is None:
        times = draw_times(batch, t0, t1, flow.like.device, generator)
    elif (times >= t1).any():
        raise ValueError(f"The control is infinite at t1 = {t1:g}; every t must be less than that.")

    x0 = free_ends.first_states(system, x0, generator)
    noise = _random.normal(x0.shape, x0, generator)
    if x1.shape == x0.shape:
        x, control = draw_targets(flow, t0, times, t1, x0, x1, noise)
    else:
        laws = free_ends.targets(flow, x1.shape[-1] // flow.copies, flow.time(t0), times, flow.time(t1))
        x, control = (free_ends.realise(law, x0, x1, noise) for law in laws)
    times = times if times.shape == batch else times.expand(batch)
    shaped = (last if first.is_flat else first).shaped
    return MatchingTargets(times.to(x0), shaped(x), shaped(control), (t1 - times).to(x0), shaped(noise))
