"""Under autocast only networks may change their precision.

Those here keep theirs, so every result must be the same.
"""

import pytest
import torch
from torch import nn

import torchbridge as tb
from torchbridge.data import examples

pytestmark = pytest.mark.filterwarnings("ignore")


class Steady(nn.Module):
    """Its answers are rounded to bfloat16 either way, and under autocast are also of that type."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.layer = nn.Linear(inputs, outputs)

    def forward(self, t, x, source=None):
        half = torch.is_autocast_enabled("cpu")
        with torch.autocast("cpu", enabled=False):
            answer = self.layer(x).bfloat16()
        return answer if half else answer.float()


def snapshots(count=3):
    clouds = [torch.randn(40, 2) * 2 + 3 * k for k in range(count)]
    return tb.Snapshots(range(count), clouds, labels=[x[:, 0] > x[:, 1] for x in clouds])


def answers(model):
    x = torch.randn(7, model.system.state_dim)
    return [
        model.sample([0.5, 1], 30),
        model.push(x, [0, 0.7]),
        model.control(0.3, x),
        model.f(0.3, x),
    ]


def systems():
    turn, x = torch.randn(2, 2), torch.randn(9, 2)
    found = []
    for system in (
        tb.Langevin(1),
        tb.LinearSystem(lambda t: -turn @ turn.mT * (1 + t), torch.eye(2)),
    ):
        bridge, step = tb.Bridge(system, x, x.flip(0)), system.transition(0.0, 0.5)
        found += [
            step.matrix,
            step.covariance,
            bridge.sample([0.3, 0.6]),
            tb.sdeint(system, x, [0, 0.2], dt=0.1),
        ]
        found += [
            part
            for part in tb.matching_targets(system, x, x.flip(0), 0.4)
            if isinstance(part, torch.Tensor)
        ]
    return found


def couplings():
    found, data = [], snapshots()
    for system, growth in (
        (tb.Brownian(2, 0.5), False),
        (tb.Brownian(2), True),
        (tb.Langevin(2), False),
    ):
        model = tb.SinkhornBridge(system, growth=growth, sweeps=2).fit(data)
        found += [*answers(model), model.plan(0, 2), model.fates(0, 2).to_numpy()]
    return found + answers(tb.GaussianBridge(tb.Langevin(2)).fit(data))


def interpolation():
    model = tb.interpolate(snapshots(), system="brownian", max_points=30)
    return [
        *answers(model),
        model.plan(0, 1),
        model.forecast([3], 20),
        examples.gaussians(9).points[0],
    ]


def metrics():
    x, y = torch.randn(2, 30, 40)
    names = ("w1", "w2", "sliced_wasserstein", "energy_distance")
    return [getattr(tb.metrics, name)(x, y) for name in names]


def mixture():
    return answers(tb.MixtureBridge(tb.Brownian(2), 3, steps=3).fit(snapshots(2)))


def neural():
    found = []
    for data in snapshots(2), tb.Snapshots.from_noise(torch.randn(40, 2)):
        model = tb.NeuralBridge(
            tb.Brownian(2), Steady(2, 2), "independent", steps=2, batch_size=16, resolution=3
        )
        found += answers(model.fit(data))
    return found


def diffusion():
    x = torch.randn(20, 2)
    model = tb.DiffusionBridge(tb.Brownian(1), Steady(2, 2), steps=2, batch_size=8)
    return [model.fit(torch.utils.data.TensorDataset(x, 2 * x)).generate(x, evaluations=3)]


@pytest.mark.parametrize(
    "results", [systems, couplings, interpolation, metrics, mixture, neural, diffusion]
)
def test_results_are_the_same_with_and_without_autocast(results):
    found = []
    for enabled in False, True:
        torch.manual_seed(0)
        with torch.autocast("cpu", torch.bfloat16, enabled=enabled):
            found.append(results())
    torch.testing.assert_close(*found, rtol=0, atol=0)
