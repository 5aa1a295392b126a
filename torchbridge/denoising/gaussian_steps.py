"""Sampler steps of any length that are exact for Gaussian ends of a known variance.

Where values lose their noise at different times, each has only a few of the steps to itself. So a
step takes the ends to be `N(mu, C)`, with `C` from the network's errors and the `mu` that agrees
with the prediction `m`, and moves the noisy end `s` exactly as that law does. Whatever `C` is,
short steps converge to the right law. Where the ends are no such Gaussian, `mu` changes from one
prediction to the next, and that change is extrapolated.

Given the end `r`, a step is `A s + D r` plus fresh noise. With `m` in place of `r`, it lacks the
variance `D P D'`, where `P` is the posterior covariance. The share `noise^2` of that is added as
noise, and the rest by stretching `s` about its mean.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from torchbridge.denoising.angles import Angles
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser
from torchbridge.denoising.sampler import Evaluation, SamplerStep
from torchbridge.linalg import spectra
from torchbridge.linalg.blocks import affine
from torchbridge.linalg.pinning import Pinned

# A step may pass on this much of a network's error in the noise of a value that is all but known.
_LEAK = 0.02


def steps_through(
    denoiser: Denoiser,
    given: Conditioning,
    levels: Tensor,
    noise: float,
    misfits: list[Tensor] | None = None,
) -> Iterator[SamplerStep]:
    """Yield steps between the levels that keep the law at each.

    As they are taken, `misfits` gains an estimate of how far the ends' not being Gaussian moves a
    value in each. Images get no noise in the last step, where it would show as grain.
    """

    def transition(now: Angles, after: Angles, C: Tensor, last: bool) -> tuple[Pinned, bool]:
        share = 0.0 if last and given.axes else noise
        return _transition(now, after, C, share), bool(share)

    return _steps(denoiser, given, levels, transition, misfits)


def posterior_steps(
    denoiser: Denoiser, given: Conditioning, levels: Tensor
) -> Iterator[SamplerStep]:
    """Yield steps that also keep the law of the end given the first noisy end."""

    def transition(now: Angles, after: Angles, C: Tensor, last: bool) -> tuple[Pinned, bool]:
        return _bridge(now, after, C), True

    return _steps(denoiser, given, levels, transition, None)


def _steps(
    denoiser: Denoiser,
    given: Conditioning,
    levels: Tensor,
    transition: Callable[[Angles, Angles, Tensor, bool], tuple[Pinned, bool]],
    misfits: list[Tensor] | None,
) -> Iterator[SamplerStep]:
    schedule = denoiser.schedule
    before = None
    now = Angles.of(schedule.at(levels[0]))
    for level, following in pairwise(levels):
        C, rows = denoiser.end_variance(float(level), given)
        after = Angles.of(schedule.at(following))
        last = bool(following == 1)
        law, noisy = transition(now, after.clean() if last else after, C, last)
        step = SamplerStep(level, law.at(rows), 0.5, noisy)
        if before is not None:
            blocks = [x[rows] for x in _forecast(before, now, C)]
            turns = (now.angles - before.angles).abs()
            step = step._replace(change=partial(_surprise, blocks, turns, misfits))
        yield step
        before, now = now, after


def posterior_covariance(now: Angles, C: Tensor) -> Tensor:
    """Return `P`, the covariance of ends of covariance `C` given the noisy end."""
    return spectra.inverse(spectra.inverse(C) + now.blocks(lambda angle: angle.tan().square()))


def _kept_noise(now: Angles, after: Angles) -> tuple[Tensor, Tensor, Tensor]:
    """Return the SVD of what the exact bridge keeps of the noise: the root of the SNRs' ratio."""
    ratio = after.blocks(lambda angle: 1 / angle.tan()) @ now.blocks(torch.tan)
    U, kept, V = spectra.svd(ratio)
    return U, kept.clamp_max(1), V


