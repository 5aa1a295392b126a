"""The law of a Schrödinger bridge through Gaussians, in closed form."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Generator, Tensor

from torchbridge import _limits, _random
from torchbridge.bridges.moments import KnotChain
from torchbridge.bridges.paths import interval_of
from torchbridge.coupling import gaussian_plan
from torchbridge.linalg.blocks import apply, dense, join, total
from torchbridge.linalg.factors import log_det, psd_factor, solve, tria
from torchbridge.linalg.pinning import Pinned
from torchbridge.solvers.laws.densities import Density, gaussians
from torchbridge.solvers.laws.gaussian_moments import as_blocks, check_even
from torchbridge.solvers.laws.law import Law, Report
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.systems.frames import Frame
from torchbridge.systems.slots import Memo

# The points that stand for a snapshot's Gaussian.
_STAND_INS = 400


class GaussianLaw(Law):
    """A Gaussian law, which holds only the full state's moments at the snapshots.

    A covariance is a matrix `(n, n)`. If the system's copies are independent, it is their blocks
    `(c, k, k)` or their variances `(n,)`. The law is differentiable in the moments and the system.
    """

    def __init__(
        self, timeline: Timeline, means: Sequence[Tensor], covariances: Sequence[Tensor]
    ) -> None:
        super().__init__(timeline)
        self.means = Tensors(means)
        self.covariances = Tensors(covariances)
        self._memo: Memo[KnotChain] = Memo()

    @property
    def copies(self) -> int:
        """The number of blocks in a covariance."""
        return 1 if self.covariances[0].ndim == 2 else self.timeline.system.copies

    def _mean(self, j: int) -> Tensor:
        return self.means[j].double()

    def _root(self, j: int, width: int) -> Tensor:
        """Return the blocks of a covariance factor of the first `width` values at snapshot `j`."""
        size = width // self.copies
        blocks = as_blocks(self.covariances[j], self.copies)
        return psd_factor(blocks[:, :size, :size], "A covariance")

    def _root_inputs(self) -> list[Tensor]:
        return list(self.covariances)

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
        return dense(_divided(cross, root), self.copies)

    def chain(self) -> KnotChain:
        tensors = self.timeline.system.flow_inputs()
        if tensors is None:
            return self._coupled()
        return self._memo.get(tensors + self._root_inputs(), self._coupled)

    def _coupled(self) -> KnotChain:
        kernel = self.timeline.kernel
        knots = self.timeline.knots
        roots = [self._root(j, self.timeline.system.state_dim) for j in range(len(knots))]
        widen = partial(_widen, kernel.copies, roots[0])
        whitened = kernel.whitened(knots[:-1], knots[1:])
        matrices = [0 * roots[0]]
        factors = [roots[0]]
        for j, (start, end) in enumerate(zip(widen(whitened.start), widen(whitened.end))):
            regression, factor = gaussian_plan.couple(start @ roots[j], end, roots[j + 1])
            matrices.append(regression @ start)
            factors.append(factor)
        return KnotChain(torch.stack(matrices), torch.stack(factors), torch.stack(roots), widen)

    def moments(self, j: Tensor | int, pinned: Pinned) -> tuple[Tensor, Tensor]:
        """Return the mean of `pinned` over the coupling, and its response to noise.

        The noise is three independent standard normal vectors.
        """
        chain = self.chain()
        means = torch.stack([self._mean(k) for k in range(len(self.means))])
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
            volume = log_det(chain.factors[j + 1]).sum() + total(step.log_det, kernel.copies)
            energy = energy + mean.square().sum() + response.square().sum() - len(mean) - 2 * volume
        return energy

    @property
    def follows_system(self) -> bool:
        return not self.timeline.hides_states

    @property
    def has_hard_pins(self) -> bool:
        return not self.chain().marginals[1:].any(-2).all()

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        mean = self._mean(j)
        return mean + apply(
            self.chain().marginals[j], _random.normal((n, len(mean)), mean, generator)
        )

    def snapshot(self, j: int) -> tuple[Tensor, Tensor]:
        """Return points with exactly the snapshot's mean.

        If they outnumber the features, they have exactly its covariance too.
        """
        dim = self.timeline.dim
        _limits.check_values(3 * _STAND_INS * dim, "A snapshot's points", _limits.SMALLER)
        mean = self._mean(j)[:dim]
        normals = _random.normal((_STAND_INS, dim), mean, _random.seeded(0))
        normals = normals - normals.mean(0)
        if dim < _STAND_INS:
            left, _, right = torch.linalg.svd(normals, full_matrices=False)
            normals = left @ right * (_STAND_INS - 1) ** 0.5
        return mean + apply(self._root(j, dim), normals), mean.new_ones(_STAND_INS)

    def _landing(self, j: int, x: Tensor) -> Tensor:
        deviation = x - self._mean(j)
        return self._mean(j + 1) + apply(self.chain().matrices[j + 1], deviation)

    def _given(self, j: int, state: Pinned, other: Pinned, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and covariance factor of `other`, given that `state` is `x`."""
        mean, response = self.moments(j, state)
        other_mean, other_response = self.moments(j, other)
        root = tria(response)
        unit = solve(root, response)
        overlap = other_response @ unit.mT
        regression = _divided(overlap, root)
        return other_mean + apply(regression, x - mean), other_response - overlap @ unit

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        if t == t0:
            mean = self._landing(j, x)
            factor = self.chain().factors[j + 1]
        else:
            mean, factor = self._given(j, kernel.pin(t0, t, t1), kernel.pin(t0, t1, t1), x)
        return self._drawn(mean, factor, generator)

    def _drawn(self, means: Tensor, factor: Tensor, generator: Generator | None) -> Tensor:
        shape = (len(means), factor.shape[-1] * self.copies)
        return means + apply(factor, _random.normal(shape, means, generator))

    def depart(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        mean, response = self.moments(j, kernel.pin(t0, t, t1))
        start, theirs = self.moments(j, kernel.pin(t0, t0, t1))
        regression = _regression(theirs, response)
        expected = start + apply(regression, x - mean)
        return self._drawn(expected, theirs - regression @ response, generator)

    def completed(self, x: Tensor, t: Tensor, generator: Generator | None) -> Tensor:
        """Independent copies draw their hidden components from the exact conditional law."""
        dim = x.shape[-1]
        from_prior = self.starts_freely and t == self.timeline.times[0]
        if self.copies == 1 or dim == self.timeline.system.state_dim or from_prior:
            return super().completed(x, t, generator)
        mean, response = self.at(t)
        seen, hidden = response.tensor_split([dim // self.copies], -2)
        regression = _regression(hidden, seen)
        expected = mean[dim:] + apply(regression, x - mean[:dim])
        return torch.cat([x, self._drawn(expected, hidden - regression @ seen, generator)], -1)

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


class FramedLaw(GaussianLaw):
    """A Gaussian law of modes that holds its means and matrices as those of the states.

    They are converted when they are used, so the law follows learned moments and a learned
    velocity. Blocks and variances are those of the modes already.
    """

    def __init__(
        self,
        timeline: Timeline,
        means: Sequence[Tensor],
        covariances: Sequence[Tensor],
        frame: Callable[[], Frame],
    ) -> None:
        super().__init__(timeline, means, covariances)
        self._frame = frame

    def facts(self) -> Report:
        return {"framed": True}

    def _mean(self, j: int) -> Tensor:
        return self._frame().to_modes(super()._mean(j), self.timeline.times[j])

    def _root(self, j: int, width: int) -> Tensor:
        root = super()._root(j, width)
        if self.covariances[j].ndim == 2:
            return self._frame().to_modes(root.mT, self.timeline.times[j]).mT
        check_even(self.covariances[j], self._frame(), "A covariance")
        return root

    def _root_inputs(self) -> list[Tensor]:
        velocity = self._frame().velocity
        return super()._root_inputs() + ([] if velocity is None else [velocity])


def _widen(copies: int, root: Tensor, blocks: Tensor) -> Tensor:
    return gaussian_plan.widened(blocks, copies, len(root)).to(root)


def _divided(M: Tensor, root: Tensor) -> Tensor:
    """Return `M` times the inverse of a lower triangular `root`."""
    if root.shape[-1] == 1:
        return M / root
    return torch.linalg.solve_triangular(root, M, upper=False, left=False)


def _regression(wanted: Tensor, known: Tensor) -> Tensor:
    """Regress one response to noise on another, whose covariance may be singular."""
    lengths = known.norm(dim=-1, keepdim=True)
    units = lengths.where(lengths > 1e-150, 1.0)
    rows = known / units
    inverse = rows.mT if rows.shape[-2] == 1 else torch.linalg.pinv(rows, rtol=1e-10)
    return wanted @ inverse / units.mT
