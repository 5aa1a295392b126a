import torch
import torchbridge as tb


class Cyclotron(tb.LinearSystem):
    """A charged particle in the plane, turned by a magnetic field."""

    def __init__(self, field):
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, field], [0, 0, -field, 0]]
        super().__init__(A, [[0, 0], [0, 0], [1, 0], [0, 1]])


data = tb.Snapshots([0, 1, 2], [torch.randn(50, 2) + k for k in range(3)])
paths = tb.SinkhornBridge(Cyclotron(2.0), sweeps=3).fit(data).sample([0.5, 1.5], 10)

from torchbridge.solvers.laws.law import Law
from torchbridge.solvers.model import Model


class IndependentLaw(Law):
    def land(self, j, t, x, generator):
        """States at snapshot j + 1, for the states x at the time t."""
        return self.start(j + 1, len(x), generator)


class Independent(Model):
    _law_type = IndependentLaw

    def _solve(self, timeline, data, generator, progress):
        return IndependentLaw(timeline, data.points, data.weights)


paths = Independent(tb.Brownian(2)).fit(data).sample([0.5, 1.5], 10)
