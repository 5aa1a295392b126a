"""Propositions 1 and 2: the controlled SDE, run through torchsde, generates the bridge."""

import math

import pytest
import torch
import torchsde
from helpers import F64, SYSTEMS, close, cross_covariance, randn, relative, tensor, within

import torchbridge as tb

METHODS = {
    "euler": "ito",
    "milstein": "ito",
    "srk": "ito",
    "heun": "stratonovich",
    "midpoint": "stratonovich",
}
# Bounds on the RMS miss of a pinned velocity, in units of the square root of the step.
VELOCITY_MISSES = {"euler": 8.5, "milstein": 8.5, "srk": 30, "heun": 3.5, "midpoint": 6}


@pytest.mark.parametrize("name", ["ornstein_uhlenbeck", "double_integrator", "dense", "varying"])
@pytest.mark.parametrize("scale", [0.0, 1.0], ids=["proposition_1", "proposition_2"])
def test_paths_have_the_exact_moments(name, scale):
    system = SYSTEMS[name]()
    x0, x1 = scale * randn(2, system.state_dim)
    bridge = tb.Bridge(system, x0, x1, sde_type="stratonovich")
    source = torchsde.BrownianInterval(
        0.0, 1.0, (10_000, system.noise_dim), F64, entropy=0, dt=1 / 64
    )
    _, early, late = torchsde.sdeint(
        bridge, x0.expand(10_000, -1), [0.0, 0.25, 0.5], bm=source, dt=1 / 64
    )
    close(late.mean(0), bridge.mean(0.5), 0.02)
    assert relative(cross_covariance(early, late), bridge.covariance(0.25, 0.5)) < 0.1
    assert relative(late.T.cov(), bridge.covariance(0.5)) < 0.05


def test_errors_shrink_with_dt():
    x0, x1 = tensor([[0.0, 3.0], [2.0, -1.0]])
    bridge, errors = tb.Bridge(tb.Langevin(1), x0, x1), []
    for dt in (1 / 4, 1 / 16, 1 / 64):
        source = torchsde.BrownianInterval(0.0, 1.0, (100_000, 1), F64, entropy=0, dt=dt)
        _, x, y = torchsde.sdeint(
            bridge, x0.expand(100_000, 2), [0.0, 0.5, 0.75], bm=source, dt=dt, method="euler"
        )
        errors.append(
            [
                relative(y.mean(0), bridge.mean(0.75)),
                relative(cross_covariance(x, y), bridge.covariance(0.5, 0.75)),
            ]
        )
    errors = tensor(errors)
    assert (errors[1:] < errors[:-1] / 2).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_plain_sdeint_reaches_the_pin(method, dtype):
    x0, x1 = torch.zeros(200, 2, dtype=dtype), torch.tensor([1.0, 0.0], dtype=dtype)
    bridge = tb.Bridge(tb.Langevin(1, sde_type=METHODS[method]), x0, x1)
    for steps in (10, 41, 100, 150):
        source = torchsde.BrownianInterval(
            0.0, 1.0, (200, 1), dtype, entropy=0, dt=1 / steps, levy_area_approximation="space-time"
        )
        end = torchsde.sdeint(bridge, x0, [0.0, 1.0], bm=source, dt=1 / steps, method=method)[-1]
        position, velocity = (end - x1).square().mean(0).sqrt()
        # The position integrates the velocity, so its miss falls faster by one power of the step.
        assert end.dtype == dtype and position < 2.2 / steps**1.5
        assert velocity < VELOCITY_MISSES[method] / math.sqrt(steps)


@pytest.mark.parametrize("method", [*METHODS, "euler_heun", "reversible_heun"])
def test_outputs_between_steps_keep_their_variance(method):
    paths = tb.sdeint(
        tb.Brownian(1), torch.zeros(2, 10_000, 1), [0.0, 0.05, 0.33], dt=0.1, method=method
    )
    torch.testing.assert_close(
        paths[1:].var((1, 2, 3)), torch.tensor([0.05, 0.33]), rtol=0.04, atol=0
    )


