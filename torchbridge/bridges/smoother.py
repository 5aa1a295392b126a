"""The states at the knots of a conditioned system, as a Markov chain.

One backward sweep carries what is still to come as a likelihood `exp(-|z - R x|^2 / 2)`. Treated as
a further observation at each knot, it turns the reference transition into the conditioned one. The
cost is linear in the knots.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from torchbridge import _derivatives, _random
from torchbridge.bridges.moments import KnotChain
from torchbridge.bridges.observations import Observation
from torchbridge.linalg.blocks import affine, apply, eye, join, total
from torchbridge.linalg.factors import (
    check_invertible,
    compress,
    condition,
    log_det,
    solve,
    thin_qr,
    tria,
)
from torchbridge.linalg.steps import Step, Whitened
from torchbridge.systems.transition_kernel import TransitionKernel

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Message(NamedTuple):
    """The likelihood `exp(log_scale - |z - R x|^2 / 2)`."""

    R: Tensor
    z: Tensor
    log_scale: Tensor

    def at(self, x: Tensor) -> Tensor:
        return self.log_scale - (self.z - apply(self.R, x)).square().sum(-1) / 2


class KnotTransition(NamedTuple):
    """The conditioned transition into a knot, whose state is `matrix x + offset + factor e`."""

    matrix: Tensor
    offset: Tensor
    factor: Tensor


def pull(seen: Observation, step: Step, s: Tensor, t: Tensor) -> tuple[Message, Tensor]:
    """Return the likelihood that an observation after `step` gives the state before it.

    The second result is the covariance factor of the observation given that state.
    """
    assert seen.matrix is not None
    spread = seen.matrix @ step.factor
    S = tria(spread if seen.noise is None else join([spread, seen.noise]))
    check_invertible(S, s, t)
    whitener = solve(S, eye(S.shape[-1], S))
    shift = None if step.shift is None else -solve(S, seen.matrix @ step.shift)
    length = seen.values.shape[-1]
    log_scale = -total(log_det(S), length // S.shape[-1]) - length * LOG_ROOT_2PI
    R = solve(S, seen.matrix @ step.matrix)
    z = affine(shift, (whitener, seen.values))
    return Message(R, z, log_scale), S


def _pull_pin(values: Tensor, ahead: Whitened, copies: int) -> Message:
    """Return the likelihood that a pin gives the state before the transition `ahead`."""
    shift = None if ahead.shift is None else -ahead.shift
    z = affine(shift, (ahead.end, values))
    return Message(ahead.start, z, total(ahead.log_det, copies) - values.shape[-1] * LOG_ROOT_2PI)


def _together(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate two vectors, broadcasting their batches."""
    return join([first[..., None, :], second[..., None, :]])[..., 0, :]


def _merge(seen: Observation | None, later: Message | None) -> Observation:
    """Merge a knot's own observation and all the later ones into one."""
    if later is None:
        assert seen is not None
        return seen
    q = later.R.shape[-2]
    if seen is None:
        return Observation(later.R, eye(q, later.R)[None], later.z)
    assert seen.matrix is not None
    p = seen.matrix.shape[-2]
    noise = pad(eye(q, later.R)[None], (p, 0, p, 0))
    if seen.noise is not None:
        noise = noise + pad(seen.noise, (0, q, 0, q))
    return Observation(join([seen.matrix, later.R], -2), noise, _together(seen.values, later.z))


