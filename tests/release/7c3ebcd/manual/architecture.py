import torch
import torchbridge as tb


class Cyclotron(tb.LinearSystem):
    """A charged particle in the plane, turned by a magnetic field."""

    def __init__(self, field):
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, field], [0, 0, -field, 0]]
        super().__init__(A, [[0, 0], [0, 0], [1, 0], [0, 1]])


data = tb.Snapshots([0, 1, 2], [torch.randn(50, 2) + k for k in range(3)])
paths = tb.SinkhornBridge(Cyclotron(2.0), sweeps=3).fit(data).sample([0.5, 1.5], 10)

from torchbridge.solvers.model import Model


class Independent(Model):
    def __init__(self, system):
        super().__init__()
        self._setup(system)

    def fit(self, data):
        data = self._adopt(data)
        self._keep("points", data.points)
        self._keep("masses", data.weights)
        return self

    def _land(self, j, t, x, generator):
        return self._start(j + 1, len(x), generator)


paths = Independent(tb.Brownian(2)).fit(data).sample([0.5, 1.5], 10)
