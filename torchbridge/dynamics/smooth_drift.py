"""A smooth drift that does not depend on time: a linear map plus Gaussian kernels.

Each round regresses the displacements of the present paths on the integrals of those functions
along them, and then shoots again. The kernels' width and the ridge are averaged over, by how well
each predicts a gap left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.dynamics import shooting
from torchbridge.dynamics.series import Series
from torchbridge.dynamics.shooting import Leg

# Kernel widths, in overall spreads for each of two features.
_WIDTHS = (0.7, 1.4, 2.8, 5.6)
_RIDGES = tuple(10.0**power for power in range(-8, 1))
_ANCHORS = 64
# Rounds go on until the misses of the last three lie within this factor.
_LEAST_ROUNDS = 4
_MOST_ROUNDS = 12
_LEVEL = 1.15
_MOST_FOLDS = 10


class SmoothDrift(NamedTuple):
    """A drift that is a linear map plus a weighted sum of Gaussian kernels.

    `linear` is `(d + 1, d)` with the constant last, and `weights` is `(d, widths * anchors)`.
    """

    exponents: Tensor
    linear: Tensor
    weights: Tensor

    def velocity(self, t: float, x: Tensor) -> Tensor:
        linear = torch.addmm(self.linear[-1], x, self.linear[:-1])
        return linear.add_((self.weights @ _kernels(x, self.exponents)).mT)


class SmoothDriftFit(NamedTuple):
    """A fitted smooth drift, with its paths between the snapshots.

    `left_out` is the error of the displacements over a gap left out, as a share of those
    displacements.
    """

    drift: shooting.Drift
    legs: list[Leg]
    left_out: float


def _exponents(anchors: Tensor, widths: Tensor) -> Tensor:
    """Return each kernel's logarithm to base 2, as coefficients of `x`, `|x|^2` and 1.

    The shape is `(widths * anchors, d + 2)`.
    """
    squares = anchors.square().sum(1, keepdim=True)
    closeness = torch.cat([anchors, torch.full_like(squares, -0.5), -squares / 2], 1)
    return (closeness * (math.log2(math.e) / widths[:, None, None] ** 2)).flatten(0, 1)


def _kernels(x: Tensor, exponents: Tensor) -> Tensor:
    """Return the kernels' values `(widths * anchors, N)` at the points `(N, d)`."""
    terms = torch.cat([x, (x * x).sum(1, keepdim=True), x.new_ones(len(x), 1)], 1)
    return (exponents @ terms.mT).clamp_min_(-400).exp2_()


def fit(series: Series, generator: Generator | None, rough: bool = False) -> SmoothDriftFit:
    """Fit a smooth drift to the snapshots.

    A `rough` fit tries half the ridges, stops as soon as the misses level off, and averages no
    rounds.
    """
    legs = list(shooting.first_legs(series))
    visited = torch.cat([leg.paths.flatten(0, 1) for leg in legs])
    order = _random.permutation(len(visited), visited.device, generator)
    anchors = _spread_out(visited[order[:1500]])
    exponents = _exponents(anchors, visited.new_tensor(_WIDTHS) * (series.dim / 2) ** 0.5)
    # In this basis a ridge is the kernel's own norm.
    values, vectors = torch.linalg.eigh(
        _kernels(anchors, exponents).unflatten(0, (len(_WIDTHS), -1))
    )
    bases = vectors * (values.clamp_min(0) / (values.square() + 1e-20)).sqrt()[:, None]
    ridges = visited.new_tensor(_RIDGES[:: 2 if rough else 1])
    drift, left_out = _regress(legs, exponents, bases, ridges)
    misses: list[float] = []
    least = 3 if rough else _LEAST_ROUNDS
    while len(misses) < _MOST_ROUNDS:
        unsettled = len(misses) < least or max(misses[-3:]) > _LEVEL * min(misses[-3:])
        if not unsettled:
            break
        legs = list(shooting.legs(drift.velocity, series))
        drift, left_out = _regress(legs, exponents, bases, ridges)
        misses.append(float(torch.cat([leg.misses for leg in legs]).norm()))
    if rough:
        return SmoothDriftFit(drift.velocity, legs, left_out)
    # The matching is discrete, so the rounds never settle. The last ones are averaged.
    for share in (1 / 2, 1 / 3, 1 / 4):
        legs = list(shooting.legs(drift.velocity, series))
        latest, left_out = _regress(legs, exponents, bases, ridges)
        drift = drift._replace(
            linear=drift.linear.lerp(latest.linear, share),
            weights=drift.weights.lerp(latest.weights, share),
        )
    return SmoothDriftFit(drift.velocity, list(shooting.legs(drift.velocity, series)), left_out)


