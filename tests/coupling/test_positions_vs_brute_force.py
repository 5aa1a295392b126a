"""The joint coupling of positions, against multi-marginal Sinkhorn on the whole table of paths."""

import pytest
import torch
from helpers import F64, close, cross_covariance, joint_law, randn, relative, tensor
from torch.distributions import MultivariateNormal

import torchbridge as tb
from torchbridge import _random

TIMES = [0.0, 1.0, 2.5]
CASES = {
    "free": (tb.Langevin(1, sigma=0.8), 1e6),
    "thermal": (tb.Langevin(1, friction=2.0, sigma=2.0, thermal=True), 1.0),
    "own": (tb.LinearSystem([[-0.2, 1], [-0.5, -0.3]], [[0.2], [1.0]], [0.5, -0.4]), 1e6),
}


def brute_force(system, velocity_variance, points, masses):
    mean, covariance = joint_law(
        system, TIMES, tensor([0, 0]), tensor([1e6, velocity_variance]).diag()
    )
    table = MultivariateNormal(mean[::2], covariance[::2, ::2]).log_prob(
        torch.stack(torch.meshgrid(*points, indexing="ij"), -1)
    )
    for _ in range(300):
        for axis, mass in enumerate(masses):
            total = table.logsumexp([k for k in range(3) if k != axis], keepdim=True)
            table = table - total + mass.log().view_as(total)
    return table.exp()


@pytest.mark.parametrize("name", CASES)
def test_points(name):
    points, masses = (
        [randn(size).sort().values for size in (4, 5, 3)],
        [randn(size).softmax(0) for size in (4, 5, 3)],
    )
    model = tb.SinkhornBridge(CASES[name][0], paths=20_000, sweeps=15).fit(
        tb.Snapshots(TIMES, points, masses)
    )
    index = [
        torch.bucketize(x[:, 0], values) for x, values in zip(model.sample(TIMES, 20_000), points)
    ]
    table = torch.zeros(4, 5, 3, dtype=F64).index_put(index, tensor(1 / 20_000), accumulate=True)
    assert (table - brute_force(*CASES[name], points, masses)).abs().sum() < 0.05
    for picks, mass in zip(index, masses):
        close(torch.bincount(picks, minlength=len(mass)) / 20_000, mass, 1e-4)


@pytest.mark.parametrize("name", CASES)
def test_gaussians(name):
    grid = torch.linspace(-6, 6, 41, dtype=F64)
    points, mass = (
        [m + s * grid for m, s in ((0, 0.5), (1, 0.8), (0.5, 0.6))],
        (-(grid**2) / 2).softmax(0),
    )
    table = brute_force(*CASES[name], points, [mass] * 3)
    expected = (points[0] - 0) @ table.sum(1) @ (points[2] - 0.5)
    shrunk = [m + s * (1 - mass @ mass).sqrt() * grid for m, s in ((0, 0.5), (1, 0.8), (0.5, 0.6))]
    exact = tb.GaussianBridge(CASES[name][0]).fit(tb.Snapshots(TIMES, shrunk, [mass] * 3))
    close(exact.covariance(0.0, 2.5)[0, 0], expected, 2e-3)


@pytest.mark.parametrize(
    "system",
    [
        tb.Langevin(2),
        tb.IntegratorChain(2, 3, 2.0),
        tb.LinearSystem([[0, 0.3, 1], [-0.3, 0, 0.5], [0, 0, -1]], torch.eye(3)),
    ],
)
def test_sampled_and_exact_joint_couplings_agree(system):
    data = tb.Snapshots(
        range(4), [randn(1000, 2) @ (torch.eye(2) + randn(2, 2) / 4) + k**2 / 3 for k in range(4)]
    )
    exact = tb.GaussianBridge(system).fit(data)
    early, late = (
        tb.SinkhornBridge(system, sweeps=10).fit(data).sample([0.5, 2.2], 2000, state=True)
    )
    close(late.mean(0), exact.mean(2.2), 0.1)
    assert (
        relative(cross_covariance(early, late)[:2, :2], exact.covariance(0.5, 2.2)[:2, :2]) < 0.15
    )


def test_velocities_are_continuous_through_snapshots_and_measured_ones_are_kept():
    clouds = [randn(100, 2) + k for k in range(3)]
    hidden = tb.SinkhornBridge(tb.Langevin(2), sweeps=2).fit(tb.Snapshots(range(3), clouds))
    before, at, after = hidden.sample([1 - 1e-6, 1, 1 + 1e-6], 50, state=True)
    close((after - before)[:, :2] / 2e-6, at[:, 2:], 0.01)
    measured = tb.SinkhornBridge(tb.Langevin(1)).fit(tb.Snapshots(range(3), clouds))
    assert torch.cdist(measured.sample([1.0], 10)[0], clouds[1]).min(1).values.max() < 1e-6


def test_a_subset_of_the_paths_is_unbiased_and_evenly_spread():
    points = randn(64, 2)
    picks = torch.stack([_random.stratified(points, 16, None) for _ in range(1500)])
    close(torch.bincount(picks.flatten()) / 1500, torch.full((64,), 0.25), 0.04)
    assert ((points[picks, 0] > points[:, 0].median()).sum(1) == 8).all()
