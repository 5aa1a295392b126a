"""The steps of the smoother's sweep, on likelihoods `exp(-|z - R x|^2 / 2)` of a state."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbridge import _derivatives
from torchbridge.bridges.observations import Observation
from torchbridge.linalg.blocks import affine, apply, eye, join, total
from torchbridge.linalg.factors import (
    check_invertible,
    condition,
    log_det,
    solve,
    thin_qr,
    tria,
)
from torchbridge.linalg.steps import Step, Whitened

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


def pull_pin(values: Tensor, ahead: Whitened, copies: int) -> Message:
    """Return the likelihood that a pin gives the state before the transition `ahead`."""
    shift = None if ahead.shift is None else -ahead.shift
    z = affine(shift, (ahead.end, values))
    return Message(ahead.start, z, total(ahead.log_det, copies) - values.shape[-1] * LOG_ROOT_2PI)


def _together(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate two vectors, broadcasting their batches."""
    return join([first[..., None, :], second[..., None, :]])[..., 0, :]


def merge(seen: Observation | None, later: Message | None) -> Observation:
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


def shorten(message: Message) -> Message:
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


def land(transition: KnotTransition, seen: Observation | None) -> KnotTransition:
    """Remove the rounding error by which a transition misses an exact observation."""
    if seen is None or seen.matrix is None or not seen.hard:
        return transition
    matrix = seen.matrix
    if seen.noise is None:
        lift = torch.linalg.pinv(matrix.detach())
    elif _derivatives.differentiated(seen.noise):
        # Landing would hide how the state responds to a noise that grows from zero.
        return transition
    else:
        exact = ~seen.noise.any(-1, keepdim=True)
        lift = torch.linalg.pinv(matrix.detach() * exact) * exact.mT
    return KnotTransition(
        transition.matrix - lift @ (matrix @ transition.matrix),
        transition.offset
        - apply(lift, apply(matrix, transition.offset))
        + apply(lift, seen.values),
        transition.factor - lift @ (matrix @ transition.factor),
    )


def first_state(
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
    return land(law, seen), evidence


def conditioned(seen: Observation, step: Step, message: Message, S: Tensor) -> KnotTransition:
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
