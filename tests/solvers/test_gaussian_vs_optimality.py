import pytest
import torch
import torchsde
from helpers import F64, SYSTEMS, close, cross_covariance, randn, relative, tensor
from torch.autograd import gradcheck

import torchbridge as tb


def random_moments(n):
    roots = randn(2, n, n + 2) / 2
    return randn(n), roots[0] @ roots[0].T, randn(n), roots[1] @ roots[1].T


@pytest.mark.parametrize("name", [*SYSTEMS, 3, 4, 5])
def test_the_joint_precision_has_the_references_cross_term(name):
    system = (
        SYSTEMS[name]()
        if name in SYSTEMS
        else tb.LinearSystem(randn(name, name), randn(name, name - 2), randn(name))
    )
    n, step = system.state_dim, system.transition(0.0, 2.0)
    mean0, cov0, mean1, cov1 = random_moments(n)
    exact, ends = (
        tb.GaussianBridge.from_moments(system, mean0, cov0, mean1, cov1, 0.0, 2.0),
        tensor([0.0, 2.0]),
    )
    close(exact.mean(ends), torch.stack([mean0, mean1]))
    close(exact.covariance(ends), torch.stack([cov0, cov1]))
    joint = exact.covariance(ends[:, None], ends).transpose(1, 2).reshape(2 * n, 2 * n)
    assert relative(joint.inverse()[:n, n:], -step.matrix.T @ step.covariance.inverse()) < 1e-8


def test_the_brownian_formula():
    """Bunne, Hsieh, Cuturi and Krause (2023), for commuting covariances."""
    a, b, sigma, t = tensor([1.0, 4.0]), tensor([0.25, 2.0]), 0.7, 0.3
    exact = tb.GaussianBridge.from_moments(
        tb.Brownian(2, sigma), [0, 0], a.diag(), [1, 2], b.diag()
    )
    cross = ((4 * a * b + sigma**4).sqrt() - sigma**2) / 2
    close(exact.covariance(0.0, 1.0), cross.diag(), 1e-12)
    close(
        exact.covariance(t),
        ((1 - t) ** 2 * a + t**2 * b + t * (1 - t) * (2 * cross + sigma**2)).diag(),
        1e-12,
    )


def test_the_drift_reaches_the_target_at_the_stated_energy():
    system = SYSTEMS["dense"]()
    moments = random_moments(4)
    exact = tb.GaussianBridge.from_moments(system, *moments, 0.0, 2.0)
    x0 = exact.sample([0.0], 10_000)[0]
    source = torchsde.BrownianInterval(0.0, 2.0, (10_000, 2), F64, entropy=0, dt=0.01)
    paths, cost = torchsde.sdeint(
        exact, x0, [0.0, 0.7, 2.0], bm=source, dt=0.01, method="euler", logqp=True
    )
    close(paths[-1].mean(0), moments[2], 0.06)
    assert relative(paths[-1].T.cov(), moments[3]) < 0.06
    assert relative(2 * cost.sum(0).mean(), exact.control_energy()) < 0.04
    for end in (paths[-1], exact.push(paths[1], [0.7, 2.0])[-1]):
        assert relative(cross_covariance(paths[1], end), exact.covariance(0.7, 2.0)) < 0.08


@pytest.mark.parametrize("name", SYSTEMS)
def test_two_points_give_back_the_bridge(name):
    system = SYSTEMS[name]()
    (x0, x1, x), zero, ts = (
        randn(3, system.state_dim),
        torch.zeros(system.state_dim, system.state_dim),
        tensor([0, 0.3, 0.99]),
    )
    exact, bridge = (
        tb.GaussianBridge.from_moments(system, x0, zero, x1, zero),
        tb.Bridge(system, x0, x1),
    )
    close(exact.mean(ts), bridge.mean(ts))
    close(exact.covariance(ts, 0.5), bridge.covariance(ts, 0.5))
    close(exact.control(ts, x), bridge.control(ts, x), 1e-7)
    close(exact.sample([1.0], 2)[0], x1.expand(2, -1))
    assert exact.control_energy() == torch.inf


def test_gradients_at_identity_covariances():
    def calls(mean, first, second, friction):
        torch.manual_seed(0)
        exact = tb.GaussianBridge.from_moments(
            tb.Langevin(2, friction), mean, first @ first.T, -mean, second @ second.T
        )
        return (
            exact.covariance(0.2, 0.7),
            exact.control(0.4, mean),
            exact.control_energy(),
            exact.sample([0.5], 2),
        )

    inputs = [randn(4), torch.eye(4, dtype=F64), torch.eye(4, dtype=F64), tensor(0.0)]
    assert gradcheck(calls, [value.requires_grad_() for value in inputs], fast_mode=True)


def test_sinkhorn_tends_to_the_gaussian_bridge():
    exact, errors = tb.GaussianBridge.from_moments(tb.Langevin(1), *random_moments(2)), []
    for size in (10, 3000):
        data = tb.Snapshots([0, 1], [exact.sample([t], size)[0] for t in (0.0, 1.0)])
        x, y = tb.SinkhornBridge(exact.system).fit(data).sample([0.2, 0.7], 20_000)
        errors.append(
            relative(
                cross_covariance(x, y),
                tb.GaussianBridge(exact.system).fit(data).covariance(0.2, 0.7),
            )
        )
    assert errors[1] < min(0.05, errors[0] / 2)
