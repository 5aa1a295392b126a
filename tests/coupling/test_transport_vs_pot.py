"""Exact transport by assignment, against POT's network simplex."""

import ot
import pytest
import torch
from helpers import F64, close, randn, tensor

from torchbridge import _transport, metrics


def even(size):
    return torch.full((size,), 1 / size, dtype=F64)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize(
    "shape", [(1, 1), (7, 1), (30, 30), (200, 200), (240, 60), (60, 240), (90, 70), (300, 10)]
)
def test_plans_are_feasible_and_cheapest(shape, power):
    cost = torch.cdist(randn(shape[0], 3), randn(shape[1], 3).abs() + 2) ** power
    cost, (p, q) = cost / cost.max(), map(even, shape)
    plan = _transport.plan(cost, p, q)
    close(torch.cat([plan.sum(1), plan.sum(0)]), torch.cat([p, q]), 1e-12)
    close((plan * cost).sum(), ot.emd2(p, q, cost), 1e-12)


@pytest.mark.parametrize("size", [20, 100, 250, 400])
def test_uneven_quotas_get_the_same_columns(size):
    quotas = torch.randint(1, 5, (size,))
    cost = torch.rand(int(quotas.sum()), size, dtype=F64)
    expected = ot.emd(torch.ones(len(cost), dtype=F64), quotas.double(), cost).argmax(1)
    assert torch.equal(_transport.assignment(cost, quotas), expected)


@pytest.mark.parametrize("power", [1, 2])
def test_uneven_and_empty_masses_get_the_cheapest_plan(power):
    cost = torch.cdist(randn(260, 3), 2 * randn(170, 3) + 1) ** power
    p, q = ((6 * randn(size)).exp() * (torch.arange(size) % 9 > 0) for size in cost.shape)
    cost, p, q = cost / cost.max(), p / p.sum(), q / q.sum()
    plan = _transport.plan(cost, p, q)
    close(torch.cat([plan.sum(1), plan.sum(0)]), torch.cat([p, q]), 1e-12)
    close((plan * cost).sum(), ot.emd2(p, q, cost), 1e-12)


def test_weights_that_are_nearly_whole_are_not_rounded():
    x, weights = tensor([[0.0], [1.0]]), tensor([0.5 + 1e-9, 0.5 - 1e-9])
    assert metrics.w1(x, x, None, weights) == pytest.approx(1e-9, rel=1e-4)


def test_ties_and_a_far_outlier():
    x, y = randn(2, 200, 2)
    far = tensor([[1e6, 0.0]])
    assert metrics.w2(0 * x, 0 * y) == 0
    found = metrics.w2(torch.cat([x, far]), torch.cat([y, far])) ** 2 * 201 / 200
    assert found == pytest.approx(float(ot.emd2(even(200), even(200), ot.dist(x, y))), rel=1e-8)
