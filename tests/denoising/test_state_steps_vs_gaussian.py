"""The samplers that step the state itself, where the target is a whole state."""

import pytest
import torch
from helpers import F64, joint_law
from torch import nn

import torchbridge as tb
from torchbridge.denoising.schedule import NoiseSchedule


def dense_system():
    generator = torch.Generator().manual_seed(1)
    A = torch.randn(4, 4, generator=generator)
    return tb.LinearSystem(A, torch.randn(4, 2, generator=generator))


def spread_error(x):
    return float((torch.linalg.eigvalsh(x.double().T.cov()).sqrt() - 1).abs().max())


def exact_predictor(system):
    """Return the expected end, for standard normal starts and ends that are independent."""
    size = system.state_dim
    identity = torch.eye(size, dtype=F64)

    def predict(t, x):
        if not t[0]:
            return 0 * x
        covariance = joint_law(system, [0.0, float(t[0]), 1.0], identity[0] * 0, identity)[1]
        middle = slice(size, 2 * size)
        ends = [*range(size), *range(2 * size, 3 * size)]
        gain = torch.linalg.solve(covariance[ends][:, ends], covariance[ends, middle]).T
        spread = covariance[middle, middle] - gain @ covariance[ends, middle] + gain @ gain.T
        return x @ torch.linalg.solve(spread, gain[:, size:])

    return predict


@pytest.mark.parametrize("method", ["bridge", "ode"])
def test_generate_converges_under_a_dense_system_and_warns_of_few_steps(method):
    system = dense_system()
    noise = torch.randn(8000, 4, dtype=F64)
    assert spread_error(tb.generate(system, exact_predictor(system), noise, 80, method)) < 0.06
    with pytest.warns(tb.PrecisionWarning, match="too few of the 10 steps"):
        tb.generate(system, exact_predictor(system), noise[:2], 10, method)


class Exact(nn.Module):
    """Gives the expected end under `Langevin(1)`, for standard normal whole states."""

    def __init__(self):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, t, x):
        schedule = NoiseSchedule(tb.Langevin(1), 2)
        signal = schedule.statistic(schedule.time(t.double())).scales.signal[:, 0]
        return (signal.to(x) @ x[..., None])[..., 0] + 0 * self.unused


def test_a_neural_bridge_from_noise_gives_whole_states_their_spread():
    data = tb.Snapshots.from_noise(torch.randn(20_000, 2))
    model = tb.NeuralBridge(tb.Langevin(1), network=Exact(), steps=30, seed=0).fit(data)
    assert spread_error(model.sample([1.0], 4000)[0]) < 0.06
