"""What holds for the bridge of every system."""

import copy

import pytest
import torch
from helpers import (
    F64,
    SYSTEMS,
    close,
    conditioned,
    cross_covariance,
    joint_law,
    randn,
    relative,
    tensor,
)
from torch.distributions import MultivariateNormal

import torchbridge as tb


@pytest.fixture(params=SYSTEMS)
def system(request):
    return SYSTEMS[request.param]()


def dense_law(system, ts, x0, x1):
    n = system.state_dim
    mean, covariance = joint_law(system, ts, x0, torch.zeros(n, n, dtype=F64))
    return conditioned(mean, covariance, torch.eye(len(mean), dtype=F64)[-n:], x1)[:2]


def test_moments_and_densities_match_dense_conditioning(system):
    n, ts = system.state_dim, [0.2, 0.6, 1.1, 1.7]
    x0, x1 = randn(2, n)
    bridge, (mean, covariance) = tb.Bridge(system, x0, x1, 0.2, 1.7), dense_law(system, ts, x0, x1)
    close(bridge.mean(tensor(ts)).flatten(), mean, 1e-9)
    close(bridge.covariance(0.6, 1.1), covariance[n : 2 * n, 2 * n : 3 * n], 1e-9)
    paths = bridge.sample(ts, (3,))
    inner = MultivariateNormal(mean[n:-n], covariance[n:-n, n:-n])
    close(bridge.log_prob(ts, paths), inner.log_prob(torch.cat([paths[1], paths[2]], -1)), 1e-6)
    single = MultivariateNormal(mean[n : 2 * n], covariance[n : 2 * n, n : 2 * n])
    close(bridge.marginal(0.6).log_prob(paths[1]), single.log_prob(paths[1]), 1e-7)
    close(bridge.marginal(0.6).entropy(), single.entropy(), 1e-7)
    close(bridge.score(0.6, paths[1]), (single.mean - paths[1]) @ single.precision_matrix, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_shapes_dtypes_and_exact_pins(system, dtype):
    n, m = system.state_dim, system.noise_dim
    x0, x1 = torch.randn(3, 1, n, dtype=dtype), torch.randn(4, n, dtype=dtype)
    bridge, t = tb.Bridge(system, x0, x1, 0.1, 0.7), 0.1 + 0.5 * torch.rand(3, 4)
    paths = bridge.sample(torch.linspace(0.1, 0.7, 5))
    assert torch.equal(paths[0], x0.expand(3, 4, n)) and torch.equal(paths[-1], x1.expand(3, 4, n))
    assert torch.equal(bridge.marginal(0.7).sample(), paths[-1])
    results = [
        paths,
        bridge.mean(t),
        bridge.marginal(t).rsample((2,)),
        bridge.control(t, x1),
        bridge.gain(t),
    ]
    assert [r.shape for r in results] == [
        (5, 3, 4, n),
        (3, 4, n),
        (2, 3, 4, n),
        (3, 4, m),
        (3, 4, m, n),
    ]
    assert {r.dtype for r in results} == {dtype}
    assert torch.equal(copy.deepcopy(bridge).mean(t), results[1])


def test_paths_have_the_joint_law_in_any_order_of_times(system):
    bridge = tb.Bridge(system, *randn(2, system.state_dim))
    late, early, again = bridge.sample([0.55, 0.3, 0.55], (40_000,))
    assert torch.equal(late, again)
    assert relative(early.mean(0), bridge.mean(0.3)) < 0.02
    assert relative(cross_covariance(early, late), bridge.covariance(0.3, 0.55)) < 0.05
    assert relative(late.T.cov(), bridge.covariance(0.55)) < 0.03


def test_free_paths_and_their_density(system):
    n, ts = system.state_dim, [0.0, 0.5, 1.2]
    x0 = randn(n)
    mean, covariance = joint_law(system, ts, x0, torch.zeros(n, n, dtype=F64))
    paths = system.sample(x0.expand(30_000, n), ts)
    flat = torch.cat([paths[1], paths[2]], -1)
    assert relative(flat.T.cov(), covariance[n:, n:]) < 0.03
    close(
        system.log_prob(ts, paths[:, :5]),
        MultivariateNormal(mean[n:], covariance[n:, n:]).log_prob(flat[:5]),
        1e-7,
    )


def test_matching_targets_are_draws_from_the_marginal_with_their_controls(system):
    x0, x1 = randn(2, 500, system.state_dim)
    bridge = tb.Bridge(system, x0, x1, 0.5, 2.0)
    t = torch.cat([tensor([0.5]), 0.5 + 1.45 * torch.rand(499, dtype=F64)])
    target = tb.matching_targets(system, x0, x1, t, t0=0.5, t1=2.0)
    close(target.control, bridge.control(t, target.x), 1e-6)
    close(target.weight, 2.0 - t)
    marginal = tb.Bridge(system, x0[1:], x1[1:], 0.5, 2.0).marginal(t[1:])
    squared = -(marginal.score(target.x[1:]) * (target.x[1:] - marginal.mean)).sum(-1)
    close(squared, target.noise[1:].square().sum(-1), 1e-4)
    drawn = tb.matching_targets(system, x0.float(), x1.float())
    assert (
        drawn.control.dtype == torch.float32 and 0.45 < drawn.t.mean() < 0.55 and drawn.t.max() < 1
    )


def test_the_reversed_bridge_has_the_same_law(system):
    bridge = tb.Bridge(system, *randn(2, system.state_dim), 0.5, 1.5)
    back = bridge.reverse()
    close(back.mean(0.7), bridge.mean(1.3))
    close(back.covariance(0.7, 1.2), bridge.covariance(1.3, 0.8))
    close(back.reverse().gain(0.9), bridge.gain(0.9), 1e-8)
    # Anderson's reversal: the two controls differ by the score.
    x = bridge.marginal(1.3).sample()
    B = system.g(1.3, x[None])[0]
    close(back.control(0.7, x), B.T @ bridge.score(1.3, x) - bridge.control(1.3, x), 1e-7)
    path = bridge.sample([0.8, 1.3])
    close(back.log_prob([0.7, 1.2], path.flip(0)), bridge.log_prob([0.8, 1.3], path), 1e-6)


def test_a_generator_fixes_the_draws_and_leaves_the_global_one(system):
    bridge, before = tb.Bridge(system, *randn(2, system.state_dim)), torch.get_rng_state()
    first, second = (
        bridge.sample([0.5], generator=torch.Generator().manual_seed(1)) for _ in range(2)
    )
    assert torch.equal(first, second) and torch.equal(before, torch.get_rng_state())


def test_autocast_does_not_touch_the_arithmetic(system):
    x0, x1 = torch.randn(2, 8, system.state_dim)

    def results():
        torch.manual_seed(0)
        bridge = tb.Bridge(system, x0, x1)
        return [
            bridge.sample([0.3, 0.6]),
            bridge.f(0.4, x0),
            tb.matching_targets(system, x0, x1).control,
        ]

    with torch.autocast("cpu", torch.bfloat16):
        cast = results()
    assert all(map(torch.equal, cast, results()))


def test_copies_are_the_kronecker_product():
    A, B = randn(3, 3), randn(3, 2)
    identity = torch.eye(30, dtype=F64)
    x0, x1 = randn(2, 4, 90)
    small, large = (
        tb.Bridge(s, x0, x1)
        for s in (
            tb.LinearSystem(A, B, copies=30),
            tb.LinearSystem(A.kron(identity), B.kron(identity)),
        )
    )
    close(small.mean(0.3), large.mean(0.3), 1e-8)
    close(small.gain(0.3), large.gain(0.3), 1e-8)
    close(small.covariance(0.3, 0.5), large.covariance(0.3, 0.5), 1e-8)


@pytest.mark.parametrize("name", SYSTEMS)
def test_marginals_expand_and_have_a_divergence(name):
    system = SYSTEMS[name]()
    bridge = tb.Bridge(system, *randn(2, system.state_dim))
    laws = bridge.marginal(0.4), bridge.marginal(0.5)
    p, q = (torch.distributions.MultivariateNormal(law.mean, law.covariance_matrix) for law in laws)
    divergence = torch.distributions.kl_divergence
    for pair in (laws, (laws[0], q), (p, laws[1])):
        assert relative(divergence(*pair), divergence(p, q)) < 1e-6
    assert laws[0].expand((3,)).sample().shape == (3, system.state_dim)
