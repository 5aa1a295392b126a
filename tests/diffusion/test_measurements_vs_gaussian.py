"""Samples and estimates given a measurement, against a Gaussian's exact posterior."""

import math

import pytest
import torch
from gaussian_targets import F64, Exact, Problem, correlated

import torchbridge as tb

MATRIX = torch.tensor([[1.0, 0, 0, 0], [0, 1, -2, 0]], dtype=F64)


def posterior(problem, matrix, noise, label=-1):
    """Return a value that is 1.5 spreads from the expected one, and the moments given it."""
    factor = problem.axes.T * problem.unit
    mean = problem.centre + factor @ problem.means[label]
    if problem.source is not None:
        mean = mean + problem.source.flatten()
    covariance = factor @ problem.covariance @ factor.T
    seen = matrix @ covariance @ matrix.T + noise**2 * torch.eye(len(matrix))
    miss = 1.5 * seen.diagonal().sqrt()
    gain = covariance @ matrix.T @ seen.inverse()
    return matrix @ mean + miss, mean + gain @ miss, covariance - gain @ matrix @ covariance


def errors(samples, mean, covariance):
    """Return the worst errors of a mean and of a spread, over the spread in that direction."""
    variances, directions = torch.linalg.eigh(covariance)
    free = variances > 1e-9 * variances.max()
    z = (samples.flatten(1).double() - mean) @ directions[:, free] / variances[free].sqrt()
    spreads = torch.linalg.eigvalsh(z.T.cov()).sqrt() if len(z) > 1 else torch.ones(1)
    return float(z.mean(0).abs().max()), float((spreads - 1).abs().max())


def measurement(matrix, value, noise):
    return tb.Measurement(lambda x: x.flatten(1) @ matrix.float().T, value.float(), noise)


CASES = {
    "exact": (lambda: tb.Brownian(4), {}, 0.0),
    "noisy": (lambda: tb.Brownian(4), {}, 0.3),
    "nearly exact": (lambda: tb.Brownian(4), {}, 0.003),
    "source and class": (lambda: tb.Brownian(4), {"source": True, "shift": 0.5}, 0.1),
    "second order": (lambda: tb.Langevin(2), {}, 0.0),
    "in a basis": (lambda: tb.Heat(tb.bases.Cosine((4,))), {}, 0.05),
}


@pytest.mark.parametrize("case", CASES)
def test_an_exact_network_gives_the_posterior(case):
    torch.manual_seed(0)
    system, options, noise = CASES[case]
    problem = Problem(system(), (4,), correlated(4), **options)
    label = 1 if "shift" in options else None
    value, mean, covariance = posterior(problem, MATRIX, noise, label or -1)
    seen = measurement(MATRIX, value, noise)
    samples = problem.model.generate(problem.source, label, 12000, measurement=seen)
    assert max(errors(samples, mean, covariance)) < 0.03
    best = problem.model.estimate(problem.source, label, seen)
    assert errors(best, mean, covariance)[0] < 0.03
    if not noise:
        assert (samples.double() @ MATRIX.T - value).abs().max() < 1e-4


@pytest.mark.parametrize(("noise", "tolerance"), [(1.0, 0.03), (0.5, 0.03), (0.0, 0.06)])
def test_the_default_evaluations_give_the_posterior_with_any_fresh_noise(noise, tolerance):
    torch.manual_seed(0)
    problem = Problem(tb.Brownian(4), (4,), correlated(4, 0.9))
    value, mean, covariance = posterior(problem, MATRIX, 0.0)
    seen = measurement(MATRIX, value, 0.0)
    samples = problem.model.generate(n=12000, noise=noise, measurement=seen)
    assert max(errors(samples, mean, covariance)) < tolerance


class Lopsided(Exact):
    """Has a Jacobian that is no covariance at high noise, as a trained network's may be."""

    def forward(self, t, x):
        angle = math.pi / 2 * t[:, None]
        error = torch.stack([(4 * x[:, 0]).sin() / 2, x[:, 0]], 1)
        return super().forward(t, x) + (t < 0.2)[:, None] * angle.sin() * error


def test_a_jacobian_that_is_no_covariance_throws_no_sample_out():
    torch.manual_seed(0)
    model = tb.DiffusionBridge(tb.Brownian(2), Lopsided(), 1).fit({"target": torch.randn(9000, 2)})
    seen = tb.Measurement(lambda x: x[:, 0], torch.ones(1))
    assert model.generate(n=4000, measurement=seen)[:, 1].abs().max() < 5


def test_the_estimate_of_a_gaussian_image_is_its_posterior_mean():
    torch.manual_seed(0)
    problem = Problem(tb.Brownian(1), (1, 3, 3), 0.7 + 0.3 * torch.eye(9, dtype=F64))
    matrix = torch.eye(9, dtype=F64)[::4]
    value, mean, covariance = posterior(problem, matrix, 0.3)
    best = problem.model.estimate(measurement=measurement(matrix, value, 0.3))
    assert errors(best, mean, covariance)[0] < 0.03


def test_a_system_that_hides_some_values_for_long_is_named():
    torch.manual_seed(0)
    model = tb.DiffusionBridge(tb.Langevin(2), steps=20).fit({"target": 10 * torch.randn(99, 4)})
    seen = tb.Measurement(lambda x: x[:, 0], torch.ones(1))
    with pytest.warns(tb.PrecisionWarning, match="bear on a measurement"):
        model.generate(measurement=seen)


def test_a_smooth_signal_is_continued_from_its_first_half():
    torch.manual_seed(0)
    places = torch.arange(16, dtype=F64)
    covariance = (-((places[:, None] - places) ** 2) / 32).exp() + 1e-5 * torch.eye(16)
    problem = Problem(tb.Brownian(16), (16,), covariance)
    x = torch.linalg.cholesky(covariance) @ torch.randn(16, dtype=F64)
    gain = covariance[8:, :8] @ covariance[:8, :8].inverse()
    spreads = (covariance[8:, 8:] - gain @ covariance[:8, 8:]).diagonal().sqrt()
    seen = tb.Measurement(lambda x: x[:, :8], (problem.centre + x)[:8].float())
    best = problem.model.estimate(measurement=seen)[0].sub(problem.centre)[8:]
    assert ((best - gain @ x[:8]) / spreads).abs().max() < 0.1
