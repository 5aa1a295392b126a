"""A denoiser that also knows a linear measurement of the end, `y = G end + s * white`.

Given the noisy end, the end is taken to be Gaussian, with the denoiser's prediction `m` for its
mean, and the covariance `P = J N^2 S^-1` that follows from the denoiser's Jacobian `J` (moment
matching; compare Rozet et al., 2024). That law is conditioned on `y`. Each step goes towards a draw
from it, so for Gaussian ends steps of any length are exact.

Solves are in units of the noise `N`. There `P` is `I + E`, and the excess `E` is 0 for standard
normal ends. The outer iteration finds only what `E` adds, at one derivative of the network for each
step. The rest needs the operator alone, so the measurement holds wherever the outer one stops.
"""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge._progress import track
from torchbridge.denoising import sampler
from torchbridge.denoising.angles import Angles
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.denoising.standard_measurement import StandardMeasurement
from torchbridge.errors import ConvergenceWarning, PrecisionWarning
from torchbridge.linalg import krylov
from torchbridge.linalg.blocks import apply
from torchbridge.linalg.krylov import LinearMap

# With less signal than this a Jacobian says little, and the covariance fades to the identity.
_LEAST_SIGNAL = 0.005
# Where a system keeps some values that faint up to this level, a network's errors in them may
# swamp the rest. Then far more signal is asked for.
_HIDING_LEVEL = 0.3
_LEAST_SIGNAL_IF_HIDING = 0.15
# At the level 0 a network ignores its input, so the moments there are taken from this level.
_FIRST_LEVEL = 0.02
# A correction may be this many times too long for a covariance before it is shortened.
_SLACK = 1.5
# The outer solves have failed if they typically leave this share of their residual.
_UNSOLVED = 0.5


class _Effort(NamedTuple):
    """Holds the most `steps` of the outer solve, its `tolerance`, and the square root's steps.

    A network's Jacobian is not quite positive, so `jitter` is added to every variance.
    """

    steps: int
    tolerance: float
    root_steps: int
    jitter: float


_FOR_IMAGES = _Effort(8, 0.01, 3, 1e-3)
_FOR_VECTORS = _Effort(24, 1e-4, 24, 1e-6)


