"""Bridges whose ends are given as positions alone.

At the end, the first `observed` components of each copy are pinned and the rest are free. At the start, hidden
components come from a prior that knows nothing of the end: standard normal, unless the system has its own.
"""

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.linalg import pinning
from torchbridge.linalg.blocks import affine, apply, column, eye, flat, join
from torchbridge.linalg.factors import solve, tria
from torchbridge.linalg.pinning import Feedback, Pinned
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.flow import Flow
from torchbridge.systems.linear import LinearSystem


def end_sizes(system: LinearSystem) -> range:
    """The sizes that an end may have: the whole state, or its first components."""
    return range(system.state_dim, 0, -system.copies)


def start_spread(system: LinearSystem) -> Tensor:
    """The standard deviations of a start made of noise, as blocks `(c, k, 1)`."""
    flow, prior = system.current_flow(), system.hidden_prior()
    if prior is None:
        return flow.like.new_ones(1, flow.size, 1)
    spread = column(prior.where(prior.isfinite(), 1.0), flow.copies).to(flow.like)
    return spread[:1] if (spread == spread[:1]).all() else spread


def first_states(system: LinearSystem, x: Tensor, generator: Generator | None) -> Tensor:
    """Full states from their first components `x`, with the others drawn from the prior."""
    if x.shape[-1] == system.state_dim:
        return x
    spread = flat(start_spread(system), system.copies)[x.shape[-1] :].to(x)
    return torch.cat([x, spread * _random.normal((*x.shape[:-1], len(spread)), x, generator)], -1)


def _seen(step: Step, observed: int) -> Step:
    """The leading rows of a transition. Its factor is triangular, so they need only its leading block."""
    shift = None if step.shift is None else step.shift[..., :observed, :]
    return Step(step.matrix[..., :observed, :], step.factor[..., :observed, :observed], shift)


def whitened(flow: Flow, observed: int, t: Tensor, t1: Tensor) -> Whitened:
    """The transition from the state at `t` to the positions at `t1`."""
    return (
        flow.whitened(t, t1)
        if observed == flow.size
        else _seen(flow.step(t, t1), observed).whitened()
    )


def feedback(flow: Flow, observed: int, t: Tensor, t1: Tensor) -> Feedback:
    """The control that steers to given positions at `t1`."""
    if observed == flow.size:
        return flow.feedback(t, t1)
    return pinning.feedback(whitened(flow, observed, t, t1), flow.coefficients(t).B)


def landing(flow: Flow, observed: int, t0: Tensor, t1: Tensor) -> Pinned:
    """The whole state at `t1`, given its positions and the state at `t0`."""
    step = flow.step(t0, t1)
    seen, identity = _seen(step, observed), eye(observed, step.factor)
    gain = join(
        [identity, step.factor[..., observed:, :observed] @ solve(seen.factor, identity)], -2
    )
    shift = None if step.shift is None or seen.shift is None else step.shift - gain @ seen.shift
    free = step.factor * (torch.arange(flow.size, device=gain.device) >= observed)
    return Pinned(step.matrix - gain @ seen.matrix, gain, shift, free)


def _through(law: Pinned, end: Pinned) -> Pinned:
    """A law given both full ends, averaged over the hidden part of the last."""
    shift = None if law.shift is None or end.shift is None else law.shift + law.end @ end.shift
    factor = tria(join([law.factor, law.end @ end.factor]))
    return Pinned(law.start + law.end @ end.start, law.end @ end.end, shift, factor)


def pin(flow: Flow, observed: int, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
    """The state at `t`, given the state at `t0` and the positions at `t1`."""
    law = flow.pin(t0, t, t1)
    return law if observed == flow.size else _through(law, landing(flow, observed, t0, t1))


def targets(flow: Flow, observed: int, t0: Tensor, t: Tensor, t1: Tensor) -> tuple[Pinned, Pinned]:
    """That state and its control, as functions of the same start, positions and noise."""
    end = landing(flow, observed, t0, t1)
    state, control = (_through(law, end) for law in flow.targets(t0, t, t1))
    return state, control._replace(factor=-feedback(flow, observed, t, t1).gain @ state.factor)


def from_noise(law: Pinned, spread: Tensor, known: int = 0) -> Pinned:
    """A law averaged over the prior on all but the first `known` components of the start. Its factor is triangular."""
    unknown = (law.start * spread.mT)[..., known:]
    return law._replace(start=law.start[..., :known], factor=tria(join([unknown, law.factor])))


def realise(law: Pinned, x0: Tensor, x1: Tensor, noise: Tensor) -> Tensor:
    return apply(law.factor, noise, affine(law.shift, (law.start, x0), (law.end, x1)))


def last_states(
    flow: Flow, x0: Tensor, x1: Tensor, t0: Tensor, t1: Tensor, generator: Generator | None
) -> Tensor:
    """Full states from the positions `x1`, with the other components as the reference leaves them."""
    if x1.shape[-1] == x0.shape[-1]:
        return x1
    law = landing(flow, x1.shape[-1] // flow.copies, t0, t1)
    return realise(law, x0, x1, _random.normal(x0.shape, x0, generator))
