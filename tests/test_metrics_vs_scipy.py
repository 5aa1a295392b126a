import numpy as np
import torch
from helpers import close, randn, tensor
from scipy import linalg, optimize, stats
from torch.distributions import MultivariateNormal, kl_divergence

from torchbridge import metrics


def test_weighted_distances_on_the_line():
    sample = randn(30), randn(20) + 1, torch.rand(30), torch.rand(20)
    close(tensor(metrics.w1(*sample)), stats.wasserstein_distance(*sample), 1e-6)
    close(tensor(metrics.energy_distance(*sample)), stats.energy_distance(*sample) ** 2, 1e-6)
    close(tensor(metrics.sliced_wasserstein(*sample)), metrics.w2(*sample), 1e-6)


def test_w2_is_the_best_assignment_in_any_units():
    x, y = randn(2, 25, 3)
    cost = torch.cdist(x, y).square().numpy()
    expected = cost[optimize.linear_sum_assignment(cost)].mean() ** 0.5
    close(
        tensor([metrics.w2(x + 1e6, y + 1e6), metrics.w2(1e-9 * x, 1e-9 * y) * 1e9]),
        [expected] * 2,
        1e-8,
    )


def test_gaussian_distances():
    (m0, m1), (c0, c1) = randn(2, 3), (root @ root.T for root in randn(2, 3, 5))
    expected = (
        (m0 - m1).square().sum() + (c0 + c1).trace() - 2 * np.trace(linalg.sqrtm(c0 @ c1)).real
    )
    close(tensor(metrics.bures_wasserstein(m0, c0, m1, c1) ** 2), expected, 1e-8)
    close(
        tensor(metrics.gaussian_kl(m0, c0, m1, c1)),
        kl_divergence(MultivariateNormal(m0, c0), MultivariateNormal(m1, c1)),
    )
