"""The snapshots that mixture potentials start from and train on."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers import lifting
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.trainable.objective import STARTS, SnapshotSampler
from torchbridge.systems.linear import LinearSystem

# Sources and targets, by the code of their group and their interval in its law.
CloudBatch = dict[tuple[int, int], tuple[Tensor, Tensor]]


class ScaledInterval(NamedTuple):
    """Holds the `z` and the `y` of a law's interval, and its `place` among the snapshots."""

    place: int
    z: Tensor
    y: Tensor


class Clouds:
    """Holds one population's full states. If they are `paired`, rows line up as paths."""

    def __init__(
        self, system: LinearSystem, data: Snapshots, generator: Generator, progress: bool
    ) -> None:
        lifted = lifting.full_states(system, data, generator, progress)
        self.states, self.paired, self.report = lifted
        self.starts = self.states.subsample(STARTS, generator=generator)
        self._edges = [mass.cumsum(0)[:-1] for mass in self.states.weights]
        self._law: MixtureLaw | None = None
        self._scaled: dict[int, ScaledInterval] = {}

    def scaled(self, law: MixtureLaw) -> dict[int, ScaledInterval]:
        """Return each of the law's intervals that these snapshots have too."""
        if self._law is not law:
            ours = list(pairwise(self.states.times.tolist()))
            points = self.states.points
            self._law = law
            self._scaled = {}
            for j, ends in enumerate(pairwise(law.timeline.times)):
                if ends in ours:
                    k = ours.index(ends)
                    self._scaled[j] = ScaledInterval(k, *law.scaled(j, points[k], points[k + 1]))
        return self._scaled

    def draw(
        self, law: MixtureLaw, size: int, generator: Generator
    ) -> dict[int, tuple[Tensor, Tensor]]:
        device = self._edges[0].device
        draws = _random.uniform((len(self._edges), size), device, _random.beside(generator, device))
        if self.paired:
            draws = draws[:1].expand_as(draws)
        rows = [torch.searchsorted(edges, own) for edges, own in zip(self._edges, draws)]
        return {j: (z[rows[k]], y[rows[k + 1]]) for j, (k, z, y) in self.scaled(law).items()}


class CloudSampler(SnapshotSampler):
    """Draws from the clouds of every group."""

    def __init__(self, clouds: dict[int, Clouds]) -> None:
        self.clouds = clouds
        self.report = {}

    def draw(self, fit: Fit, size: int, generator: Generator) -> CloudBatch:
        batch: CloudBatch = {}
        for code, clouds in self.clouds.items():
            law = fit.laws[code]
            if isinstance(law, MixtureLaw):
                batch |= {(code, j): pair for j, pair in clouds.draw(law, size, generator).items()}
        return batch
