"""The snapshots that mixture potentials start from and train on."""

from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.engine.run import Supply
from torchbridge.solvers import lifting
from torchbridge.solvers.fit import Fit
from torchbridge.solvers.laws.law import Law
from torchbridge.solvers.mixture.mixture_law import MixtureLaw
from torchbridge.solvers.trainable.objective import STARTS
from torchbridge.systems.linear import LinearSystem

# Sources and targets, by the code of their group and their interval in its law.
Batch = dict[tuple[int, int], tuple[Tensor, Tensor]]


class Clouds:
    """One population's full states. If they are `paired`, row `i` of each snapshot belongs to one path."""

    def __init__(self, system: LinearSystem, data: Snapshots, generator: Generator, progress: bool) -> None:
        self.states, self.paired, self.report = lifting.full_states(system, data, generator, progress)
        self.starts = self.states.subsample(STARTS, generator=generator)
        self._edges = [mass.cumsum(0)[:-1] for mass in self.states.weights]
        self._scaled: tuple[Law | None, dict[int, tuple[int, Tensor, Tensor]]] = None, {}

    def scaled(self, law: MixtureLaw) -> dict[int, tuple[int, Tensor, Tensor]]:
        """For each of the law's intervals that these snapshots have too: its place here, its `z` and its `y`."""
        if self._scaled[0] is not law:
            ours, x = list(pairwise(self.states.times.tolist())), self.states.points
            places = {j: ours.index(ends) for j, ends in enumerate(pairwise(law.timeline.times)) if ends in ours}
            self._scaled = law, {j: (k, *law.scaled(j, x[k], x[k + 1])) for j, k in places.items()}
        return self._scaled[1]

    def draw(self, law: MixtureLaw, size: int, generator: Generator) -> dict[int, tuple[Tensor, Tensor]]:
        draws = _random.uniform((len(self._edges), size), self._edges[0].device, generator)
        rows = [torch.searchsorted(edges, draws[0 if self.paired else k]) for k, edges in enumerate(self._edges)]
        return {j: (z[rows[k]], y[rows[k + 1]]) for j, (k, z, y) in self.scaled(law).items()}


class CloudSupply(Supply):
    def __init__(self, clouds: dict[int, Clouds]) -> None:
        self.clouds, self.report = clouds, {}

    def draw(self, fit: Fit, size: int, generator: Generator) -> Batch:
        batch: Batch = {}
        for code, clouds in self.clouds.items():
            if isinstance(law := fit.laws[code], MixtureLaw):
                batch |= {(code, j): pair for j, pair in clouds.draw(law, size, generator).items()}
        return batch
