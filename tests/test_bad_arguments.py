"""Each mistake gets a ValueError that names its cause."""

import math

import pytest
import torch

import torchbridge as tb

x, system = torch.zeros(3, 2), tb.Langevin(1)
bridge = tb.Bridge(system, x, x)
pair = tb.Snapshots([0, 1], [x, x + 1])

MISTAKES = {
    r"not controllable.*1 of 2.*\[1.0, 0.0\]": lambda: tb.Bridge(
        tb.LinearSystem(torch.eye(2), [[0], [1]]), x, x
    ),
    "not controllable": lambda: tb.matching_targets(
        tb.LinearSystem([[1.5, 0.5], [0.5, 1.5]], [[1], [1]]), x, x
    ),
    "A must be a square": lambda: tb.LinearSystem(x, x),
    r"B must have shape \(2, m\)": lambda: tb.LinearSystem(torch.eye(2), x),
    "offset must have shape": lambda: tb.LinearSystem(torch.eye(2), torch.eye(2), [1, 2, 3]),
    "A contains NaN": lambda: tb.LinearSystem([[math.nan]], [[1]]),
    "rectangular": lambda: tb.LinearSystem([[0, 1], [0]], [[0], [1]]),
    "sigma must be positive": lambda: tb.Brownian(2, 0.0),
    "sigma must be one number or 2": lambda: tb.Brownian(2, [1, 2, 3]),
    "dim must be a whole number": lambda: tb.Brownian(1.5),
    "sde_type must be one of": lambda: tb.Brownian(1, sde_type="Ito"),
    "system must be a LinearSystem": lambda: tb.Bridge("brownian", x, x),
    r"x1 must have shape \(\*batch, 2\)": lambda: tb.Bridge(system, x, x.T),
    "do not broadcast": lambda: tb.Bridge(system, x, x[:2]),
    "x0 contains NaN": lambda: tb.Bridge(system, x / 0, x),
    "x1 contains NaN": lambda: tb.matching_targets(system, x, x / 0),
    "t1 must be greater than t0": lambda: tb.Bridge(system, x, x, 1.0, 1.0),
    "1.5 is outside the range of the bridge": lambda: bridge.mean(1.5),
    "2 is outside the range": lambda: bridge.f(2.0, x),
    "infinite at the pin": lambda: bridge.gain(1.0),
    "infinite at t1": lambda: tb.matching_targets(system, x, x, 1.0),
    "no density": lambda: bridge.marginal(0.0).log_prob(x),
    "runs forwards": lambda: system.transition(1.0, 0.0),
    "strictly increasing": lambda: system.sample(x, [0.0, 0.0]),
    "overflows": lambda: tb.Bridge(tb.Langevin(1, stiffness=-1e4), x, x, 0.0, 100.0).mean(50.0),
    "semidefinite": lambda: tb.Bridge(system, x, x, terminal_cost=[[1, 2], [2, 1]]),
    "symmetric": lambda: tb.Bridge(system, x, x, terminal_cost=[[1, 1], [0, 1]]),
    "linearly independent": lambda: tb.Bridge(system, x, x, observe=[[1, 0], [2, 0]]),
    "do not determine the first state": lambda: tb.WaypointBridge(
        system, [0, 1, 2], x[:, :1], observe=[[0, 1]]
    ),
    "one entry for each of the 3 times": lambda: tb.WaypointBridge(
        system, [0, 1, 2], x, noise=[0.1, 0.2]
    ),
    "only one snapshot": lambda: tb.Snapshots([0], [x]),
    "share the time": lambda: tb.Snapshots([1, 1], [x, x]),
    "same number of features": lambda: tb.Snapshots([0, 1], [x, x.T]),
    "snapshot at time 1 contains NaN": lambda: tb.Snapshots([0, 1], [x, x / 0]),
    "must not be negative": lambda: tb.Snapshots([0, 1], [x, x], [[1, 1, 1], [1, -1, 1]]),
    "2 features, but the system has only 1": lambda: tb.SinkhornBridge(tb.Brownian(1)).fit(pair),
    "has not been fitted": lambda: tb.SinkhornBridge(system).sample([0.5], 3),
    "outside the range of the snapshots": lambda: tb.interpolate(pair).sample([2.0], 3),
    "limit": lambda: tb.interpolate(pair).sample([0.5], 10**12),
    "method must be one of": lambda: tb.interpolate(pair, "magic"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_message_names_the_cause(message):
    with pytest.raises(ValueError, match=message):
        MISTAKES[message]()


def test_a_plan_is_not_used_with_parameters_that_have_moved():
    learned = tb.Brownian(2, torch.nn.Parameter(torch.tensor(0.5)))
    model = tb.SinkhornBridge(learned).fit(pair)
    learned.sigma.data *= 0.2
    with pytest.raises(ValueError, match="again"):
        model.sample([0.5], 3)
    assert model.fit(pair).sample([0.5], 3).shape == (1, 3, 2)


def test_noise_too_small_to_couple_is_named():
    with pytest.raises(ValueError, match="raise sigma"):
        tb.interpolate(tb.Snapshots([0, 1], list(torch.randn(2, 5, 2))), sigma=1e-200)


def test_an_empty_batch_gives_an_empty_answer():
    model = tb.SinkhornBridge(system).fit(pair)
    assert model.control(0.5, x[:0]).shape == (0, 1)
    assert model.push(x[:0], [0, 1]).shape == (2, 0, 2)
