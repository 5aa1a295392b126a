"""The Schrödinger bridge between Gaussians, in closed form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits
from torchbridge._checks import Time
from torchbridge.bridges.block_gaussian import Gaussian
from torchbridge.bridges.moments import two_time_covariance
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.linalg.blocks import dense
from torchbridge.linalg.factors import tria
from torchbridge.solvers.fit import Fit, Outline
from torchbridge.solvers.laws import gaussian_moments
from torchbridge.solvers.laws.gaussian import FramedLaw, GaussianLaw
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.model import Model
from torchbridge.solvers.saving import law_arguments
from torchbridge.storage.descriptions import Record
from torchbridge.storage.settings import Settings
from torchbridge.systems.frames import frame_of
from torchbridge.systems.in_basis import in_modes
from torchbridge.systems.linear import LinearSystem, check_system


@dataclass(frozen=True)
class GaussianSettings(Settings):
    """Holds the form of the covariances."""

    covariance: str = "full"

    @property
    def diagonal(self) -> bool:
        return self.covariance == "diagonal"


class GaussianBridge(Model):
    """The exact Schrödinger bridge of any system through Gaussians, which may be singular.

    Fit it to the means and covariances of snapshots, or build it with `from_moments`. Its `mean`,
    `covariance` and `marginal` describe the full state.

    Args:
        system: The reference process.
        covariance: `"diagonal"` takes the system's copies, or the modes of its basis, to be
            independent, and so serves whole images. Each keeps the covariance of its own
            components, such as a position and its velocity. Under a velocity of `Heat`, the modes
            `k` and `-k` share their variance.

    Examples:
        >>> import torch, torchbridge as tb
        >>> exact = tb.GaussianBridge.from_moments(tb.Brownian(1), [0.0], [[1.0]], [2.0], [[1.0]])
        >>> exact.covariance(0.0, 1.0)
        tensor([[0.6180]], dtype=torch.float64)
    """

    _method = "gaussian"
    settings: GaussianSettings

    def __init__(self, system: LinearSystem, *, covariance: str = "full") -> None:
        form = _checks.choice(covariance, "covariance", ("full", "diagonal"))
        super().__init__(check_system(system), GaussianSettings(form))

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
        *,
        covariance: str = "full",
    ) -> "GaussianBridge":
        """Build the bridge from `N(mean0, cov0)` to `N(mean1, cov1)`.

        It is differentiable in those moments and in the system. The means are states. With
        `covariance="diagonal"`, give the variances of the copies or modes, in the shape of a state,
        or their blocks `(copies, k, k)`. A matrix `(n, n)` is refused if it couples them.
        """
        # A subclass's constructor may take the system alone.
        model = cls(system) if covariance == "full" else cls(system, covariance=covariance)
        times = _checks.interval(t0, t1)
        means = [_checks.finite(mean0, "mean0"), _checks.finite(mean1, "mean1")]
        covariances = [_checks.finite(cov0, "cov0"), _checks.finite(cov1, "cov1")]
        single = means[0].dtype == means[1].dtype == torch.float32
        dtype = torch.float32 if single else torch.float64
        return model._through(times, means, covariances, dtype)  # noqa: SLF001

    def through_moments(self, times: Sequence[float], means: Tensor, covariances: Tensor) -> Self:
        """Pass through moments of the full state, each as `from_moments` takes them."""
        return self._through(times, list(means), list(covariances), torch.float64)

    def _through(
        self,
        times: Sequence[float],
        means: list[Tensor],
        covariances: list[Tensor],
        dtype: torch.dtype,
    ) -> Self:
        means, covariances = gaussian_moments.given(
            self.system, times, means, covariances, self.settings.diagonal
        )
        modal, frame = in_modes(self.system)
        with torch.no_grad():
            modal.current_flow().check_controllable(times[0], times[-1])
        timeline = Timeline(modal, tuple(times), modal.state_dim)
        law = self._new_law(timeline, means, covariances, framed=not frame.is_plain)
        schema = Schema(tuple(f"x{i + 1}" for i in range(modal.state_dim)))
        self.fitted = Fit(Outline(tuple(times), schema, dtype, {}), [law], None, {})
        return self

    def _solve(
        self, timeline: Timeline, data: Snapshots, generator: Generator | None, progress: bool
    ) -> Law:
        frame = self._frame().detached()
        means, covariances = gaussian_moments.estimated(
            timeline, frame, data, self.settings.diagonal
        )
        means, covariances, report = gaussian_moments.lifted(timeline, means, covariances)
        kept = list(covariances if self.settings.diagonal else covariances[:, 0])
        law = self._new_law(timeline, list(means), kept, framed=frame.velocity is not None)
        law.report = report
        return law

    def _new_law(
        self,
        timeline: Timeline,
        means: list[Tensor],
        covariances: list[Tensor],
        framed: bool = False,
    ) -> GaussianLaw:
        if framed:
            return FramedLaw(timeline, means, covariances, partial(frame_of, self.system))
        return GaussianLaw(timeline, means, covariances)

    def _restore(self, description: Record, state: Mapping[str, Tensor]) -> None:
        # Older files name no form, and theirs is the default.
        theirs = GaussianSettings().record() | description["settings"]
        self.settings.check_same(theirs, ["covariance"])
        super()._restore(description, state)

    def _restored_law(
        self, code: int, timeline: Timeline, facts: Report, state: Mapping[str, Tensor]
    ) -> Law:
        return self._new_law(timeline, **law_arguments(timeline, facts, state))

    def _law(self) -> tuple[GaussianLaw, torch.dtype]:
        fit = self._fit()
        return fit.law_of(GaussianLaw), fit.outline.dtype

    def control_slope(self, j: int, t: Tensor) -> Tensor:
        """Return the derivative `(*times, m, n)` of the control in the state.

        The times must be strictly inside interval `j`.
        """
        self._check_matrices(torch.as_tensor(t).numel())
        return self._frame().matrix(self._law()[0].control_slope(j, t), t, t)

    def _check_matrices(self, count: int) -> None:
        if self.settings.diagonal:
            size = 4 * count * self.system.state_dim**2
            _limits.check_values(size, "The matrices", "Use marginal(t).variance, or samples.")

    def mean(self, t: Time) -> Tensor:
        """Return the mean of the state, `(*times, n)`."""
        law, dtype = self._law()
        times = _checks.within(t, self._knots(), "the snapshots")
        return self._frame().from_modes(law.at(times)[0], times).to(dtype)

    def covariance(self, t: Time, s: Time | None = None) -> Tensor:
        """Return `Cov(x(t), x(s))`, `(*times, n, n)`, for times in either order."""
        law, dtype = self._law()
        knots = self._knots()
        first = _checks.within(t, knots, "the snapshots")
        second = first if s is None else _checks.within(s, knots, "the snapshots")
        self._check_matrices(_checks.batch_shape(t=first.shape, s=second.shape).numel())
        blocks = two_time_covariance(law.timeline.kernel, knots, law.chain(), first, second)
        return self._frame().matrix(dense(blocks, law.copies), first, second).to(dtype)

    def marginal(self, t: Time) -> Gaussian:
        """Return the law of the state, as a `torch.distributions.Distribution`."""
        law, dtype = self._law()
        times = _checks.within(t, self._knots(), "the snapshots")
        frame = self._frame()
        mean, response = law.at(times)
        mean = frame.from_modes(mean, times)
        if law.copies > 1:
            return Gaussian(mean, tria(response), None, dtype, frame, times)
        response = frame.from_modes(response.mT, times[..., None, None]).mT
        return Gaussian(mean, tria(response), None, dtype)

    def control_energy(self) -> Tensor:
        r"""Return the expected $\int |u|^2 dt$, which is twice the divergence from the reference.

        It is infinite if a target is singular.
        """
        law, dtype = self._law()
        return law.control_energy().to(dtype)
