"""The law of a Schrödinger bridge whose potentials are Gaussian mixtures."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._rows import joined
from torchbridge.linalg.blocks import apply, dense, eye
from torchbridge.linalg.factors import log_det
from torchbridge.solvers.laws.densities import Density, gaussians, mixed
from torchbridge.solvers.laws.law import Law, each_time
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture.potential import CHUNK, Components

_NOISE_DRAWS = 10_000


class MixtureLaw(Law):
    """A law with a potential for each interval, in each snapshot's `units` about its centre."""

    def __init__(
        self,
        timeline: Timeline,
        centres: Sequence[Tensor],
        units: Sequence[Tensor],
        potentials: Sequence[nn.Module] = (),
        points: Sequence[Tensor] = (),
        masses: Sequence[Tensor] = (),
    ) -> None:
        super().__init__(timeline, points, masses)
        self.centres = Tensors(centres)
        self.units = Tensors(units)
        self.potentials = nn.ModuleList(potentials)

    def coordinates(self, j: int, x0: Tensor) -> Tensor:
        """Return the coordinates `z` of states at snapshot `j`."""
        whitened = self.timeline.kernel.whitened(*self.timeline.knots[j : j + 2])
        source = apply(whitened.start, x0 - self.centres[j].double())
        return self.units[j + 1].double() * apply(whitened.end.mT, source)

    def scaled(self, j: int, x0: Tensor, x1: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sources `z` and the targets `y` of interval `j`."""
        centre = self.centres[j + 1].double()
        z = self.coordinates(j, x0.to(centre))
        y = (x1.to(centre) - centre) / self.units[j + 1].double()
        return z, y

    def _components(self, j: int) -> Components:
        with torch.no_grad():
            return self.potentials[j]()

    def _posteriors(
        self, j: int, t: Tensor, x: Tensor
    ) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For chunks of `x`, yield the free motion's end and the law of the noise `e` added to it.

        That law is a mixture: its weights' logarithms `(N, K)`, which sum to the potential's mean
        over `e`; means `(K, N, n)` and precision factors `(K, n, n)`. In terms of `e`, nothing
        grows as `t` nears the next snapshot.
        """
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        centre = self.centres[j + 1].double()
        unit = self.units[j + 1].double()
        whole = kernel.whitened(t0, t1)
        P, h, constant = self._components(j).natural()
        scaled = dense(whole.end, kernel.copies).to(x) * unit
        P = dense(P, P.shape[1]) - scaled.mT @ scaled
        h = h.mT.flatten(1) + whole.residual(self.centres[j].double(), centre) @ scaled
        noise = (
            dense(kernel.spread(kernel.own_step(t, t1).factor), kernel.copies).to(x) / unit[:, None]
        )
        root = torch.linalg.cholesky(eye(len(unit), x) + noise.mT @ P @ noise)
        for free in kernel.step(t, t1).mean(x).split(max(1, CHUNK // h.numel())):
            y = (free - centre) / unit
            slope = h[:, None] - y @ P
            pull = torch.linalg.solve_triangular(root.mT, slope @ noise, upper=True, left=False)
            quadratic = ((slope + h[:, None]) * y + pull.square()).sum(-1).mT / 2
            logits = quadratic + constant - log_det(root)
            means = torch.linalg.solve_triangular(root, pull, upper=False, left=False)
            yield free, logits, means, root

    def _log_potential(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        return joined((logits.logsumexp(1) for _, logits, *_ in self._posteriors(j, t, x)), len(x))

    def _starts(self, j: int) -> tuple[Tensor, Tensor]:
        """Return the states at snapshot `j` and their log-weights.

        Fresh noise has no closed form here, so fixed draws stand for it.
        """
        if self.points:
            return self.points[j], self.masses[j].log()
        x = self.sample(self.timeline.knots[:1], _NOISE_DRAWS, _random.seeded(0))[0]
        return x, torch.full_like(x[:, 0], -math.log(len(x)))

    def density(self, t: Tensor, width: int) -> Density:
        """Return the density. At a later snapshot, it is that of the paths that arrive there."""
        j = self.between(t, arriving=True)
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        x0, log_masses = self._starts(j)
        if width == x0.shape[1] and t < t1:
            # The free motion from the starts, weighed by the potential: one sum, in place of one
            # for each component.
            step = kernel.step(t0, t)
            before = self._log_potential(j, t0, x0)
            moved = gaussians(step.mean(x0), log_masses - before, step.factor, width)
            blur = gaussians(x0[:1], log_masses[:1], kernel.pin(t0, t, t1).factor, width).blur
            return Density(
                lambda x: moved.log(x) + self._log_potential(j, t, x),
                moved.terms + 50 * width,
                blur,
            )
        law = kernel.pin(t0, t, t1)
        frees, all_logits, all_means, roots = zip(*self._posteriors(j, t0, x0))
        free = torch.cat(frees)
        logits = torch.cat(all_logits)
        means = torch.cat(all_means, 1)
        noise = dense(kernel.spread(kernel.own_step(t0, t1).factor), kernel.copies).to(x0)
        end = dense(law.end, kernel.copies).to(x0)
        own = dense(law.factor, kernel.copies).to(x0)
        spreads = end @ torch.linalg.solve_triangular(roots[0].mT, noise, upper=True, left=False)
        weights = log_masses + logits.log_softmax(1).mT
        components = []
        for mean, weight, spread in zip(means, weights, spreads):
            centres = law.mean(x0, free + mean @ noise.mT)
            factor = torch.cat([spread, own], 1)[None]
            components.append(gaussians(centres, weight, factor, width))
        return mixed(components)

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        def at(time: Tensor, states: Tensor) -> Tensor:
            kernel = self.timeline.kernel
            t1 = self.timeline.knots[j + 1]
            parts = self._posteriors(j, time, states)
            expected = (
                torch.einsum("nk,knd->nd", logits.softmax(1), means)
                for _, logits, means, _ in parts
            )
            noise = joined(expected, len(states))
            return apply((kernel.own_whitened(time, t1).start @ kernel.own_noise(time)).mT, noise)

        return each_time(at, t, x)

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        kernel = self.timeline.kernel
        t0, t1 = self.timeline.knots[j : j + 2]
        if t == t0:
            return self._cross(j, x, generator)
        factor = kernel.spread(kernel.own_step(t, t1).factor)

        def land(free: Tensor, logits: Tensor, means: Tensor, root: Tensor) -> Tensor:
            noise = _random.normal(free.shape, free, generator).expand_as(means)
            draws = means + torch.linalg.solve_triangular(root, noise, upper=False, left=False)
            picks = _random.categorical(logits.softmax(1), generator)
            return free + apply(factor, draws[picks, torch.arange(len(free))])

        return joined((land(*part) for part in self._posteriors(j, t, x)), len(x))

    def _cross(self, j: int, x: Tensor, generator: Generator | None) -> Tensor:
        """Land from a snapshot, where the law keeps the potential's block structure."""
        y = self._components(j).draw(self.coordinates(j, x), generator)
        return self.centres[j + 1].double() + self.units[j + 1].double() * y