def _shorten(message: Message) -> Message:
    """Return the same likelihood with no more rows than the state has."""
    R, z, log_scale = message
    rows, size = R.shape[-2:]
    if rows <= size:
        return message
    if _derivatives.tracked(R):
        # QR has no gradient where a direction is never observed. These rows move results by 1e-20.
        R = join([R, torch.diag_embed(1e-10 * R.detach().abs().amax(-2).clamp_min(1e-60))], -2)
        z = pad(z, (0, size * z.shape[-1] // rows))
    Q, T = thin_qr(R)
    short = apply(Q.mT, z)
    return Message(T, short, log_scale - (z - apply(Q, short)).square().sum(-1) / 2)


def _land(transition: KnotTransition, seen: Observation | None) -> KnotTransition:
    """Remove the rounding error by which a transition misses an exact observation."""
    if seen is None or seen.matrix is None or seen.noise is not None:
        return transition
    lift = torch.linalg.pinv(seen.matrix.detach())
    return KnotTransition(
        transition.matrix - lift @ (seen.matrix @ transition.matrix),
        transition.offset
        - apply(lift, apply(seen.matrix, transition.offset))
        + apply(lift, seen.values),
        transition.factor - lift @ (seen.matrix @ transition.factor),
    )


def _first_state(
    seen: Observation, later: Message | None, copies: int
) -> tuple[KnotTransition, Tensor]:
    """Return the law of the first state under a flat prior, and the log-evidence.

    The state and its observation's noise `e` meet one exact constraint; least squares settles the
    rest.
    """
    assert seen.matrix is not None
    p, k = seen.matrix.shape[-2:]
    noise = 0 * eye(p, seen.matrix) if seen.noise is None else seen.noise
    constraint = join([seen.matrix, noise])
    S = tria(constraint)
    fixed = solve(S, constraint).mT
    free = torch.linalg.qr(constraint.detach().mT, mode="complete").Q[..., p:]
    free = free - fixed @ (fixed.mT @ free)
    base = apply(fixed @ solve(S, eye(p, S)), seen.values)

    rest = Message(
        pad(eye(p, S)[None], (k, 0)),
        base.new_zeros(p * copies),
        base.new_tensor(-p * copies * LOG_ROOT_2PI),
    )
    if later is not None:
        R = join([rest.R, pad(later.R, (0, p))], -2)
        rest = Message(R, _together(rest.z, later.z), rest.log_scale + later.log_scale)
    T = tria((rest.R @ free).mT)
    if (condition(T) > 1e12).any():
        raise ValueError(
            "The observations do not determine the first state, on which the prior is flat. Add"
            " waypoints, or observe more of the state at the first one."
        )
    root = solve(T, free.mT).mT
    # The least-squares solution's response to its residuals is also a factor of its covariance.
    factor = root @ (rest.R @ root).mT
    mode = base + apply(factor, rest.z - apply(rest.R, base))
    evidence = (
        rest.at(mode)
        + k * copies * LOG_ROOT_2PI
        - total(log_det(T), copies)
        - total(log_det(S), copies)
    )
    law = KnotTransition(0 * eye(k, S)[None], mode[..., : k * copies], factor[..., :k, :])
    return _land(law, seen), evidence


class Smoother:
    """The posterior of the states at the `knots`, where `observations[j]` belongs to `knots[j]`.

    Knots without an observation are added where an unstable system needs them.
    """

    def __init__(
        self, kernel: TransitionKernel, knots: Sequence[float], observations: Sequence[Observation]
    ) -> None:
        self.kernel = kernel
        self.knots = list(knots)
        self.observations: list[Observation | None] = list(observations)
        self.times = kernel.time(self.knots)
        batches = {seen.values.shape[:-1] for seen in observations}
        self.batch = torch.Size(np.broadcast_shapes(*batches))
        self.pinned = all(seen.matrix is None for seen in observations)
        if not self.pinned:
            self._steps = kernel.step(self.times[:-1], self.times[1:])
            pieces = kernel.pieces(kernel.own_step(self.times[:-1], self.times[1:]))
            self._subdivide(_derivatives.listed(pieces))

    def _subdivide(self, pieces: list[int]) -> None:
        if max(pieces) == 1:
            return
        knots = self.knots[:1]
        observations = self.observations[:1]
        for count, low, high, seen in zip(
            pieces, self.knots, self.knots[1:], self.observations[1:]
        ):
            knots += [*(low + (high - low) * i / count for i in range(1, count)), high]
            observations += [*[None] * (count - 1), seen]
        self.knots = knots
        self.observations = observations
        self.times = self.kernel.time(knots)
        self._steps = self.kernel.step(self.times[:-1], self.times[1:])

    def _pin_transition(self, values: Tensor) -> KnotTransition:
        zero = values.new_zeros(1, self.kernel.size, self.kernel.size)
        return KnotTransition(zero, values, zero)

    @cached_property
    def _sweep(self) -> tuple[list[KnotTransition], list[Observation], Tensor]:
        """The backward sweep's results: the transitions, `ahead`, and the log-evidence."""
        kernel = self.kernel
        times = self.times
        copies = self.kernel.copies
        pins = [
            j
            for j, seen in enumerate(self.observations)
            if j and seen is not None and seen.matrix is None
        ]
        to_pins = None
        if pins:
            to_pins = kernel.whitened(times[[j - 1 for j in pins]], times[pins])
        transitions = []
        ahead = []
        later = None
        for j in range(len(times) - 1, 0, -1):
            seen = self.observations[j]
            if seen is not None and to_pins is not None and pins and pins[-1] == j:
                pins.pop()
                carried = 0.0 if later is None else later.at(seen.values)
                message = _pull_pin(seen.values, to_pins.at(len(pins)), copies)
                transitions.append(self._pin_transition(seen.values))
                ahead.append(seen)
            else:
                carried = 0.0
                if later is not None:
                    carried = later.log_scale + later.z.shape[-1] * LOG_ROOT_2PI
                merged = _merge(seen, later)
                step = self._steps.at(j - 1)
                message, S = pull(merged, step, times[j - 1], times[j])
                transitions.append(_land(_conditioned(merged, step, message, S), seen))
                ahead.append(merged)
            later = _shorten(message._replace(log_scale=message.log_scale + carried))
        first = self.observations[0]
        assert first is not None and later is not None
        if first.matrix is None:
            transition = self._pin_transition(first.values)
            evidence = later.at(first.values)
        else:
            transition, evidence = _first_state(first, later, copies)
        return [transition, *transitions[::-1]], [first, *ahead[::-1]], evidence

    @cached_property
    def ahead(self) -> list[Observation]:
        """All that is observed at each knot and later, as one observation for each knot."""
        if self.pinned:
            return [seen for seen in self.observations if seen is not None]
        return self._sweep[1]

    @cached_property
    def transitions(self) -> list[KnotTransition]:
        """The conditioned transition into each knot. The first one is the first state's law."""
        if self.pinned:
            return [self._pin_transition(seen.values) for seen in self.ahead]
        return self._sweep[0]

    @property
    def log_evidence(self) -> Tensor:
        return self._sweep[2].expand(self.batch)

    @cached_property
    def means(self) -> Tensor:
        """The posterior means at the knots, `(knots, *batch, n)`."""
        means = [self.transitions[0].offset]
        for transition in self.transitions[1:]:
            if self.pinned:
                means.append(transition.offset)
            else:
                means.append(apply(transition.matrix, means[-1]) + transition.offset)
        return torch.stack([mean.expand(*self.batch, -1) for mean in means])

    @cached_property
    def chain(self) -> KnotChain:
        matrices = [transition.matrix for transition in self.transitions]
        factors = [compress(transition.factor) for transition in self.transitions]
        marginals = [factors[0]]
        for matrix, factor in zip(matrices[1:], factors[1:]):
            marginals.append(compress(join([matrix @ marginals[-1], factor])))
        stacked = torch.stack(torch.broadcast_tensors(*matrices, *factors, *marginals))
        chunks = stacked.chunk(3)
        return KnotChain(matrices=chunks[0], factors=chunks[1], marginals=chunks[2])

    def draw(self, shape: Sequence[int], generator: Generator | None) -> list[Tensor]:
        """Draw joint states at the knots, for a batch of the given `shape`."""
        states: list[Tensor] = []
        for transition, seen in zip(self.transitions, self.observations):
            state = transition.offset
            if seen is None or seen.matrix is not None:
                width = transition.factor.shape[-1] * self.kernel.copies
                noise = _random.normal((*shape, width), state, generator)
                state = state + apply(transition.factor, noise)
                state = state + (apply(transition.matrix, states[-1]) if states else 0)
            states.append(state.expand(*shape, -1))
        return states

    def energy(self) -> Tensor:
        """Sum twice the expected KL divergence of each transition from the reference's."""
        energy = self.means.new_zeros(self.batch)
        copies = self.kernel.copies
        if any(seen.hard for seen in self.ahead[1:]):
            return energy + math.inf
        for j, seen in enumerate(self.ahead[1:]):
            assert seen.matrix is not None and seen.noise is not None
            step = self._steps.at(j)
            message, S = pull(seen, step, self.times[j], self.times[j + 1])
            lever = solve(S, seen.matrix @ step.factor).mT
            from_state = (lever @ message.R @ self.chain.marginals[j]).square().sum((-2, -1))
            spread = from_state - lever.square().sum((-2, -1))
            residual = message.z - apply(message.R, self.means[j])
            energy = energy + apply(lever, residual).square().sum(-1)
            energy = energy + total(spread + 2 * (log_det(S) - log_det(seen.noise)), copies)
        return energy


def _conditioned(seen: Observation, step: Step, message: Message, S: Tensor) -> KnotTransition:
    """Return the transition given `seen`.

    Its covariance factor is a projection, so it may be singular and still differentiable.
    """
    assert seen.matrix is not None
    through_state = solve(S, seen.matrix @ step.factor)
    gain = step.factor @ through_state.mT
    factor = step.factor - gain @ through_state
    if seen.noise is not None:
        factor = join([factor, gain @ solve(S, seen.noise)])
    return KnotTransition(
        step.matrix - gain @ message.R, affine(step.shift, (gain, message.z)), factor
    )
