"""The closed forms of Chen and Georgiou, on the closed-form path and on the general one."""

import pytest
import torch
from helpers import close, randn, tensor

import torchbridge as tb

PAIRS = [(0.1, 0.1), (0.2, 0.7), (0.5, 0.95), (0.0, 0.4), (0.6, 1.0)]
brownian = pytest.mark.parametrize("system", [tb.Brownian(1), tb.LinearSystem([[0]], [[1]])])
double_integrator = pytest.mark.parametrize(
    "system", [tb.Langevin(1), tb.LinearSystem([[0, 1], [0, 0]], [[0], [1]])]
)


@brownian
@pytest.mark.parametrize(("t", "s"), PAIRS)
def test_brownian_covariance_and_gain(system, t, s):
    bridge = tb.Bridge(system, [0.0], [0.0])
    close(bridge.covariance(t, s), [[t * (1 - s)]], 1e-12)
    close(bridge.gain(t), [[1 / (1 - t)]], 1e-12)
    close(bridge.f(t, tensor([[2.0]])), [[-2 / (1 - t)]], 1e-12)


@double_integrator
@pytest.mark.parametrize(("t", "s"), PAIRS)
def test_double_integrator_covariance_and_gain(system, t, s):
    bridge = tb.Bridge(system, [0.0, 0.0], [0.0, 0.0])
    close(bridge.gain(t), [[6 / (1 - t) ** 2, 4 / (1 - t)]], 1e-12)
    close(bridge.covariance(t, s)[1, 1], -t * (s - 1) * (3 * s * t - 3 * s + 1), 1e-12)
    close(bridge.covariance(t)[1, 1], -t * (3 * t**3 - 6 * t**2 + 4 * t - 1), 1e-12)
    close(bridge.covariance(s, t), bridge.covariance(t, s).T, 1e-12)


@double_integrator
@pytest.mark.parametrize("t", [0.0, 0.3, 0.9])
def test_mean_and_control_for_arbitrary_endpoints(system, t):
    def Phi(h):
        return tensor([[1, h], [0, 1]])

    def P(h):
        return tensor([[h**3 / 3, h**2 / 2], [h**2 / 2, h]])

    x0, x1, x = randn(3, 2)
    bridge = tb.Bridge(system, x0, x1)
    close(
        bridge.mean(t),
        Phi(t) @ x0 + P(t) @ Phi(1 - t).T @ torch.linalg.solve(P(1), x1 - Phi(1) @ x0),
        1e-12,
    )
    close(
        bridge.control(t, x),
        -tensor([[6 / (1 - t) ** 2, 4 / (1 - t)]]) @ (x - Phi(t - 1) @ x1),
        1e-12,
    )


@brownian
def test_finite_penalty_solves_the_riccati_equation(system):
    F = 3.0
    close(
        tb.Bridge(system, [0.0], [0.0], terminal_cost=F).gain(tensor([0, 0.4, 1])).flatten(),
        [1 / (1 / F + 1 - t) for t in (0, 0.4, 1)],
        1e-12,
    )


def test_covariances_obey_their_differential_equations():
    A, B = randn(3, 3), randn(3, 1)
    system = tb.LinearSystem(A, B)
    bridge = tb.Bridge(system, *randn(2, 3))

    def derivative(function, t):
        return (function(t + 1e-5) - function(t - 1e-5)) / 2e-5

    P, Q, closed = (
        system.transition(0.0, 0.6).covariance,
        bridge.covariance(0.6),
        A - B @ bridge.gain(0.6),
    )
    close(
        derivative(lambda t: system.transition(0.0, t).covariance, 0.6),
        A @ P + P @ A.T + B @ B.T,
        1e-7,
    )
    close(derivative(bridge.covariance, 0.6), closed @ Q + Q @ closed.T + B @ B.T, 1e-7)
    close(
        derivative(lambda s: bridge.covariance(0.2, s), 0.6),
        bridge.covariance(0.2, 0.6) @ closed.T,
        1e-7,
    )
