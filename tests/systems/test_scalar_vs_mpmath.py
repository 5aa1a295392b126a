"""Scalar copies against the textbook formulas, in arithmetic wide enough for any rate."""

import mpmath as mp
import pytest
import torch
from torch import nn

import torchbridge as tb
from torchbridge.linalg import factors

RATES = [0.0, 1e-12, -1e-12, 1e-5, 0.04, 0.2, 3.0, -3.0, 40.0, -40.0, 1e6]
SIGMA, MEAN, X0, X1, END = 0.7, 0.4, 1.3, -0.6, 1.5


def exact(rate, t, noise):
    """Return the state and the control of a bridge, then the mean and variance of a transition."""
    rate = rate or mp.mpf("1e-60")

    def transition(h):
        decay = mp.exp(-rate * h)
        return decay, MEAN * (1 - decay), mp.mpf(SIGMA) ** 2 * (1 - decay**2) / (2 * rate)

    F, early, P = transition(mp.mpf(t))
    G, late, V = transition(END - mp.mpf(t))
    free = F * X0 + early
    whole = V + G * P * G
    x = free + P * G * (X1 - G * free - late) / whole + mp.sqrt(P * V / whole) * noise
    return x, SIGMA * G * (X1 - G * x - late) / V, free, P


@pytest.mark.parametrize("t", [1e-7, 0.4, END - 1e-6])
def test_values_and_gradients_at_any_rate(t):
    rates = nn.Parameter(torch.tensor(RATES, dtype=torch.float64))
    system = tb.OrnsteinUhlenbeck(len(RATES), rates, SIGMA, MEAN)
    x0, x1 = (torch.full_like(rates, value) for value in (X0, X1))

    def results():
        generator = torch.Generator().manual_seed(0)
        target = tb.matching_targets(system, x0, x1, t, t1=END, generator=generator)
        law = system.transition(0.0, t)
        found = (target.x, target.control, law.matrix @ x0 + law.shift, law.covariance.diagonal())
        return found, target.noise.tolist()

    tracked, noises = results()
    with torch.no_grad():
        plain = results()[0]
    with mp.workdps(200):
        tiny = mp.mpf("1e-40")
        for which, values in enumerate(tracked):
            slopes = torch.autograd.grad(values.sum(), rates, retain_graph=True)[0]
            for copy, (rate, noise) in enumerate(zip(map(mp.mpf, RATES), noises)):
                value = float(exact(rate, t, noise)[which])
                rise = exact(rate + tiny, t, noise)[which] - exact(rate - tiny, t, noise)[which]
                slope = float(rise / (2 * tiny))
                assert values[copy].item() == pytest.approx(value, rel=1e-12, abs=1e-300)
                assert plain[which][copy].item() == pytest.approx(value, rel=1e-12, abs=1e-300)
                assert slopes[copy].item() == pytest.approx(slope, rel=1e-9, abs=1e-14 * abs(value))


def test_single_precision_targets_of_many_rates():
    rates = torch.tensor(RATES, dtype=torch.float64).repeat(30)
    system = tb.OrnsteinUhlenbeck(len(rates), rates, SIGMA, MEAN)
    times = torch.tensor([0.0, 1e-4, 0.7, 1.499], dtype=torch.float64)
    ends = [torch.full((4, len(rates)), value) for value in (X0, X1)]
    generator = torch.Generator().manual_seed(0)
    target = tb.matching_targets(system, *ends, times, t1=END, generator=generator)
    assert target.x.dtype == target.control.dtype == torch.float32
    with mp.workdps(200):
        for row, t in enumerate(times.tolist()):
            for copy, rate in enumerate(RATES):
                x, control, *_ = exact(mp.mpf(rate), t, target.noise[row, copy].item())
                assert target.x[row, copy].item() == pytest.approx(float(x), abs=1e-6)
                assert target.control[row, copy].item() == pytest.approx(float(control), 1e-5, 1e-5)


@pytest.mark.parametrize("columns", [1, 2, 5])
@pytest.mark.parametrize("size", [1.0, 1e-200, 1e200])
def test_one_row_factors_neither_overflow_nor_lose_their_gradient(columns, size):
    rows = torch.randn(3, 1, columns, generator=torch.Generator().manual_seed(0)).double()
    rows[0] = 0
    lengths = rows.norm(dim=-1, keepdim=True)
    torch.testing.assert_close(factors.tria(rows * size) / size, lengths)
    rows.requires_grad_()
    for factor in (factors.tria, factors.compress):
        squares = (factor(rows * size) / size).square()
        torch.testing.assert_close(squares, lengths.square())
        torch.testing.assert_close(torch.autograd.grad(squares.sum(), rows)[0], 2 * rows)