def _spread_out(points: Tensor) -> Tensor:
    """Choose anchors, each the farthest of a few candidates from those before it."""
    chosen = [0]
    nearest = (points - points[0]).square().sum(1)
    for rows in torch.arange(1, len(points)).tensor_split(min(_ANCHORS, len(points)) - 1):
        chosen.append(int(rows[nearest[rows].argmax()]))
        nearest = torch.minimum(nearest, (points - points[chosen[-1]]).square().sum(1))
    return points[chosen]


def _regress(
    legs: list[Leg], exponents: Tensor, bases: Tensor, ridges: Tensor
) -> tuple[SmoothDrift, float]:
    dim = legs[0].paths.shape[-1]
    folds = min(len(legs), _MOST_FOLDS)
    widths, anchors, _ = bases.shape
    size = dim + 1 + anchors
    grams = bases.new_zeros(folds, widths, size, size)
    crosses = bases.new_zeros(folds, widths, size, dim)
    squares = bases.new_zeros(folds)
    for j, leg in enumerate(legs):
        span = leg.times[-1] - leg.times[0]
        weights = leg.weights / span
        velocities = (leg.paths[-1] - leg.paths[0]) / span
        plain = torch.nn.functional.pad(torch.tensordot(weights, leg.paths, 1), (0, 1), value=1.0)
        # One time after another, so that the kernels stay in the cache.
        bumps = bases.new_zeros(len(exponents), len(velocities))
        for weight, x in zip(weights.tolist(), leg.paths):
            bumps.add_(_kernels(x, exponents), alpha=weight)
        rows = torch.cat(
            [plain.expand(widths, -1, -1), bumps.unflatten(0, (widths, -1)).mT @ bases], -1
        )
        grams[j % folds] += rows.mT @ rows / len(velocities)
        crosses[j % folds] += rows.mT @ velocities / len(velocities)
        squares[j % folds] += velocities.square().sum(1).mean()

    # The linear part is penalised less, and the constant hardly at all.
    penalty = torch.cat(
        [bases.new_full((dim,), 0.01), bases.new_full((1,), 1e-6), bases.new_ones(anchors)]
    )
    penalty = torch.diag_embed(ridges[:, None, None] * penalty + 1e-10) * len(legs)

    def solved(gram: Tensor, cross: Tensor) -> Tensor:
        return torch.cholesky_solve(cross, torch.linalg.cholesky(gram + penalty))

    errors = bases.new_ones(folds, len(ridges), widths)
    if folds > 1:
        for k in range(folds):
            rest = solved(grams.sum(0) - grams[k], crosses.sum(0) - crosses[k])
            fitted = torch.einsum("wij,rwjd->rwid", grams[k], rest)
            errors[k] = squares[k] + (rest * (fitted - 2 * crosses[k])).sum((-2, -1))
    error = errors.sum(0).clamp_min(1e-12)
    # Each gap counts as one noisy observation for each of a few directions.
    shares = (-folds * min(dim, 4) / 2 * error.log()).flatten().softmax(0).view_as(error)
    mixed = (shares[..., None, None] * solved(grams.sum(0), crosses.sum(0))).sum(0)
    heights = (bases @ mixed[:, dim + 1 :]).flatten(0, 1).mT.contiguous()
    drift = SmoothDrift(exponents, mixed[:, : dim + 1].sum(0), heights)
    if folds <= 1:
        return drift, 1.0
    left_out = ((shares * error).sum() / squares.sum().clamp_min(1e-12)).sqrt()
    return drift, float(left_out)
