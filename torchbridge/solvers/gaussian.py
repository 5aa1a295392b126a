"""The Schrödinger bridge between Gaussians, in closed form."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchbridge import _checks, _limits, _random
from torchbridge._checks import Time
from torchbridge.bridges.block_gaussian import Gaussian
from torchbridge.bridges.moments import Chain, two_time_covariance
from torchbridge.bridges.paths import interval_of
from torchbridge.coupling import gaussian_plan
from torchbridge.coupling.positions import PositionLaw
from torchbridge.data.clouds import moments
from torchbridge.data.schema import Schema
from torchbridge.data.snapshots import Snapshots
from torchbridge.errors import ConvergenceWarning
from torchbridge.linalg.blocks import apply, dense, join, total
from torchbridge.linalg.factors import log_det, psd_factor, solve, tria
from torchbridge.linalg.pinning import Pinned
from torchbridge.solvers import lifting
from torchbridge.solvers.model import Model
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.slots import Memo


class GaussianBridge(Model):
    """The exact Schrödinger bridge of any system through Gaussians, which may be singular.

    Fit it to the means and covariances of snapshots, or build it with `from_moments`. Its `mean`, `covariance`
    and `marginal` describe the full state.

    Examples:
        >>> import torch, torchbridge as tb
        >>> exact = tb.GaussianBridge.from_moments(tb.Brownian(1), [0.0], [[1.0]], [2.0], [[1.0]])
        >>> exact.covariance(0.0, 1.0)
        tensor([[0.6180]], dtype=torch.float64)
    """

    _method = "gaussian"

    def __init__(self, system: LinearSystem) -> None:
        super().__init__()
        self._setup(system)
        self._memo: Memo[Chain] = Memo()

    @classmethod
    def from_moments(
        cls, system: LinearSystem, mean0: Any, cov0: Any, mean1: Any, cov1: Any, t0: float = 0.0, t1: float = 1.0
    ) -> "GaussianBridge":
        """The bridge from `N(mean0, cov0)` to `N(mean1, cov1)`, differentiable in them and in the system."""
        model = cls(system)
        n = system.state_dim
        means = [_checks.finite(mean, name) for mean, name in ((mean0, "mean0"), (mean1, "mean1"))]
        covariances = [_checks.finite(cov, name) for cov, name in ((cov0, "cov0"), (cov1, "cov1"))]
        for j, (mean, covariance) in enumerate(zip(means, covariances)):
            if mean.shape != (n,) or covariance.shape != (n, n):
                raise ValueError(
                    f"mean{j} and cov{j} must have shapes ({n},) and ({n}, {n}) to match the system, but they have"
                    f" {tuple(mean.shape)} and {tuple(covariance.shape)}."
                )
            psd_factor(covariance.detach(), f"cov{j}")
        dtype = torch.float32 if means[0].dtype == means[1].dtype == torch.float32 else torch.float64
        model._describe(_checks.interval(t0, t1), Schema(tuple(f"x{i + 1}" for i in range(n))), dtype)
        model._keep("mean", means)
        model._keep("covariance", covariances)
        return model

    def fit(self, data: Snapshots, *, generator: Generator | None = None, progress: bool = False) -> "GaussianBridge":
        """Pass through each snapshot's mean and unbiased covariance. Nothing here is random or slow."""
        self._drop_kept()
        data = self._adopt(data)
        if data.schema.groups:
            return self._fit_members(data, generator, progress)
        _limits.check_values(
            40 * len(data) * self.system.state_dim**2, "The covariances", "Use an embedding, or sinkhorn."
        )
        means, covariances = map(torch.stack, zip(*map(moments, data.points, data.weights)))
        self.report |= {"converged": True}
        if data.schema.noise:
            lifting.observed_components(self.system, data.dim)
            means, covariances = gaussian_plan.moments_from_noise(self.system, means[1], covariances[1])
        elif data.dim < self.system.state_dim:
            with torch.no_grad():
                law = PositionLaw(self.system, data.times, data.dim)
            roots = list(psd_factor(covariances, "A snapshot's covariance"))
            means, covariances, change, sweeps = gaussian_plan.lift_moments(law, means, roots)
            self.report |= {"converged": change <= gaussian_plan.TOLERANCE, "sweeps": sweeps, "last_change": change}
            if not self.report["converged"]:
                message = f"The joint coupling did not converge: sweep {sweeps} still moved it by {change:.1e}."
                warnings.warn(f"{message} Raise the noise level sigma.", ConvergenceWarning, stacklevel=2)
        self._keep("mean", list(means))
        self._keep("covariance", list(covariances))
        return self

    def through_moments(self, times: Sequence[float], means: Tensor, covariances: Tensor) -> "GaussianBridge":
        """Pass through checked moments `(K, n)` and `(K, n, n)` of the full state."""
        self._describe(times, Schema(tuple(f"x{i + 1}" for i in range(self.system.state_dim))), torch.float64)
        self._keep("mean", list(means))
        self._keep("covariance", list(covariances))
        return self

    def control_slope(self, j: int, t: Tensor) -> Tensor:
        """The derivative `(*times, m, n)` of the control in the state, at times strictly inside interval `j`."""
        t0, t1 = self._knots()[j : j + 2]
        state, control = (self._law(j, law)[1] for law in self._flow().targets(t0, t, t1))
        root = tria(state)
        return torch.linalg.solve_triangular(root, control @ solve(root, state).mT, upper=False, left=False)[
            ..., 0, :, :
        ]

    def _chain(self) -> Chain:
        covariances = [self.get_buffer(f"covariance_{j}") for j in range(len(self.times))]

        def build() -> Chain:
            flow, knots = self._flow(), self._knots()
            roots = [psd_factor(covariance, "A covariance") for covariance in covariances]
            whitened, matrices, factors = flow.whitened(knots[:-1], knots[1:]), [0 * roots[0]], [roots[0]]
            for j, (start, end) in enumerate(zip(*(dense(part, flow.copies).to(roots[0]) for part in whitened[:2]))):
                regression, factor = gaussian_plan.couple(start @ roots[j], end, roots[j + 1])
                matrices.append(regression @ start)
                factors.append(factor)
            return Chain(
                matrices=torch.stack(matrices)[:, None],
                factors=torch.stack(factors)[:, None],
                marginals=torch.stack(roots)[:, None],
                widen=partial(_widen, flow.copies, roots[0]),
            )

        tensors = self.system.flow_inputs()
        return build() if tensors is None else self._memo.get(tensors + covariances, build)

    def _law(self, j: Tensor | int, pinned: Pinned) -> tuple[Tensor, Tensor]:
        """The mean of `pinned` over the coupling, and its response to three independent standard normals."""
        chain, means = self._chain(), torch.stack([self._kept("mean", k) for k in range(len(self.times))])
        before, between = chain.responses(j, pinned.start, pinned.end)
        response = join([before @ chain.marginals[j], between, chain.widen(pinned.factor)])
        return pinned.mean(means[j], means[j + 1]), response

    def _at(self, t: Time) -> tuple[Tensor, Tensor]:
        knots = self._knots()
        times = _checks.within(t, knots, "the snapshots")
        j = interval_of(knots, times)
        return self._law(j, self._flow().pin(knots[j], times, knots[j + 1]))

    def mean(self, t: Time) -> Tensor:
        """The mean of the state, `(*times, n)`."""
        return self._at(t)[0].to(self._data_dtype)

    def covariance(self, t: Time, s: Time | None = None) -> Tensor:
        """`Cov(x(t), x(s))`, in either order, `(*times, n, n)`."""
        knots = self._knots()
        first = _checks.within(t, knots, "the snapshots")
        second = first if s is None else _checks.within(s, knots, "the snapshots")
        _checks.batch_shape(t=first.shape, s=second.shape)
        return two_time_covariance(self._flow(), knots, self._chain(), first, second)[..., 0, :, :].to(self._data_dtype)

    def marginal(self, t: Time) -> Gaussian:
        """The law of the state, as a `torch.distributions.Distribution`."""
        mean, response = self._at(t)
        return Gaussian(mean, tria(response), None, self._data_dtype)

    def control_energy(self) -> Tensor:
        r"""The expected $\int |u|^2 dt$: twice the divergence from the reference. Infinite if a target is singular."""
        flow, knots, chain = self._flow(), self._knots(), self._chain()
        whitened, energy = flow.whitened(knots[:-1], knots[1:]), chain.factors.new_zeros(())
        if self._lands_on_points:
            return (energy + math.inf).to(self._data_dtype)
        for j in range(len(knots) - 1):
            step = whitened.at(j)
            shift = None if step.shift is None else -step.shift
            mean, response = self._law(j, Pinned(-step.start, step.end, shift, 0 * step.end))
            volume = log_det(chain.factors[j + 1, 0]) + total(step.log_det, flow.copies)
            energy = energy + mean.square().sum() + response.square().sum() - len(mean) - 2 * volume
        return energy.to(self._data_dtype)

    @property
    def _lands_on_points(self) -> bool:
        return not self._chain().marginals[1:].any(-2).all()

    def _start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        mean = self._kept("mean", j)
        return mean + apply(self._chain().marginals[j], _random.normal((n, len(mean)), mean, generator))

    def _landing(self, j: int, x: Tensor) -> Tensor:
        return self._kept("mean", j + 1) + apply(self._chain().matrices[j + 1], x - self._kept("mean", j))

    def _given(self, j: int, state: Pinned, other: Pinned, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and factor of `other` given that `state` is `x`."""
        (mean, response), (other_mean, other_response) = self._law(j, state), self._law(j, other)
        root = tria(response)
        unit = solve(root, response)
        overlap = other_response @ unit.mT
        regression = torch.linalg.solve_triangular(root, overlap, upper=False, left=False)
        return other_mean + apply(regression, x - mean), other_response - overlap @ unit

    def _land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        flow, (t0, t1) = self._flow(), self._knots()[j : j + 2]
        if t == t0:
            mean, factor = self._landing(j, x), self._chain().factors[j + 1]
        else:
            mean, factor = self._given(j, flow.pin(t0, t, t1), flow.pin(t0, t1, t1), x)
        return mean + apply(factor, _random.normal((len(x), factor.shape[-1]), x, generator))

    def _depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        flow, (t0, t1) = self._flow(), self._knots()[j : j + 2]
        (mean, response), (start, theirs) = (self._law(j, flow.pin(t0, time, t1)) for time in (t, t0))
        # The state's own covariance is singular at a snapshot that is.
        units = response[0].norm(dim=-1, keepdim=True).clamp_min(1e-150)
        regression = theirs @ torch.linalg.pinv(response / units, rtol=1e-10) / units.mT
        factor = theirs - regression @ response
        return (
            start
            + apply(regression, x - mean)
            + apply(factor, _random.normal((len(x), factor.shape[-1]), x, generator))
        )

    def _control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        flow, (t0, t1) = self._flow(), self._knots()[j : j + 2]
        # At a singular snapshot the regression on the state is undefined, but the coupling's own rule is not.
        control = self._given(j, *flow.targets(t0, torch.where(t > t0, t, (t0 + t1) / 2), t1), x)[0]
        if (t > t0).all():
            return control
        return torch.where((t > t0)[..., None], control, flow.feedback(t0, t1).control(x, self._landing(j, x)))


def _widen(copies: int, like: Tensor, blocks: Tensor) -> Tensor:
    return dense(blocks, copies)[..., None, :, :].to(like)
