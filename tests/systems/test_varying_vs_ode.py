import math

import numpy as np
import pytest
import torch
from helpers import close, randn, relative, tensor, varying
from scipy.integrate import solve_ivp

import torchbridge as tb


def integrated(system, s, t):
    """The transition by an eighth-order Runge-Kutta method."""

    def derivative(time, flat):
        A, B, a = (
            np.array(function(tensor(time)), dtype=float)
            for function in (system.A, system.B, system.offset)
        )
        Phi, W, c = flat[:4].reshape(2, 2), flat[4:8].reshape(2, 2), flat[8:]
        return np.concatenate([(A @ Phi).ravel(), (A @ W + W @ A.T + B @ B.T).ravel(), A @ c + a])

    end = tensor(
        solve_ivp(derivative, (s, t), [1, 0, 0, 1] + [0] * 6, "DOP853", rtol=1e-13, atol=1e-20).y[
            :, -1
        ]
    )
    return end[:4].view(2, 2), end[4:8].view(2, 2), end[8:]


def test_transitions_and_gain_match_an_independent_integrator():
    system, starts, ends = varying(), [0.0, 0.3, 2.0, 4.999], [5.0, 0.31, 4.5, 5.0]
    batch = system.transition(tensor(starts), tensor(ends))
    bridge = tb.Bridge(system, *randn(2, 2), 0.0, 5.0)
    for i, (s, t) in enumerate(zip(starts, ends)):
        Phi, W, c = integrated(system, s, t)
        assert (
            max(
                relative(batch.matrix[i], Phi),
                relative(batch.covariance[i], W),
                relative(batch.shift[i], c),
            )
            < 1e-9
        )
        if t == 5.0:
            assert (
                relative(bridge.gain(s), tensor([[0, 1 + s]]) @ Phi.T @ torch.linalg.solve(W, Phi))
                < 1e-8
            )


@pytest.mark.parametrize("t", [2**-20, 0.4, 1 - 2**-20])
def test_diffusion_schedules_match_closed_forms(t):
    preserving = tb.LinearSystem(
        lambda t: [[-(0.1 + 19.9 * t) / 2]], lambda t: [[(0.1 + 19.9 * t).sqrt()]]
    )
    assert (
        relative(preserving.transition(0.0, t).covariance, -tensor(-0.1 * t - 9.95 * t**2).expm1())
        < 1e-10
    )
    exploding = tb.Bridge(tb.LinearSystem([[0.0]], lambda t: [[(2 * t).sqrt()]]), [0.0], [1.0])
    assert relative(exploding.covariance(t), tensor(t**2 * (1 - t) * (1 + t))) < 1e-8
    assert relative(exploding.mean(t), tensor(t**2)) < 1e-8


@pytest.mark.parametrize("breakpoints", [[0.37], []])
def test_piecewise_systems(breakpoints):
    system = tb.LinearSystem(
        lambda t: [[-1.0 if t < 0.37 else 2.0]], [[1.0]], breakpoints=breakpoints
    )
    variance = (1 - math.exp(-0.74)) / 2 * math.exp(2.52) + (math.exp(2.52) - 1) / 4
    close(system.transition(0.0, 1.0).covariance, [[variance]], 1e-9)


def test_a_float32_module_as_a_coefficient():
    class Rate(torch.nn.Linear):
        def forward(self, t):
            return super().forward(t[None])[None]

    rate = Rate(1, 1)
    system = tb.LinearSystem(rate, [[1.0]])
    system.transition(0.0, 1.0).matrix.log().sum().backward()
    close(torch.cat([rate.weight.grad[0], rate.bias.grad]), [0.5, 1.0], 1e-6)
    assert len(list(system.parameters())) == 2


def test_lost_controllability_is_located():
    system = tb.LinearSystem([[0.0]], lambda t: [[1.0 if t < 0.6 else 0.0]])
    with pytest.raises(tb.UncontrollableError, match=r"t = 0\.6 to t = 1:"):
        tb.Bridge(system, [0.0], [1.0])
    close(tb.Bridge(system, [0.0], [1.0], 0.0, 0.5).mean(0.25), [0.5])
