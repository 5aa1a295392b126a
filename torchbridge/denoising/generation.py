"""From a predictor of the end point to samples, by steps that are exact when it is."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge.bridges import free_ends
from torchbridge.denoising import sampler
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.denoising.schedule import NoiseSchedule
from torchbridge.denoising.timed_steps import timed_steps
from torchbridge.linalg import spectra
from torchbridge.linalg.blocks import eye
from torchbridge.linalg.factors import solve
from torchbridge.linalg.pinning import Pinned
from torchbridge.systems.in_basis import in_modes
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

    Steps are spaced by signal-to-noise ratio, for ends with a spread near 1. The result is
    differentiable, so use `torch.no_grad()` when only samples are wanted.

    Args:
        system: The reference process.
        predict: `predict(t, x)` predicts the end from times `(*batch,)` and full states. It returns
            full states, or positions alone if that is what it was trained on.
        x0: The starts: full states, or positions alone, completed as in `matching_targets`.
        steps: The number of steps.
        method: `"bridge"` draws each step from the exact bridge towards the prediction. `"ode"`
            follows the probability flow, which holds only if the starts are standard normal and
            were paired independently in training.
        state: Return the full last state, even if the predictions are positions.
        t0: The first time.
        t1: The last time.
        generator: The source of the noise.

    Examples:
        >>> import torch, torchbridge as tb
        >>> system, noise = tb.Langevin((1, 8, 8)), torch.randn(5, 1, 8, 8)
        >>> tb.generate(system, lambda t, x: x[:, :1].tanh(), noise, steps=10).shape
        torch.Size([5, 1, 8, 8])
    """
    modal, frame = in_modes(check_system(system))
    kernel = modal.current_flow()
    t0, t1 = _checks.interval(t0, t1)
    kernel.check_controllable(t0, t1)
    steps = _checks.count(steps, "steps")
    method = _checks.choice(method, "method", ("bridge", "ode"))
    if not callable(predict):
        raise ValueError("predict must be a function or a module, called as predict(t, x).")
    sizes = free_ends.end_sizes(modal)
    x, layout = system.state_layout().take(x0, "x0", *sizes)
    x = free_ends.first_states(modal, frame.to_modes(x, t0), generator)

    def checked(t: Tensor, x: Tensor) -> Tensor:
        batch = x.shape[:-1]
        end = predict(t.to(x).expand(batch), layout.shaped(frame.from_modes(x, t)))
        end = system.state_layout().take(end, "The result of predict(t, x)", *sizes)[0]
        if _checks.batch_shape(prediction=end.shape[:-1], x=batch) != batch:
            raise ValueError(
                f"predict(t, x) must return one end for each state, but gave {tuple(end.shape)}."
            )
        return frame.to_modes(end.to(x), t1).expand(*batch, -1)

    # The first prediction shows how many components are predicted, and then serves the first step.
    waiting = [checked(kernel.time(t0), x)]
    size = waiting[0].shape[-1]

    def predict_end(t: Tensor, x: Tensor) -> Tensor:
        return waiting.pop() if waiting else checked(t, x)

    schedule = NoiseSchedule(modal, size // kernel.copies, interval=(t0, t1))
    times, coefficients = timed_steps(schedule, steps, x.dtype)
    noisy = method == "bridge"
    if noisy:
        pinned = free_ends.pin(kernel, schedule.observed, times[:-1], times[1:], times[-1])
        laws: Iterable[Pinned] = map(pinned.at, range(steps))
    else:
        laws = _ode_steps(schedule, times)
    walk = (SamplerStep(t, law, by, noisy) for t, law, by in zip(times, laws, coefficients.to(x)))
    x = sampler.last(sampler.walk(predict_end, x, walk, generator))
    return layout.shaped(frame.from_modes(x if state else x[..., :size], t1))


def _ode_steps(schedule: NoiseSchedule, times: Tensor) -> Iterator[Pinned]:
    """Yield the probability flow over each step, for a known end.

    The state given the end is `mean + L e`, and the flow only rotates `e`. Over a short time that
    rotation is the orthogonal factor of the bridge's own transition, written for `e`.
    """
    kernel = schedule.kernel
    fractions = torch.arange(_PARTS).to(times) / _PARTS
    parts = torch.lerp(times[:-2, None], times[1:-1, None], fractions)
    fine = torch.cat([parts.flatten(), times[-2:-1]])
    laws = schedule.state_given_end(fine)
    following = torch.cat([fine[1:], times[-1:]])
    onward = free_ends.pin(kernel, schedule.observed, fine, following, times[-1])
    transitions = solve(laws.factor[1:], onward.start[:-1] @ laws.factor[:-1])
    rotations = spectra.polar(transitions.detach())
    for first in range(0, len(fine) - 1, _PARTS):
        before = laws.at(first)
        after = laws.at(first + _PARTS)
        matrix = solve(before.factor, eye(kernel.size, fine))
        for part in range(first, first + _PARTS):
            matrix = rotations[part] @ matrix
        matrix = after.factor @ matrix
        shift = None
        if before.shift is not None and after.shift is not None:
            shift = after.shift - matrix @ before.shift
        yield Pinned(matrix, after.end - matrix @ before.end, shift, 0 * matrix)
    yield onward.at(-1)
