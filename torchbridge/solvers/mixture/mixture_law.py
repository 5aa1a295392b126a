"""The law of a Schrödinger bridge whose potentials are Gaussian mixtures."""

from collections.abc import Iterator, Sequence

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._rows import joined
from torchbridge.linalg.blocks import apply, dense, eye
from torchbridge.linalg.factors import log_det
from torchbridge.solvers.laws.law import Law, each_time
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.mixture.potential import CHUNK, Components


class MixtureLaw(Law):
    """A potential for each interval, in the `units` of each snapshot and about its centre."""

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
        self.centres, self.units, self.potentials = Tensors(centres), Tensors(units), nn.ModuleList(potentials)

    def coordinates(self, j: int, x0: Tensor) -> Tensor:
        """The `z` of states at snapshot `j`."""
        whitened = self.timeline.flow.whitened(*self.timeline.knots[j : j + 2])
        return self.units[j + 1].double() * apply(whitened.end.mT, apply(whitened.start, x0 - self.centres[j].double()))

    def scaled(self, j: int, x0: Tensor, x1: Tensor) -> tuple[Tensor, Tensor]:
        """The sources `z` and the targets `y` of interval `j`."""
        centre = self.centres[j + 1].double()
        return self.coordinates(j, x0.to(centre)), (x1.to(centre) - centre) / self.units[j + 1].double()

    def _components(self, j: int) -> Components:
        with torch.no_grad():
            return self.potentials[j]()

    def _posteriors(self, j: int, t: Tensor, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For chunks of `x`: the free motion's end, and the law of the noise `e` that is added to it.

        That law is a mixture: its weights `(N, K)`, means `(K, N, n)` and precision factors `(K, n, n)`. In terms of
        `e`, nothing grows as `t` nears the next snapshot.
        """
        flow, (t0, t1) = self.timeline.flow, self.timeline.knots[j : j + 2]
        centre, unit, whole = self.centres[j + 1].double(), self.units[j + 1].double(), flow.whitened(t0, t1)
        P, h, constant = self._components(j).natural()
        scaled = dense(whole.end, flow.copies).to(x) * unit
        P = dense(P, P.shape[1]) - scaled.mT @ scaled
        h = h.mT.flatten(1) + whole.residual(self.centres[j].double(), centre) @ scaled
        noise = dense(flow.spread(flow.own_step(t, t1).factor), flow.copies).to(x) / unit[:, None]
        root = torch.linalg.cholesky(eye(len(unit), x) + noise.mT @ P @ noise)
        for free in flow.step(t, t1).mean(x).split(max(1, CHUNK // h.numel())):
            y = (free - centre) / unit
            slope = h[:, None] - y @ P
            pull = torch.linalg.solve_triangular(root.mT, slope @ noise, upper=True, left=False)
            logits = ((slope + h[:, None]) * y + pull.square()).sum(-1).mT / 2 + constant - log_det(root)
            yield free, logits.softmax(1), torch.linalg.solve_triangular(root, pull, upper=False, left=False), root

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        def at(time: Tensor, states: Tensor) -> Tensor:
            flow, t1 = self.timeline.flow, self.timeline.knots[j + 1]
            parts = self._posteriors(j, time, states)
            noise = joined((torch.einsum("nk,knd->nd", weights, means) for _, weights, means, _ in parts), len(states))
            return apply((flow.own_whitened(time, t1).start @ flow.own_noise(time)).mT, noise)

        return each_time(at, t, x)

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        flow, (t0, t1) = self.timeline.flow, self.timeline.knots[j : j + 2]
        if t == t0:
            return self._cross(j, x, generator)
        factor = flow.spread(flow.own_step(t, t1).factor)

        def land(free: Tensor, weights: Tensor, means: Tensor, root: Tensor) -> Tensor:
            noise = _random.normal(free.shape, free, generator).expand_as(means)
            draws = means + torch.linalg.solve_triangular(root, noise, upper=False, left=False)
            return free + apply(factor, draws[_random.categorical(weights, generator), torch.arange(len(free))])

        return joined((land(*part) for part in self._posteriors(j, t, x)), len(x))

    def _cross(self, j: int, x: Tensor, generator: Generator | None) -> Tensor:
        """Land from a snapshot, where the law keeps the potential's block structure."""
        y = self._components(j).draw(self.coordinates(j, x), generator)
        return self.centres[j + 1].double() + self.units[j + 1].double() * y
