"""The law of a Schrödinger bridge through Gaussians, in closed form."""

import math
import warnings
from collections.abc import Sequence
from functools import partial

import torch
from torch import Generator, Tensor

from torchbridge import _limits, _random
from torchbridge.bridges.moments import KnotChain
from torchbridge.bridges.paths import interval_of
from torchbridge.coupling import gaussian_plan
from torchbridge.coupling.positions import PositionLaw
from torchbridge.data.clouds import moments
from torchbridge.errors import ConvergenceWarning
from torchbridge.linalg.blocks import apply, dense, join, total
from torchbridge.linalg.factors import log_det, psd_factor, solve, tria
from torchbridge.linalg.pinning import Pinned
from torchbridge.solvers import lifting
from torchbridge.solvers.laws.densities import Density, gaussians
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.systems.slots import Memo

# The points that stand for a snapshot's Gaussian.
_STAND_INS = 400


class GaussianLaw(Law):
    """A Gaussian law, which holds only the full state's moments at the snapshots.

    It is differentiable in those moments and in the system.
    """

    def __init__(
        self, timeline: Timeline, means: Sequence[Tensor], covariances: Sequence[Tensor]
    ) -> None:
        super().__init__(timeline)
        self.means = Tensors(means)
        self.covariances = Tensors(covariances)
        self._memo: Memo[KnotChain] = Memo()

    @classmethod
    def through(
        cls, timeline: Timeline, points: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> "GaussianLaw":
        """Solve for the law through each snapshot's mean and unbiased covariance."""
        system, times, dim, noise = timeline
        _limits.check_values(
            40 * len(times) * system.state_dim**2,
            "The covariances",
            "Use an embedding, or sinkhorn.",
        )
        means, covariances = map(torch.stack, zip(*map(moments, points, weights)))
        report: Report = {"converged": True}
        if noise:
            lifting.observed_components(system, dim)
            means, covariances = gaussian_plan.moments_from_noise(system, means[1], covariances[1])
        elif timeline.hides_states:
            with torch.no_grad():
                positions = PositionLaw(system, timeline.knots, dim)
            roots = list(psd_factor(covariances, "A snapshot's covariance"))
            means, covariances, change, sweeps = gaussian_plan.lift_moments(positions, means, roots)
            report = {
                "converged": change <= gaussian_plan.TOLERANCE,
                "sweeps": sweeps,
                "last_change": change,
            }
            if not report["converged"]:
                warnings.warn(
                    f"The joint coupling did not converge: sweep {sweeps} still moved it by"
                    f" {change:.1e}. Raise the noise level sigma.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
        law = cls(timeline, list(means), list(covariances))
        law.report = report
        return law

    def control_slope(self, j: int, t: Tensor) -> Tensor:
        """Return the derivative `(*times, m, n)` of the control in the state.

        The times must be strictly inside interval `j`.
        """
        t0, t1 = self.timeline.knots[j : j + 2]
        state, control = (
            self.moments(j, law)[1] for law in self.timeline.kernel.targets(t0, t, t1)
        )
        root = tria(state)
        cross = control @ solve(root, state).mT
        return torch.linalg.solve_triangular(root, cross, upper=False, left=False)[..., 0, :, :]

    def chain(self) -> KnotChain:
        covariances = list(self.covariances)

        def build() -> KnotChain:
            kernel = self.timeline.kernel
            knots = self.timeline.knots
            roots = [psd_factor(covariance, "A covariance") for covariance in covariances]
            whitened = kernel.whitened(knots[:-1], knots[1:])
            matrices = [0 * roots[0]]
            factors = [roots[0]]
            starts = dense(whitened.start, kernel.copies).to(roots[0])
            ends = dense(whitened.end, kernel.copies).to(roots[0])
            for j, (start, end) in enumerate(zip(starts, ends)):
                regression, factor = gaussian_plan.couple(start @ roots[j], end, roots[j + 1])
                matrices.append(regression @ start)
                factors.append(factor)
            return KnotChain(
                matrices=torch.stack(matrices)[:, None],
                factors=torch.stack(factors)[:, None],
                marginals=torch.stack(roots)[:, None],
                widen=partial(_widen, kernel.copies, roots[0]),
            )

        tensors = self.timeline.system.flow_inputs()
        return build() if tensors is None else self._memo.get(tensors + covariances, build)

    def moments(self, j: Tensor | int, pinned: Pinned) -> tuple[Tensor, Tensor]:
        """Return the mean of `pinned` over the coupling, and its response to noise.

        The noise is three independent standard normal vectors.
        """
        chain = self.chain()
        means = torch.stack([mean.double() for mean in self.means])
        before, between = chain.responses(j, pinned.start, pinned.end)
        response = join([before @ chain.marginals[j], between, chain.widen(pinned.factor)])
        return pinned.mean(means[j], means[j + 1]), response

    def at(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `moments` of the state at these times."""
        knots = self.timeline.knots
        j = interval_of(knots, times)
        return self.moments(j, self.timeline.kernel.pin(knots[j], times, knots[j + 1]))

    def density(self, t: Tensor, width: int) -> Density:
        mean, response = self.at(t)
        return gaussians(mean[None], mean.new_zeros(1), response, width)

    def control_energy(self) -> Tensor:
        kernel = self.timeline.kernel
        knots = self.timeline.knots
        chain = self.chain()
        whitened = kernel.whitened(knots[:-1], knots[1:])
        energy = chain.factors.new_zeros(())
        if self.has_hard_pins:
            return energy + math.inf
        for j in range(len(knots) - 1):
            step = whitened.at(j)
            shift = None if step.shift is None else -step.shift
            mean, response = self.moments(j, Pinned(-step.start, step.end, shift, 0 * step.end))
            volume = log_det(chain.factors[j + 1, 0]) + total(step.log_det, kernel.copies)
            energy = energy + mean.square().sum() + response.square().sum() - len(mean) - 2 * volume
        return energy

    @property
    def follows_system(self) -> bool:
        return not self.timeline.hides_states

    @property
    def has_hard_pins(self) -> bool:
        return not self.chain().marginals[1:].any(-2).all()

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        mean = self.means[j].double()
        return mean + apply(
            self.chain().marginals[j], _random.normal((n, len(mean)), mean, generator)
        )

    def snapshot(self, j: int) -> tuple[Tensor, Tensor]:
        """Return points with exactly the snapshot's mean.

        If they outnumber the features, they have exactly its covariance too.
        """
        dim = self.timeline.dim
        mean = self.means[j][:dim].double()
        root = psd_factor(self.covariances[j][:dim, :dim].double(), "A covariance")
        normals = _random.normal((_STAND_INS, root.shape[1]), mean, _random.seeded(0))
        normals = normals - normals.mean(0)
        if dim < _STAND_INS:
            left, _, right = torch.linalg.svd(normals, full_matrices=False)
            normals = left @ right * (_STAND_INS - 1) ** 0.5
        return mean + normals @ root.mT, mean.new_ones(_STAND_INS)

    def _landing(self, j: int, x: Tensor) -> Tensor:
        deviation = x - self.means[j].double()
        return self.means[j + 1].double() + apply(self.chain().matrices[j + 1], deviation)

    def _given(self, j: int, state: Pinned, other: Pinned, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and covariance factor of `other`, given that `state` is `x`."""
        mean, response = self.moments(j, state)
        other_mean, other_response = self.moments(j, other)
        root = tria(response)
        unit = solve(root, response)
        overlap = other_response @ unit.mT
        regression = torch.linalg.solve_triangular(root, overlap, upper=False, left=False)
        return other_mean + apply(regression, x - mean), other_response - overlap @ unit

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        if t == t0:
            mean = self._landing(j, x)
            factor = self.chain().factors[j + 1]
        else:
            mean, factor = self._given(j, kernel.pin(t0, t, t1), kernel.pin(t0, t1, t1), x)
        return mean + apply(factor, _random.normal((len(x), factor.shape[-1]), x, generator))

    def depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        mean, response = self.moments(j, kernel.pin(t0, t, t1))
        start, theirs = self.moments(j, kernel.pin(t0, t0, t1))
        # The state's own covariance is singular at a snapshot that is.
        units = response[0].norm(dim=-1, keepdim=True).clamp_min(1e-150)
        regression = theirs @ torch.linalg.pinv(response / units, rtol=1e-10) / units.mT
        factor = theirs - regression @ response
        expected = start + apply(regression, x - mean)
        return expected + apply(factor, _random.normal((len(x), factor.shape[-1]), x, generator))

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        # At a singular snapshot the regression on the state is undefined, but the coupling's own
        # rule is not.
        inside = torch.where(t > t0, t, (t0 + t1) / 2)
        control = self._given(j, *kernel.targets(t0, inside, t1), x)[0]
        if (t > t0).all():
            return control
        at_snapshot = kernel.feedback(t0, t1).control(x, self._landing(j, x))
        return torch.where((t > t0)[..., None], control, at_snapshot)


def _widen(copies: int, like: Tensor, blocks: Tensor) -> Tensor:
    return dense(blocks, copies)[..., None, :, :].to(like)
