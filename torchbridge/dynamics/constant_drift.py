"""Fitting a constant `A`, offset and noise to the snapshots' means and covariances.

Such a system carries means and covariances exactly.

The fit maximises the Gaussian likelihood of the snapshots. It first predicts each from the one
before, which tolerates a wrong model, and then all from one first law, which is more precise and is
kept if it fits within sampling error.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.clouds import moments
from torchbridge.dynamics.minimise import minimise
from torchbridge.dynamics.series import StandardUnits
from torchbridge.linalg.blocks import eye

_DOUBLINGS = 5
# Up to this many features, the uncertainty rests on several refits.
_FEW = 6
# Roughly the multiplications that one fit may take.
_BUDGET = 6e10


class Moments(NamedTuple):
    """The snapshots' moments, in standard units.

    The shapes are `times` `(K,)`, `means` `(K, d)`, `covariances` `(K, d, d)` and effective `sizes`
    `(K,)`.
    """

    times: Tensor
    means: Tensor
    covariances: Tensor
    sizes: Tensor

    @classmethod
    def of(
        cls,
        times: Tensor,
        clouds: Sequence[Tensor],
        weights: Sequence[Tensor],
        units: StandardUnits,
    ) -> "Moments":
        each = [moments(units.points(x), w.cpu()) for x, w in zip(clouds, weights)]
        means, covariances = map(torch.stack, zip(*each))
        sizes = torch.stack([1 / w.square().sum().cpu() for w in weights])
        # Few points in many dimensions give a singular covariance, so it is drawn towards its
        # diagonal.
        pull = (means.shape[1] / sizes).square().clamp_max(0.5)[:, None, None]
        diagonal = torch.diag_embed(covariances.diagonal(dim1=-2, dim2=-1))
        return cls(
            units.time(times),
            means,
            torch.lerp(covariances, diagonal, pull) + 1e-6 * eye(len(units.unit), sizes),
            sizes,
        )

    def redrawn(self, generator: Generator | None) -> "Moments":
        """Return the moments as another sample of the same sizes might have given them."""
        roots = torch.linalg.cholesky(self.covariances)
        scale = self.sizes.rsqrt()[:, None, None]
        shift = _random.normal(roots[..., :1].shape, roots, generator) * scale
        tilt = _random.normal(roots.shape, roots, generator) * scale
        turned = roots + roots @ tilt / 2**0.5
        return self._replace(
            means=self.means + (roots @ shift)[..., 0], covariances=turned @ turned.mT
        )


class Constant(NamedTuple):
    """The system `dx = (A x + offset) dt + B dw`, in standard units."""

    A: Tensor
    offset: Tensor
    B: Tensor

    def steps(self, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the transition's matrices, shifts and covariances over the durations `h`.

        A short series gives them over a fraction of `h`, and doubling does the rest.
        """
        h = h[:, None, None] / 2**_DOUBLINGS
        identity = eye(len(self.A), self.A)
        Ah = self.A * h
        noise = self.B @ self.B.mT * h
        mean = identity + Ah @ (identity + Ah @ (identity + Ah / 4) / 3) / 2
        matrix = identity + Ah @ mean
        shift = mean @ self.offset[:, None] * h
        covariance = mean @ noise @ mean.mT + Ah @ noise @ Ah.mT / 12
        for _ in range(_DOUBLINGS):
            squared = matrix @ matrix
            shift = matrix @ shift + shift
            covariance = matrix @ covariance @ matrix.mT + covariance
            matrix = squared
        return matrix, shift, covariance


def _deviance(seen: Moments, means: Tensor, covariances: Tensor, first: int) -> Tensor:
    """Return the deviance of the snapshots from `first` on.

    That is twice their negative log-likelihood, less the same under their own moments.
    """
    root = torch.linalg.cholesky_ex(covariances).L
    own = torch.linalg.cholesky(seen.covariances[first:])
    ratio = torch.linalg.solve_triangular(
        root, torch.cat([own, seen.means[first:, :, None] - means], -1), upper=False
    )
    volume = ratio.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)
    return seen.sizes[first:] @ (ratio.square().sum((-2, -1)) - own.shape[-1] - 2 * volume)


