"""The Schrödinger bridge between Gaussians, in closed form."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbridge import _checks
from torchbridge._checks import Time
from torchbridge.bridges.block_gaussian import Gaussian
from torchbridge.bridges.moments import two_time_covariance
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.linalg.factors import psd_factor, tria
from torchbridge.solvers.fit import Fit, Outline
from torchbridge.solvers.laws.gaussian import GaussianLaw
from torchbridge.solvers.laws.law import Law
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.model import Model
from torchbridge.systems.linear import LinearSystem, check_system


class GaussianBridge(Model):
    """The exact Schrödinger bridge of any system through Gaussians, which may be singular.

    Fit it to the means and covariances of snapshots, or build it with `from_moments`. Its `mean`,
    `covariance` and `marginal` describe the full state.

    Examples:
        >>> import torch, torchbridge as tb
        >>> exact = tb.GaussianBridge.from_moments(tb.Brownian(1), [0.0], [[1.0]], [2.0], [[1.0]])
        >>> exact.covariance(0.0, 1.0)
        tensor([[0.6180]], dtype=torch.float64)
    """

    _method = "gaussian"
    _law_type = GaussianLaw

    def __init__(self, system: LinearSystem) -> None:
        super().__init__(check_system(system))

    @classmethod
    def from_moments(
        cls,
        system: LinearSystem,
        mean0: Any,
        cov0: Any,
        mean1: Any,
        cov1: Any,
        t0: float = 0.0,
        t1: float = 1.0,
    ) -> "GaussianBridge":
        """Build the bridge from `N(mean0, cov0)` to `N(mean1, cov1)`.

        It is differentiable in those moments and in the system.
        """
        model = cls(system)
        n = system.state_dim
        means = [_checks.finite(mean, name) for mean, name in ((mean0, "mean0"), (mean1, "mean1"))]
        covariances = [_checks.finite(cov, name) for cov, name in ((cov0, "cov0"), (cov1, "cov1"))]
        for j, (mean, covariance) in enumerate(zip(means, covariances)):
            if mean.shape != (n,) or covariance.shape != (n, n):
                raise ValueError(
                    f"mean{j} and cov{j} must have shapes ({n},) and ({n}, {n}) to match the"
                    f" system, but they have {tuple(mean.shape)} and {tuple(covariance.shape)}."
                )
            psd_factor(covariance.detach(), f"cov{j}")
        single = means[0].dtype == means[1].dtype == torch.float32
        dtype = torch.float32 if single else torch.float64
        model.fitted = _through(system, _checks.interval(t0, t1), means, covariances, dtype)
        return model

    def through_moments(self, times: Sequence[float], means: Tensor, covariances: Tensor) -> Self:
        """Pass through checked moments `(K, n)` and `(K, n, n)` of the full state."""
        self.fitted = _through(self.system, times, list(means), list(covariances), torch.float64)
        return self

    def _solve(
        self, timeline: Timeline, data: Snapshots, generator: Generator | None, progress: bool
    ) -> Law:
        return GaussianLaw.through(timeline, data.points, data.weights)

    def _law(self) -> tuple[GaussianLaw, torch.dtype]:
        fit = self._fit()
        return fit.law_of(GaussianLaw), fit.outline.dtype

    def control_slope(self, j: int, t: Tensor) -> Tensor:
        """Return the derivative `(*times, m, n)` of the control in the state.

        The times must be strictly inside interval `j`.
        """
        return self._law()[0].control_slope(j, t)

    def mean(self, t: Time) -> Tensor:
        """Return the mean of the state, `(*times, n)`."""
        law, dtype = self._law()
        return law.at(_checks.within(t, self._knots(), "the snapshots"))[0].to(dtype)

    def covariance(self, t: Time, s: Time | None = None) -> Tensor:
        """Return `Cov(x(t), x(s))`, `(*times, n, n)`, for times in either order."""
        law, dtype = self._law()
        knots = self._knots()
        first = _checks.within(t, knots, "the snapshots")
        second = first if s is None else _checks.within(s, knots, "the snapshots")
        _checks.batch_shape(t=first.shape, s=second.shape)
        covariance = two_time_covariance(self._kernel(), knots, law.chain(), first, second)
        return covariance[..., 0, :, :].to(dtype)

    def marginal(self, t: Time) -> Gaussian:
        """Return the law of the state, as a `torch.distributions.Distribution`."""
        law, dtype = self._law()
        mean, response = law.at(_checks.within(t, self._knots(), "the snapshots"))
        return Gaussian(mean, tria(response), None, dtype)

    def control_energy(self) -> Tensor:
        r"""Return the expected $\int |u|^2 dt$, which is twice the divergence from the reference.

        It is infinite if a target is singular.
        """
        law, dtype = self._law()
        return law.control_energy().to(dtype)


def _through(
    system: LinearSystem,
    times: Sequence[float],
    means: list[Tensor],
    covariances: list[Tensor],
    dtype: torch.dtype,
) -> Fit:
    with torch.no_grad():
        system.current_flow().check_controllable(times[0], times[-1])
    schema = Schema(tuple(f"x{i + 1}" for i in range(system.state_dim)))
    # What is being learned is followed. Anything else is copied, so that the caller may go on using
    # it.
    means = [x if x.requires_grad else x.clone() for x in means]
    covariances = [x if x.requires_grad else x.clone() for x in covariances]
    law = GaussianLaw(Timeline(system, tuple(times), system.state_dim), means, covariances)
    return Fit(Outline(tuple(times), schema, dtype, {}), [law], None, {})
