"""From a predictor of the end point to samples, by steps that are exact when the guess is."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge.bridges import free_ends
from torchbridge.denoising import sampler
from torchbridge.denoising.pacing import Pacing
from torchbridge.denoising.sampler import Move
from torchbridge.linalg.blocks import eye
from torchbridge.linalg.factors import solve
from torchbridge.linalg.pinning import Pinned
from torchbridge.systems.linear import LinearSystem, check_system

# Parts of a step over which the rotation of the probability flow is built up.
_PARTS = 8


def generate(
    system: LinearSystem,
    predict: Callable[[Tensor, Tensor], Tensor],
    x0: Tensor,
    steps: int = 20,
    method: str = "bridge",
    *,
    state: bool = False,
    t0: float = 0.0,
    t1: float = 1.0,
    generator: Generator | None = None,
) -> Tensor:
    """Carry `x0` to samples of the end, with `steps` calls of `predict`.

    Steps are spaced by signal-to-noise ratio, for ends with a spread near 1. The result is differentiable, so use
    `torch.no_grad()` when only samples are wanted.

    Args:
        system: The reference process.
        predict: `predict(t, x)` guesses the end from times `(*batch,)` and full states. It returns full states, or
            positions alone if that is what it was trained on.
        x0: The starts: full states, or positions alone, completed as in `matching_targets`.
        steps: The number of steps.
        method: `"bridge"` draws each step from the exact bridge towards the guess. `"ode"` follows the probability
            flow, which holds only if the starts are standard normal and were paired independently in training.
        state: Return the full last state, even if the guesses are positions.
        t0: The first time.
        t1: The last time.
        generator: The source of the noise.

    Examples:
        >>> import torch, torchbridge as tb
        >>> system, noise = tb.Langevin((1, 8, 8)), torch.randn(5, 1, 8, 8)
        >>> tb.generate(system, lambda t, x: x[:, :1].tanh(), noise, steps=10).shape
        torch.Size([5, 1, 8, 8])
    """
    flow, (t0, t1), sizes = check_system(system).current_flow(), _checks.interval(t0, t1), free_ends.end_sizes(system)
    flow.check_controllable(t0, t1)
    steps, method = _checks.count(steps, "steps"), _checks.choice(method, "method", ("bridge", "ode"))
    if not callable(predict):
        raise ValueError("predict must be a function or a module, called as predict(t, x).")
    x, layout = system.state_layout().take(x0, "x0", *sizes)
    x = free_ends.first_states(system, x, generator)

    def guess_at(t: Tensor, x: Tensor) -> Tensor:
        guess = predict(t.to(x).expand(x.shape[:-1]), layout.shaped(x))
        guess = system.state_layout().take(guess, "The result of predict(t, x)", *sizes)[0]
        if _checks.batch_shape(guess=guess.shape[:-1], x=x.shape[:-1]) != x.shape[:-1]:
            raise ValueError(f"predict(t, x) must return one end for each state, but gave {tuple(guess.shape)}.")
        return guess.to(x).expand(*x.shape[:-1], -1)

    guess = guess_at(flow.time(t0), x)
    observed = guess.shape[-1] // flow.copies
    pacing = Pacing(system, observed, t0, t1)
    times, first = pacing.steps(steps), [guess]
    if method == "bridge":
        laws: Iterable[Pinned] = map(free_ends.pin(flow, observed, times[:-1], times[1:], times[-1]).at, range(steps))
    else:
        laws = _flow_steps(pacing, times)
    moves = (Move(t, law, lead, method == "bridge") for t, law, lead in zip(times, laws, pacing.leads(times).to(x)))
    x = sampler.last(sampler.walk(lambda t, x: first.pop() if first else guess_at(t, x), x, moves, generator))
    return layout.shaped(x if state else x[..., : guess.shape[-1]])


def _flow_steps(pacing: Pacing, times: Tensor) -> Iterator[Pinned]:
    """The probability flow over each step, for a known end.

    The state given the end is `mean + L e`, and the flow only rotates `e`. Over a short time that rotation is the
    orthogonal factor of the bridge's own transition, written for `e`.
    """
    flow, observed, fractions = pacing.flow, pacing.observed, torch.arange(_PARTS).to(times) / _PARTS
    fine = torch.cat([torch.lerp(times[:-2, None], times[1:-1, None], fractions).flatten(), times[-2:-1]])
    laws = pacing.state_given_end(fine)
    onward = free_ends.pin(flow, observed, fine, torch.cat([fine[1:], times[-1:]]), times[-1])
    U, _, Vh = torch.linalg.svd(solve(laws.factor[1:], onward.start[:-1] @ laws.factor[:-1]).detach())
    for first in range(0, len(fine) - 1, _PARTS):
        before, after = laws.at(first), laws.at(first + _PARTS)
        matrix = solve(before.factor, eye(flow.size, fine))
        for part in range(first, first + _PARTS):
            matrix = U[part] @ Vh[part] @ matrix
        matrix = after.factor @ matrix
        shift = None if before.shift is None or after.shift is None else after.shift - matrix @ before.shift
        yield Pinned(matrix, after.end - matrix @ before.end, shift, 0 * matrix)
    yield onward.at(-1)