def _bridge(now: Angles, after: Angles, C: Tensor) -> Pinned:
    """Return the step with `noise=1`, but turn the old noise as the exact bridge does."""
    N, N1 = now.blocks(torch.cos), after.blocks(torch.cos)
    U, kept, V = _kept_noise(now, after)
    A = N1 @ spectra.composed(U, kept, V) @ spectra.inverse(N)
    D = after.blocks(torch.sin) - A @ now.blocks(torch.sin)
    new = N1 @ spectra.composed(U, (1 - kept.square()).sqrt())
    factor = spectra.root(new @ new.mT + D @ posterior_covariance(now, C) @ D.mT)
    return Pinned(A.expand_as(factor), D.expand_as(factor), None, factor)


def _mean_snr(angles: Angles) -> Tensor:
    return angles.angles.sin().square().mean() / angles.angles.cos().square().mean()


def _transition(now: Angles, after: Angles, C: Tensor, noise: float) -> Pinned:
    """Return the law of the next noisy end, given this one and the prediction."""
    S, N = now.scales()
    S1, N1 = after.scales()
    # Every direction renews the same share of its noise. Renewing more where a value is revealed
    # quickly is exact too, but leans on the network at levels that it has hardly trained on.
    fresh = noise**2 * (1 - _mean_snr(now) / _mean_snr(after)).clamp(0, 1)
    new = fresh.sqrt() * N1
    A = (1 - fresh).sqrt() * now.carrying(N1)
    D = S1 - A @ S
    lacking = D @ posterior_covariance(now, C) @ D.mT
    factor = spectra.root(new @ new.mT + noise**2 * lacking)
    if noise == 1:
        return Pinned(A.expand_as(factor), D.expand_as(factor), None, factor)

    # R is the step between the two noisy ends when both are whitened.
    root = spectra.root(S @ C @ S + N @ N)
    root1 = spectra.root(S1 @ C @ S1 + N1 @ N1)
    whitener1 = spectra.inverse(root1)
    R = whitener1 @ (A @ root + D @ C @ S @ spectra.inverse(root))
    wanted = R @ R.mT + (1 - noise**2) * whitener1 @ lacking @ whitener1
    stretch = root1 @ (spectra.root(wanted) @ spectra.polar(R) - R) @ root
    on_noisy, on_prediction = _of_score(stretch, now, C)
    return Pinned(A + on_noisy, D + on_prediction, None, factor)


def _of_score(M: Tensor, now: Angles, C: Tensor) -> tuple[Tensor, Tensor]:
    """Write `M` times the negative score, `N^-2 (s - S m)`, as blocks on `s` and on `m`.

    A network cannot know the score in a direction that has almost no noise left. As far as `M`
    would carry its errors there into other directions, the score of a standard normal stands in.
    """
    V, noise = now.directions, now.angles.cos()
    columns = M @ V
    spread = (V * (posterior_covariance(now, C) @ V)).sum(-2).sqrt()
    trusted = ((spread + _LEAK) * noise / columns.norm(dim=-2)).clamp_max(1)
    on_residual = spectra.composed(columns, trusted / noise.square(), V)
    stand_in = spectra.composed(columns, 1 - trusted, V)
    return on_residual + stand_in, -on_residual @ now.blocks(torch.sin)


def _forecast(before: Angles, now: Angles, C: Tensor) -> list[Tensor]:
    """Return the prediction for the same `mu`, as blocks on the last `s` and `m`, and this `s`."""
    P = posterior_covariance(now, C)
    on_noisy, on_prediction = _of_score(-P @ before.blocks(torch.sin), before, C)
    gain = P @ now.blocks(lambda angle: angle.tan() / angle.cos())
    return [on_noisy, on_prediction + P @ spectra.inverse(C), gain]


def _surprise(
    forecast: list[Tensor],
    turns: Tensor,
    misfits: list[Tensor] | None,
    earlier: Evaluation,
    latest: Evaluation,
) -> Tensor:
    """Return the latest prediction less its forecast."""
    surprise = latest.prediction - affine(None, *zip(forecast, (*earlier, latest.x)))
    if misfits is not None:
        # Only the values that turned in the last step count.
        share = float(turns.mean() / turns.max().clamp_min(1e-30))
        misfits.append(float(turns.max()) * (surprise.detach().square().mean() / share).sqrt())
    return surprise