class Measured(Wrapper):
    """Conditions a denoiser on a measurement.

    With `sign=-1` every random number is negated, which gives the antithetic samples.
    """

    def __init__(
        self, inner: Denoiser, seen: StandardMeasurement, sign: int = 1, progress: bool = False
    ) -> None:
        super().__init__(inner)
        self.like = seen.value.new_empty(0)
        self.seen = seen
        self.sign = sign
        self.progress = progress
        self.unsolved: list[float] = []
        self.least_signal = _LEAST_SIGNAL

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        return self._conditioned(level, noisy, given, False, None)

    def steps(self, given: Conditioning, evaluations: int, noise: float) -> Iterator[SamplerStep]:
        """Yield plain steps at the inner denoiser's levels, whose variances no longer hold."""
        own = [float(step.t) for step in self.inner.steps(given, evaluations, noise) if step.t]
        levels = self.schedule.like.new_tensor([0.0, *own, 1.0])
        for step in sampler.steps_through(self.schedule, levels, noise, given.base.shape[1]):
            law = step.law._replace(factor=self.sign * step.law.factor)
            yield step._replace(law=law, extrapolation=0.0 if noise else step.extrapolation)

    def sample(
        self, given: Conditioning, evaluations: int, noise: float, generator: Generator | None
    ) -> Tensor:
        if self._is_swamped(given):
            self.least_signal = _LEAST_SIGNAL_IF_HIDING
            warnings.warn(
                "This system reveals its values one after another, so the network cannot tell how"
                " the later ones bear on a measurement, and the posterior is only rough. Bring the"
                " features to like spreads, and fit under tb.Brownian with one sigma.",
                PrecisionWarning,
                stacklevel=2,
            )
        steps = list(self.steps(given, evaluations, noise))

        def predict(level: Tensor, noisy: Tensor) -> Tensor:
            # Images get no noise after the last evaluation, where it would show as grain.
            is_smooth = given.axes > 0 and bool(level == steps[-1].t)
            return self._conditioned(level, noisy, given, bool(noise) and not is_smooth, generator)

        self.unsolved = []
        start = self._normal(given.base, generator)
        shown = track(steps, "Generating", self.progress)
        end = sampler.last(sampler.walk(predict, start, shown, generator))
        left = float(torch.tensor(self.unsolved).median())
        if not left < _UNSOLVED:
            warnings.warn(
                f"Conditioning on the measurement did not converge: the solves left {left:.0%} of"
                " their residual, so the samples' law is only rough. The network's Jacobian may be"
                " far from a covariance; train it longer, or give the measurement more noise=.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return end

    def _is_swamped(self, given: Conditioning) -> bool:
        """Whether errors in faint values leave the covariance far from symmetric."""
        level = self.schedule.like.new_tensor(_HIDING_LEVEL)
        faintest = float(Angles.of(self.schedule.at(level)).angles.min())
        if faintest > _LEAST_SIGNAL:
            return False
        noisy, *probes = _random.normal((5, *given.base.shape), self.like, _random.seeded(0))
        excess = self._moments(level, noisy, given, faintest)[1]
        projected = torch.stack([v + excess(v) for v in probes], 1) @ torch.stack(probes, 2)
        return bool((projected - projected.mT).norm() > 0.3 * projected.norm())

    def _normal(self, x: Tensor, generator: Generator | None) -> Tensor:
        return self.sign * _random.normal(x.shape, self.like, generator)

    def _conditioned(
        self,
        level: Tensor,
        noisy: Tensor,
        given: Conditioning,
        drawn: bool,
        generator: Generator | None,
    ) -> Tensor:
        """Return the end's mean given the measurement, or else a draw, by Matheron's rule."""
        most, tolerance, root_steps, jitter = _FOR_IMAGES if given.axes else _FOR_VECTORS
        end, excess, N = self._moments(level, noisy, given)
        value = self.seen.value
        if drawn:
            white = self._normal(end, generator)
            root_steps = min(root_steps, end.shape[1])
            end = end + apply(N, krylov.root_times(lambda v: v + excess(v), white, root_steps))
            value = value + self.seen.noise * self._normal(value, generator)
        miss = value - self.seen.forward(end)
        seen = self.seen.through(N)

        def explained(miss: Tensor) -> Tensor:
            return seen.solve(miss, seen.noise.square())[0]

        def system(v: Tensor) -> tuple[Tensor, Tensor]:
            added = excess(v) + jitter * v
            return v + explained(seen.forward(added)), added

        solution, added, left = krylov.minimal_residual(system, explained(miss), most, tolerance)
        self.unsolved.append(float(left.mean()))
        added = added * _trust(solution, added, excess)
        return end + apply(N, added + explained(miss - seen.forward(added)))

    def _moments(
        self, level: Tensor, noisy: Tensor, given: Conditioning, least_signal: float | None = None
    ) -> tuple[Tensor, LinearMap, Tensor]:
        """Return the inner prediction, the map `E`, and the blocks of `N`."""
        if not level:
            level = level + _FIRST_LEVEL
            noisy = torch.zeros_like(noisy)
        scales = self.schedule.at(level)
        angles = Angles.of(scales)
        whitener = angles.blocks(lambda angle: 1 / angle.cos())
        least = least_signal or self.least_signal
        gain = angles.blocks(lambda angle: angle.cos() / angle.sin().clamp_min(least))
        with torch.enable_grad():
            noisy = noisy.detach().requires_grad_()
            end = self.inner.denoise(level, noisy, given)

        def excess(v: Tensor) -> Tensor:
            v = apply(whitener, v)
            try:
                (pulled,) = torch.autograd.grad(end, noisy, v, retain_graph=True)
            except RuntimeError as error:
                raise ValueError(
                    f"A measurement needs the derivative of network(t, x) in x, but: {error}"
                ) from error
            return apply(gain, pulled - apply(scales.signal, v))

        return end.detach(), excess, angles.blocks(torch.cos)


def _trust(w: Tensor, added: Tensor, excess: LinearMap) -> Tensor:
    """Return the share of each row's correction `d = P w` that a covariance could have given.

    Any covariance has `|d|^3 <= |P d| (w . d)`. A network's Jacobian may break that, and then a
    nearly singular solve would throw a sample far out.
    """
    d = w + added
    length = krylov.norm(d)
    stretch = krylov.ratio(krylov.norm(d + excess(d)), length)
    return (_SLACK * stretch * krylov.ratio(krylov.dot(w, d), length.square())).clamp(0, 1)
