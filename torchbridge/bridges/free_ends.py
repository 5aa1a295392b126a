"""Bridges whose ends are given as positions alone.

At the end, the first `observed` components of each copy are pinned and the rest are free. At the
start, hidden components come from a prior that knows nothing of the end: standard normal, unless
the system has its own.
"""

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.linalg import pinning
from torchbridge.linalg.blocks import affine, apply, column, eye, flat, join, product
from torchbridge.linalg.factors import solve, tria
from torchbridge.linalg.pinning import Feedback, Pinned
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.transition_kernel import TransitionKernel


def end_sizes(system: LinearSystem) -> range:
    """Return the sizes that an end may have: the whole state, or its first components."""
    return range(system.state_dim, 0, -system.copies)


def start_spread(system: LinearSystem) -> Tensor:
    """Return the standard deviations of a start made of noise, as blocks `(c, k, 1)`."""
    kernel = system.current_flow()
    prior = system.hidden_prior()
    if prior is None:
        return kernel.like.new_ones(1, kernel.size, 1)
    spread = column(prior.where(prior.isfinite(), 1.0), kernel.copies).to(kernel.like)
    return spread[:1] if (spread == spread[:1]).all() else spread


def first_states(system: LinearSystem, x: Tensor, generator: Generator | None) -> Tensor:
    """Complete the first components `x` to full states, drawing the others from the prior."""
    if x.shape[-1] == system.state_dim:
        return x
    spread = flat(start_spread(system), system.copies)[x.shape[-1] :].to(x)
    noise = _random.normal((*x.shape[:-1], len(spread)), x, generator)
    return torch.cat([x, spread * noise], -1)


def _seen(step: Step, observed: int) -> Step:
    """Return the leading rows of a transition.

    Its covariance factor is triangular, so they need only its leading block.
    """
    shift = None if step.shift is None else step.shift[..., :observed, :]
    return Step(step.matrix[..., :observed, :], step.factor[..., :observed, :observed], shift)


def whitened(kernel: TransitionKernel, observed: int, t: Tensor, t1: Tensor) -> Whitened:
    """Return the whitened transition from the state at `t` to the positions at `t1`."""
    if observed == kernel.size:
        return kernel.whitened(t, t1)
    return _seen(kernel.step(t, t1), observed).whitened()


def feedback(kernel: TransitionKernel, observed: int, t: Tensor, t1: Tensor) -> Feedback:
    """Return the control that steers to given positions at `t1`."""
    if observed == kernel.size:
        return kernel.feedback(t, t1)
    return pinning.feedback(whitened(kernel, observed, t, t1), kernel.coefficients(t).B)


def landing(kernel: TransitionKernel, observed: int, t0: Tensor, t1: Tensor) -> Pinned:
    """Return the law of the whole state at `t1`, given its positions and the state at `t0`."""
    step = kernel.step(t0, t1)
    seen = _seen(step, observed)
    identity = eye(observed, step.factor)
    hidden_gain = step.factor[..., observed:, :observed] @ solve(seen.factor, identity)
    gain = join([identity, hidden_gain], -2)
    shift = None
    if step.shift is not None and seen.shift is not None:
        shift = step.shift - gain @ seen.shift
    free = step.factor * (torch.arange(kernel.size, device=gain.device) >= observed)
    return Pinned(step.matrix - gain @ seen.matrix, gain, shift, free)


def _through(law: Pinned, end: Pinned) -> Pinned:
    """Average a law that is given both full ends over the hidden part of the last."""
    shift = None
    if law.shift is not None and end.shift is not None:
        shift = law.shift + product(law.end, end.shift)
    factor = tria(join([law.factor, product(law.end, end.factor)]))
    return Pinned(law.start + product(law.end, end.start), product(law.end, end.end), shift, factor)


def pin(kernel: TransitionKernel, observed: int, t0: Tensor, t: Tensor, t1: Tensor) -> Pinned:
    """Return the law of the state at `t`, given the state at `t0` and the positions at `t1`."""
    law = kernel.pin(t0, t, t1)
    if observed == kernel.size:
        return law
    return _through(law, landing(kernel, observed, t0, t1))


def targets(
    kernel: TransitionKernel, observed: int, t0: Tensor, t: Tensor, t1: Tensor
) -> tuple[Pinned, Pinned]:
    """Return the state at `t` and its control, given the positions at `t1`.

    Both are functions of the same start, positions and noise.
    """
    end = landing(kernel, observed, t0, t1)
    state, control = (_through(law, end) for law in kernel.targets(t0, t, t1))
    gain = feedback(kernel, observed, t, t1).gain
    return state, control._replace(factor=-gain @ state.factor)


def from_noise(law: Pinned, spread: Tensor, known: int = 0) -> Pinned:
    """Average a law over the prior on all but the first `known` components of the start.

    The result's covariance factor is triangular.
    """
    unknown = (law.start * spread.mT)[..., known:]
    return law._replace(start=law.start[..., :known], factor=tria(join([unknown, law.factor])))


def realise(law: Pinned, x0: Tensor, x1: Tensor, noise: Tensor) -> Tensor:
    """Return the draw from a pinned law that these ends and this standard normal noise give."""
    return apply(law.factor, noise, affine(law.shift, (law.start, x0), (law.end, x1)))


def last_states(
    kernel: TransitionKernel,
    x0: Tensor,
    x1: Tensor,
    t0: Tensor,
    t1: Tensor,
    generator: Generator | None,
) -> Tensor:
    """Complete the positions `x1` to full states, with the rest as the reference leaves them."""
    if x1.shape[-1] == x0.shape[-1]:
        return x1
    law = landing(kernel, x1.shape[-1] // kernel.copies, t0, t1)
    return realise(law, x0, x1, _random.normal(x0.shape, x0, generator))
