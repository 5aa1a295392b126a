"""A Gaussian that keeps block structure and may be singular, as a bridge is at its pins."""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor
from torch.distributions import (
    Distribution,
    MultivariateNormal,
    constraints,
    kl_divergence,
    register_kl,
)

from torchbridge import _checks, _random
from torchbridge._checks import Time
from torchbridge.bridges.modes import state_matrix
from torchbridge.bridges.variances import state_variances
from torchbridge.linalg.blocks import apply, eye, flat, total
from torchbridge.linalg.factors import is_singular, log_det, solve, tria
from torchbridge.systems.frames import PLAIN, Frame


class Gaussian(Distribution):
    """The law `N(mean, F F')`, with the covariance factor `F = basis @ root`.

    `root` holds lower triangular blocks. Results are in `dtype`. With a `frame`, `F` is the factor
    of the modes at the `time`; the mean is still that of the states.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True
    _frame = PLAIN
    _time: Time = 0.0

    def __init__(
        self,
        mean: Tensor,
        root: Tensor,
        basis: Tensor | None,
        dtype: torch.dtype,
        frame: Frame = PLAIN,
        time: Time = 0.0,
    ) -> None:
        super().__init__(mean.shape[:-1], mean.shape[-1:], validate_args=False)
        self._mean = mean
        self._root = root.to(mean)
        self._basis = basis
        self._dtype = dtype
        self._frame = frame
        self._time = time
        self._factor = self._root if basis is None else tria(basis.to(mean) @ self._root)
        self._copies = mean.shape[-1] // root.shape[-1]

    @property
    def mean(self) -> Tensor:
        return self._mean.to(self._dtype)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        variance = flat(self._factor.square().sum(-1, keepdim=True), self._copies)
        return state_variances(self._frame, variance).to(self._dtype).expand_as(self._mean)

    @property
    def covariance_matrix(self) -> Tensor:
        covariance = self._matrix(self._factor @ self._factor.mT).to(self._dtype)
        return covariance.expand(*self.batch_shape, *covariance.shape[-2:])

    def _matrix(self, blocks: Tensor) -> Tensor:
        return state_matrix(self._frame, blocks, self._copies, self._time, self._time)

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Gaussian":
        mean = self._mean.expand(*batch_shape, -1)
        return Gaussian(mean, self._root, self._basis, self._dtype, self._frame, self._time)

    def rsample(
        self, sample_shape: Sequence[int] = (), *, generator: Generator | None = None
    ) -> Tensor:
        mean = self.mean
        noise = _random.normal((*sample_shape, *mean.shape), mean, generator)
        return mean + self._frame.from_modes(apply(self._factor, noise), self._time)

    def sample(
        self, sample_shape: Sequence[int] = (), *, generator: Generator | None = None
    ) -> Tensor:
        return self.rsample(sample_shape, generator=generator).detach()

    def _check_density(self) -> None:
        if is_singular(self._root).any():
            raise ValueError(
                "The law has no density at a time where the state is pinned; ask just beside it."
            )

    def _whitener(self) -> Tensor:
        self._check_density()
        if self._basis is None:
            rotation = eye(self._root.shape[-1], self._root)
        else:
            rotation = self._basis.mT.to(self._root)
        return solve(self._root, rotation)

    def _offset(self, value: Tensor) -> Tensor:
        value = _checks.states(value, "x", self.event_shape[0])
        _checks.batch_shape(x=value.shape[:-1], marginal=self.batch_shape)
        return self._frame.to_modes(value.double() - self._mean, self._time)

    def _log_volume(self) -> Tensor:
        constant = self.event_shape[0] * math.log(2 * math.pi) / 2
        return total(log_det(self._root), self._copies) + constant

    def log_prob(self, value: Tensor) -> Tensor:
        residual = apply(self._whitener(), self._offset(value))
        return (-residual.square().sum(-1) / 2 - self._log_volume()).to(self._dtype)

    def score(self, value: Tensor) -> Tensor:
        """Return the gradient of `log_prob`."""
        whitener = self._whitener()
        score = -apply(whitener.mT, apply(whitener, self._offset(value)))
        return self._frame.from_modes(score, self._time).to(self._dtype)

    def as_dense(self) -> MultivariateNormal:
        """Return the same law in float64, without its block structure."""
        self._check_density()
        factor = self._matrix(tria(self._factor))
        lower = factor if self._frame.is_plain else tria(factor)
        return MultivariateNormal(self._mean, scale_tril=lower)

    def entropy(self) -> Tensor:
        entropy = self._log_volume() + self.event_shape[0] / 2
        return entropy.to(self._dtype).expand(self.batch_shape)


def _as_dense(law: Gaussian | MultivariateNormal) -> MultivariateNormal:
    if isinstance(law, MultivariateNormal):
        return MultivariateNormal(law.loc.double(), scale_tril=law.scale_tril.double())
    return law.as_dense()


@register_kl(Gaussian, Gaussian)
@register_kl(Gaussian, MultivariateNormal)
@register_kl(MultivariateNormal, Gaussian)
def _divergence(p: Gaussian | MultivariateNormal, q: Gaussian | MultivariateNormal) -> Tensor:
    return kl_divergence(_as_dense(p), _as_dense(q)).to(p.mean.dtype)