def _solve(
    seen: Moments,
    start: Constant,
    whole: bool,
    effort: float,
    prior: float,
    centre: Tensor | float = 0.0,
) -> tuple[Constant, float]:
    dim = len(start.A)
    count = len(seen.times)
    gaps, which = seen.times.diff().round(decimals=6).unique(return_inverse=True)
    root = torch.linalg.cholesky(seen.covariances[0])
    free = [
        part.clone(memory_format=torch.contiguous_format).requires_grad_()
        for part in (*start, 0 * root[:, :1], 0 * root)
    ]
    tiny = 1e-7 * eye(dim, root)

    def deviance() -> Tensor:
        matrix, shift, noise = (part[which] for part in Constant(*free[:3]).steps(gaps))
        if not whole:
            carried = matrix @ seen.covariances[:-1] @ matrix.mT + noise + tiny
            return _deviance(seen, matrix @ seen.means[:-1, :, None] + shift, carried, 1)
        first = root + root @ free[4]
        means = [seen.means[0, :, None] + root @ free[3]]
        covariances = [first @ first.mT]
        for j in range(count - 1):
            means.append(matrix[j] @ means[-1] + shift[j])
            covariances.append(matrix[j] @ covariances[-1] @ matrix[j].mT + noise[j] + tiny)
        return _deviance(seen, torch.stack(means), torch.stack(covariances), 0)

    iterations = int(effort * max(60, min(300, _BUDGET / (dim**3 * (70 * len(gaps) + 25 * count)))))
    minimise(free, lambda: 1 + deviance() + (free[0] - centre).square().sum() / prior, iterations)
    with torch.no_grad():
        return Constant(*(part.detach() for part in free[:3])), float(deviance())


class ConstantDriftFit(NamedTuple):
    """A fitted constant system, and how well it fits.

    `misfit` is the deviance per degree of freedom, about 1 for a true model. `whole` says whether
    all the snapshots were predicted from one first law, and `prior` is the variance that the fit
    allowed an entry of `A`.
    """

    system: Constant
    misfit: float
    whole: bool
    prior: float


def fit(seen: Moments, effort: float = 1.0) -> ConstantDriftFit:
    dim = seen.means.shape[1]
    spread = seen.covariances.diagonal(dim1=-2, dim2=-1).mean(0).sqrt()
    start = Constant(
        spread.new_zeros(dim, dim),
        (seen.means[-1] - seen.means[0]) / seen.times.diff().sum(),
        spread.diag() / 3,
    )
    # At first the prior allows rates of about two in a gap, and then entries about as large as
    # those found.
    prior = 4 / dim
    stepwise, deviance = _solve(seen, start, False, effort, prior)
    freedom = (len(seen.times) - 1) * dim * (dim + 3) / 2
    # A step's prediction has sampling error too, which doubles its deviance.
    if deviance < 8 * freedom:
        narrower = min(prior, float(stepwise.A.square().mean()) + 1e-6)
        whole, remaining = _solve(seen, stepwise, True, effort, narrower)
        if remaining < 3 * freedom:
            return ConstantDriftFit(whole, remaining / freedom, True, narrower)
    return ConstantDriftFit(stepwise, deviance / freedom / 2, False, prior)


def uncertainty(seen: Moments, found: ConstantDriftFit, generator: Generator | None) -> float:
    """Return the share by which `A` changes when it is fitted again.

    Each refit is to another sample, and has its prior centred elsewhere.
    """
    A, offset, B = found.system
    size = max(float(A.norm()), 0.05 * len(A) ** 0.5)
    changes = []
    for _ in range(3 if len(A) <= _FEW else 1):
        away = _random.normal(A.shape, A, generator)
        # Turning a cloud within its own covariance is what snapshots see least.
        if len(A) > 1:
            away = away - away.mT
        away = torch.linalg.solve(seen.covariances.mean(0), away.mT).mT
        away = away * (0.7 * size / away.norm())
        start = Constant(A + away, offset - away @ seen.means.mean(0), B)
        again = _solve(seen.redrawn(generator), start, found.whole, 0.5, found.prior, A + away)[0]
        changes.append((again.A - A).square().sum())
    return float(torch.stack(changes).mean().sqrt()) / size
