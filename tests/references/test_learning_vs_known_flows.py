"""Learned references and forecasts, on flows that are known."""

import math

import pytest
import torch
from helpers import F64, close, randn, relative, tensor
from scipy.integrate import solve_ivp
from torch import nn

import torchbridge as tb

A = tensor([[-0.3, -1.0, 0.2], [1.0, -0.3, 0.0], [0.3, 0.1, -0.8]])
TRUTH = tb.LinearSystem(A, 0.3 * torch.eye(3, dtype=F64), [0.5, 0.0, -1.0])


def linear_snapshots(times, size):
    starts = tensor([3, -2, 4]) + randn(len(times), size, 3) * tensor([1.5, 0.3, 1])
    return tb.Snapshots(
        times, [paths[k] for k, paths in enumerate(TRUTH.sample(starts, times).unbind(1))]
    )


def pendulum(t, size=80):
    """Fresh particles at time `t`, by SciPy."""
    start = (tensor([2.0, 0.0]) + 0.1 * randn(size, 2)).T.flatten().numpy()
    solved = solve_ivp(
        lambda _, y: [*y[size:], *-torch.tensor(y[:size]).sin().numpy()],
        [0, t + 1e-9],
        start,
        rtol=1e-6,
    )
    return tensor(solved.y[:, -1]).view(2, size).T


@pytest.fixture(scope="module")
def swings():
    torch.manual_seed(0)
    return tb.Snapshots([1.3 * k for k in range(6)], [pendulum(1.3 * k) for k in range(6)])


def test_a_constant_system_is_recovered_and_can_be_read(tmp_path):
    data = linear_snapshots([0, 0.4, 1, 1.5, 2, 2.5, 3.2, 3.6, 4], 1500)
    system = tb.learn_system(data, constant=True)
    assert relative(system.A, A) < 0.1 and relative(system.offset, TRUTH.offset) < 0.2
    assert (
        relative(system.B @ system.B.T, TRUTH.B @ TRUTH.B.T) < 0.3 and system.report["misfit"] < 2
    )
    values = torch.linalg.eigvals(A)
    close(system.rates, [values.real.max(), values.real.min()], 0.05)
    assert float(system.periods[0]) == pytest.approx(
        2 * math.pi / float(values.imag.max()), rel=0.03
    )
    tb.GaussianBridge(system).fit(data).save(tmp_path / "model.pt")
    again = tb.load(tmp_path / "model.pt").system
    assert torch.equal(again.periods, system.periods) and again.report == system.report


@pytest.mark.parametrize("settings", [{"constant": True}, {}], ids=str)
def test_a_population_at_rest_cannot_determine_a_system(settings):
    with pytest.warns(UserWarning, match="cannot determine"):
        assert not tb.learn_system(
            tb.Snapshots(range(4), list(randn(4, 100, 2))), **settings
        ).report["determined"]


SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=240, sweeps=2),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 1, "full", steps=5),
    "neural": lambda system: tb.NeuralBridge(system, steps=2, width=8, resolution=8, batch_size=16),
}


@pytest.mark.parametrize("inertia", [False, True])
def test_every_solver_follows_a_learned_flow_that_is_not_polynomial(swings, inertia, tmp_path):
    system, truth = tb.learn_system(swings, inertia=inertia), pendulum(3.25, 300)
    straight = tb.metrics.w1(
        tb.interpolate(swings, system="brownian", sigma=0.05).sample([3.25], 300)[0], truth
    )
    for name in SOLVERS if not inertia else ["sinkhorn", "gaussian"]:
        SOLVERS[name](system).fit(swings).save(tmp_path / "model.pt")
        model = tb.load(tmp_path / "model.pt")
        assert model.system.state_dim == 2 + 2 * inertia
        assert tb.metrics.w1(model.sample([3.25], 300)[0], truth) < straight / 2


def test_a_drift_of_ones_own_is_followed_and_its_parameters_are_fitted(swings):
    gravity, idle = nn.Parameter(torch.tensor(0.2)), nn.Parameter(torch.tensor(1.0))

    def drift(t, x):
        return torch.stack([x[:, 1], -gravity * x[:, 0].sin()], 1)

    system = tb.learn_system(swings, drift=drift)
    assert gravity.item() == pytest.approx(1, abs=0.03)
    close(system.sample(swings.points[0], [0, 1.3])[1].mean(0), swings.points[1].mean(0), 0.05)
    with pytest.warns(UserWarning, match="changes no path"):
        tb.learn_system(swings.only([0, 1]), drift=lambda t, x: drift(t, x) + 0 * idle)
    with pytest.raises(ValueError, match="shape of x"):
        tb.learn_system(swings, drift=lambda t, x: x[:, 0])


def test_a_forecast_follows_the_flow_and_covers_the_truth(swings, tmp_path):
    model, truth = tb.interpolate(swings, system="brownian", sigma=0.05), pendulum(7.8, 500)
    model.save(tmp_path / "model.pt")
    first, again = (
        m.forecast([7.8, 6.5], 500, generator=torch.manual_seed(0))
        for m in (model, tb.load(tmp_path / "model.pt"))
    )
    assert torch.equal(first, again) and tb.metrics.w1(first[1], swings.points[-1]) < 0.02
    assert tb.metrics.w1(first[0], truth) < tb.metrics.w1(swings.points[-1], truth) / 3
    low, high = first[0].quantile(tensor([0.05, 0.95]), 0)
    assert ((truth > low) & (truth < high)).double().mean() > 0.7
    with pytest.raises(ValueError, match="use sample"):
        model.forecast([6.0])


@pytest.mark.parametrize("count", [2, 5])
def test_when_nothing_beats_the_last_snapshot_it_is_repeated(count):
    data = tb.Snapshots(
        range(count), [randn(60, 2) + 3 * (k % 2) * (count == 2) for k in range(count)]
    )
    model = tb.SinkhornBridge(tb.Brownian(2)).fit(data)
    with pytest.warns(UserWarning, match="last snapshot"):
        assert tb.metrics.w1(model.forecast([9.0], 60)[0], data.points[-1]) < 1e-6


def test_a_diffusing_population_goes_on_spreading():
    data = tb.Snapshots(range(4), [randn(400, 2) * (0.1 + k) ** 0.5 for k in range(4)])
    model = tb.GaussianBridge(tb.Brownian(2)).fit(data)
    assert float(model.forecast([7.0], 4000).var()) == pytest.approx(7.1, rel=0.3)
