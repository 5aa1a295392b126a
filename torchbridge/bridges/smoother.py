"""The states at the knots of a conditioned system, as a Markov chain.

One backward sweep carries what is still to come as a likelihood `exp(-|z - R x|^2 / 2)`. Treated as
a further observation at each knot, it turns the reference transition into the conditioned one. The
cost is linear in the knots.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from torchbridge import _derivatives, _random
from torchbridge.bridges.messages import (
    LOG_ROOT_2PI,
    KnotTransition,
    conditioned,
    first_state,
    land,
    merge,
    pull,
    pull_pin,
    shorten,
)
from torchbridge.bridges.moments import KnotChain
from torchbridge.bridges.observations import Observation
from torchbridge.linalg.blocks import apply, join, total
from torchbridge.linalg.factors import (
    compress,
    log_det,
    solve,
)
from torchbridge.systems.transition_kernel import TransitionKernel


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
        # Whether covariances differ between the members of the batch.
        self.uneven = any(seen.matrix is not None and seen.matrix.ndim > 3 for seen in observations)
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
                message = pull_pin(seen.values, to_pins.at(len(pins)), copies)
                transitions.append(self._pin_transition(seen.values))
                ahead.append(seen)
            else:
                carried = 0.0
                if later is not None:
                    carried = later.log_scale + later.z.shape[-1] * LOG_ROOT_2PI
                merged = merge(seen, later)
                step = self._steps.at(j - 1)
                message, S = pull(merged, step, times[j - 1], times[j])
                transitions.append(land(conditioned(merged, step, message, S), seen))
                ahead.append(merged)
            later = shorten(message._replace(log_scale=message.log_scale + carried))
        first = self.observations[0]
        assert first is not None and later is not None
        if first.matrix is None:
            transition = self._pin_transition(first.values)
            evidence = later.at(first.values)
        else:
            transition, evidence = first_state(first, later, copies)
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
        # Each missing value stood in as a zero with a standard normal density.
        missing = sum(seen.missing for seen in self.observations if seen is not None)
        # A first state that is known is given, and so has no density.
        log_jacobian = sum(seen.log_jacobian for seen in self.observations[1:] if seen is not None)
        return (self._sweep[2] + missing * LOG_ROOT_2PI - log_jacobian).expand(self.batch)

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
        members = None
        if self.uneven:
            members = torch.arange(self.batch.numel(), device=stacked.device).view(self.batch)
            whole = stacked.movedim(0, -4).expand(*self.batch, -1, -1, -1, -1)
            stacked = whole.flatten(0, -5).transpose(0, 1)
        chunks = stacked.chunk(3)
        return KnotChain(chunks[0], chunks[1], chunks[2], members=members)

    def until(self, t: Tensor) -> "Smoother":
        """Return a smoother whose knots span the times `t`: this one, or its free sequel."""
        last = self.knots[-1]
        if not (t > last).any():
            return self
        horizon = float(t.detach().max())
        if _derivatives.differentiated(t):
            # There is no derivative in time at a knot.
            horizon += (horizon - last) / 64
        return _Continued(self, horizon)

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
        infinite = torch.zeros_like(energy, dtype=torch.bool)
        for seen in self.ahead[1:]:
            if seen.noise is None:
                return energy + math.inf
            infinite = infinite | (seen.noise.diagonal(dim1=-2, dim2=-1) == 0).flatten(-2).any(-1)
        if infinite.all():
            return energy + math.inf
        for j, seen in enumerate(self.ahead[1:]):
            assert seen.matrix is not None and seen.noise is not None
            step = self._steps.at(j)
            message, S = pull(seen, step, self.times[j], self.times[j + 1])
            lever = solve(S, seen.matrix @ step.factor).mT
            from_state = (lever @ message.R @ self.chain.at(j).marginals).square().sum((-2, -1))
            spread = from_state - lever.square().sum((-2, -1))
            residual = message.z - apply(message.R, self.means[j])
            energy = energy + apply(lever, residual).square().sum(-1)
            noise = seen.noise.masked_fill(seen.noise == 0, 1.0)
            energy = energy + total(spread + 2 * (log_det(S) - log_det(noise)), copies)
        return energy.masked_fill(infinite, math.inf)


class _Continued(Smoother):
    """The chain of a smoother, followed by the system's own transitions up to a `horizon`.

    It has means, covariances and draws. The evidence and the feedback stay with the original.
    """

    def __init__(self, known: Smoother, horizon: float) -> None:
        kernel = known.kernel
        last = known.knots[-1]
        count = int(kernel.pieces(kernel.own_step(kernel.time(last), kernel.time(horizon))))
        later = [*(last + (horizon - last) * i / count for i in range(1, count)), horizon]
        self.kernel = kernel
        self.knots = [*known.knots, *later]
        self.observations = [*known.observations, *[None] * count]
        self.times = kernel.time(self.knots)
        self.batch = known.batch
        self.uneven = known.uneven
        self.pinned = False
        self.transitions = list(known.transitions)
        steps = kernel.step(self.times[-count - 1 : -1], self.times[-count:])
        origin = kernel.like.new_zeros(kernel.size * kernel.copies)
        for step in map(steps.at, range(count)):
            self.transitions.append(KnotTransition(step.matrix, step.mean(origin), step.factor))