def test_sdeint_is_seeded_and_takes_any_sde_and_epoch():
    class Geometric:
        noise_type, sde_type = "diagonal", "ito"

        def f(self, t, y):
            return y * t

        def g(self, t, y):
            return 0.2 * y

    before = torch.get_rng_state()
    runs = [
        tb.sdeint(
            Geometric(),
            torch.ones(5000, 2),
            [0, 1],
            0.01,
            generator=torch.Generator().manual_seed(3),
        )
        for _ in range(2)
    ]
    assert torch.equal(*runs) and torch.equal(before, torch.get_rng_state())
    close(runs[0][-1].mean(), math.exp(0.5), 0.01)
    late = tb.Bridge(tb.Langevin(1), torch.zeros(500, 2), torch.ones(2), 1e9, 1e9 + 1)
    _, middle, end = tb.sdeint(late, late.x0, [1e9, 1e9 + 0.5, 1e9 + 1], 0.01)
    # The mean path is the cubic 2 t^2 - t^3.
    within(middle.mean(0), [0.375, 1.25], 0.04)
    within(end[:, 0], torch.ones(500), 0.01)
    within(end[:, 1].mean(), 1.0, 0.08)


def test_logqp_is_half_the_control_energy():
    x0 = torch.zeros(4000, 2, dtype=F64)
    bridge = tb.Bridge(tb.Langevin(1), x0[0], [1.0, 0.0], terminal_cost=[8.0, 3.0])
    for solve in (tb.sdeint, torchsde.sdeint):
        _, cost = solve(bridge, x0, [0.0, 0.5, 1.0], dt=0.01, logqp=True)
        close(2 * cost.sum(0).mean(), bridge.control_energy(), 0.03)
    assert tb.Bridge(tb.Langevin(1), x0[0], x0[0]).control_energy() == math.inf


def test_a_long_state_never_becomes_a_matrix():
    system, (x0, x1) = tb.Langevin(50_000, friction=0.5), torch.randn(2, 2, 100_000)
    bridge = tb.Bridge(system, x0, x1)
    assert torch.equal(bridge.sample([0.5, 1.0])[-1], x1)
    assert tb.matching_targets(system, x0, x1).control.shape == (2, 50_000)
    assert (tb.sdeint(bridge, x0, [0.0, 1.0], 0.05)[-1] - x1)[:, :50_000].std() < 0.1


@pytest.mark.parametrize("order", [3, 4])
def test_long_chains_land_on_their_pins_and_plain_torchsde_warns(order):
    x0, x1 = torch.zeros(4000, order, dtype=F64), torch.ones(order, dtype=F64)
    bridge = tb.Bridge(tb.IntegratorChain(1, order), x0[0], x1)
    paths = tb.sdeint(bridge, x0, [0, 0.75, 0.9, 1], dt=0.002)
    close(paths[-1], x1.expand_as(x0), 1e-12)
    for t, x in zip((0.75, 0.9), paths[1:]):
        assert relative(x.mean(0), bridge.mean(t)) < 0.01
        assert ((x.var(0) / bridge.covariance(t).diagonal()) - 1).abs().max() < 0.1
    with pytest.warns(tb.PrecisionWarning, match="tb.sdeint"):
        torchsde.sdeint(bridge, x0[:2], [0.0, 1.0], dt=0.1)


def test_long_chains_converge_through_waypoints_and_snapshots():
    times, system = [0.0, 1.0, 2.0, 3.0], tb.IntegratorChain(1, 3)
    values = tensor([[0.0], [1.0], [0.0], [2.0]])
    bridge = tb.WaypointBridge(system, times, values, observe=[[1, 0, 0]])
    paths = tb.sdeint(bridge, bridge.sample([0.0], (40, 50))[0], times, dt=0.005).flatten(1, 2)
    close(paths[..., :1], values[:, None].expand(-1, 2000, 1), 1e-9)
    assert (paths[-1].mean(0) - bridge.mean(3.0)).abs().max() < 0.1
    assert (paths[-1].var(0)[1:] / bridge.covariance(3.0).diagonal()[1:] - 1).abs().max() < 0.15

    data = tb.Snapshots(times, [0.3 * randn(40, 1) + value for value in values])
    model = tb.SinkhornBridge(system, paths=200, sweeps=3).fit(data)
    ends = tb.sdeint(model, model.sample([0.0], 200, state=True)[0], [0, 3], dt=0.02)[-1]
    assert abs(ends[:, 0].mean() - data.points[-1].mean()) < 0.1
