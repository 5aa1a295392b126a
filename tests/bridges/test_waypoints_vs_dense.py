"""Soft, partial and many observations, against conditioning one large Gaussian."""

import math

import pytest
import torch
from helpers import F64, SYSTEMS, close, conditioned, joint_law, randn, relative, tensor
from scipy.interpolate import CubicSpline
from torch.distributions import MultivariateNormal

import torchbridge as tb

TIMES = [0.0, 0.3, 0.7, 1.0, 1.4, 1.6, 2.0]


def selector(n, index, C):
    H = torch.zeros(len(C), len(TIMES), n, dtype=F64)
    H[:, index] = C
    return H.flatten(1)


def assert_law(bridge, mean, covariance, tolerance=1e-8):
    ts = tensor(TIMES)
    close(bridge.mean(ts).flatten(), mean, tolerance)
    close(
        bridge.covariance(ts[:, None], ts).transpose(1, 2).reshape(covariance.shape),
        covariance,
        tolerance,
    )
    close(bridge.marginal(ts).variance.flatten(), covariance.diagonal(), tolerance)


@pytest.mark.parametrize("name", SYSTEMS)
def test_mixed_waypoints_from_a_known_state(name):
    system = SYSTEMS[name]()
    n = system.state_dim
    C, root, identity = randn(1, n), randn(n, n), torch.eye(n, dtype=F64)
    values = [randn(n), randn(1), randn(n), randn(1)]
    bridge = tb.WaypointBridge(
        system, TIMES[::2], values, [None, C, None, C], [None, None, root @ root.T, 0.3]
    )
    H = torch.cat([selector(n, 2, C), selector(n, 4, identity), selector(n, 6, C)])
    noise = torch.block_diag(tensor([[0]]), root @ root.T, tensor([[0.09]]))
    mean, covariance, evidence = conditioned(
        *joint_law(system, TIMES, values[0], 0 * identity), H, torch.cat(values[1:]), noise
    )
    assert_law(bridge, mean, covariance)
    close(bridge.log_evidence(), evidence, 1e-8)
    paths = bridge.sample(TIMES, (20_000,))
    close(paths[2] @ C.T, values[1].expand(20_000, 1))
    assert relative(torch.cat(list(paths), -1).T.cov(), covariance) < 0.05
    kept = torch.arange(7 * n).view(7, n)[[1, 4, 5]].flatten()
    law = MultivariateNormal(mean[kept], covariance[kept][:, kept])
    xs = paths[[1, 4, 5], :3]
    close(bridge.log_prob([0.3, 1.4, 1.6], xs), law.log_prob(torch.cat(list(xs), -1)), 1e-5)
    back = bridge.reverse()
    close(back.mean(2 - tensor(TIMES)).flatten(), mean, 1e-7)
    close(back.covariance(1.7, 0.4), bridge.covariance(0.3, 1.6), 1e-7)


@pytest.mark.parametrize("noise", [None, 0.2, tensor([0.0, 0.3])])
def test_a_diffuse_start_is_the_limit_of_wide_priors(noise):
    system, C, values, wide = (
        tb.Langevin(2, friction=0.5),
        torch.eye(4, dtype=F64)[:2],
        randn(4, 2),
        1e6,
    )
    H = torch.cat([selector(4, j, C) for j in (0, 2, 4, 6)])
    variance = torch.diag((tensor(0.0 if noise is None else noise) ** 2).expand(4, 2).flatten())
    prior = joint_law(system, TIMES, torch.zeros(4, dtype=F64), wide * torch.eye(4, dtype=F64))
    mean, covariance, evidence = conditioned(*prior, H, values.flatten(), variance)
    for observe in (C, [[1, 0]]):
        bridge = tb.WaypointBridge(system, TIMES[::2], values, observe, noise)
        assert_law(bridge, mean, covariance, 1e-4)
        close(bridge.log_evidence(), evidence + 2 * math.log(2 * math.pi * wide), 1e-4)


def test_the_mean_is_the_natural_cubic_spline():
    times, values = torch.rand(40, dtype=F64).add(0.05).cumsum(0), randn(40, 3, 1)
    bridge = tb.WaypointBridge(tb.Langevin(1), times, values, observe=[[1, 0]])
    spline, t = (
        CubicSpline(times, values, bc_type="natural"),
        torch.linspace(times[0], times[-1], 101, dtype=F64),
    )
    close(bridge.mean(t[:, None]), torch.cat([tensor(spline(t)), tensor(spline(t, 1))], -1), 1e-9)
    assert torch.equal(bridge.sample(times)[..., :1], values)


def test_the_sde_passes_the_waypoints_with_the_exact_law():
    bridge = tb.WaypointBridge(
        tb.Langevin(1), [0, 1, 2], tensor([[0], [1], [0]]), [[1, 0]], [0.1, None, 0.3]
    )
    paths = tb.sdeint(bridge, bridge.sample([0.0], (20_000,))[0], [0.0, 0.6, 1.5], 0.01)
    close(paths[2].mean(0), bridge.mean(1.5), 0.02)
    for t, x in ((0.6, paths[1]), (1.5, paths[2])):
        assert relative(x.T.cov(), bridge.covariance(t)) < 0.04


@pytest.mark.parametrize("name", ["double_integrator", "dense", "varying"])
def test_a_semidefinite_terminal_cost_is_a_noisy_partial_observation(name):
    system = SYSTEMS[name]()
    n = system.state_dim
    (x0, x1), root = randn(2, n), randn(1, n)
    prior = joint_law(system, TIMES, x0, torch.zeros(n, n, dtype=F64))
    bridge = tb.Bridge(system, x0, x1, 0.0, 2.0, terminal_cost=root.T @ root)
    assert_law(bridge, *conditioned(*prior, selector(n, 6, root), root @ x1, 1.0)[:2])
    assert_law(
        tb.Bridge(system, x0, root @ x1, 0.0, 2.0, observe=root),
        *conditioned(*prior, selector(n, 6, root), root @ x1)[:2],
    )
    step, B = system.transition(0.7, 2.0), system.g(0.7, x0[None])[0]
    lever = root @ step.matrix
    close(bridge.gain(0.7), B.T @ lever.T @ lever / (1 + root @ step.covariance @ root.T), 1e-8)


@pytest.mark.parametrize("system", [tb.Langevin(1), tb.Langevin(1, stiffness=-400.0)])
def test_a_growing_terminal_cost_tends_to_the_pin(system):
    x0, x1 = randn(2, 2)
    hard = tb.Bridge(system, x0, x1)
    for call in ("mean", "gain", "covariance"):
        soft = [
            getattr(tb.Bridge(system, x0, x1, terminal_cost=F), call)(0.9) for F in (1e4, 1e8, 1e16)
        ]
        gaps = [relative(value, getattr(hard, call)(0.9)) for value in soft]
        assert gaps[0] > 1e3 * gaps[1] and gaps[2] < 1e-9
