import ot
import pytest
import torch
from helpers import F64, close, randn

import torchbridge as tb
from torchbridge._rows import distinct
from torchbridge.coupling import kernel, sinkhorn_plan, tiled_kernel


def masses(size):
    mass = torch.rand(size, dtype=F64) + 0.2
    return mass / mass.sum()


def reference(cost, p, q):
    return ot.sinkhorn(p, q, cost, 1.0, method="sinkhorn_log", numItermax=50_000, stopThr=1e-9)


@pytest.mark.parametrize("kept", [True, False])
def test_plan_matches_pot(kept, monkeypatch):
    if not kept:
        monkeypatch.setattr(sinkhorn_plan, "KEPT_UP_TO", 1600)
        monkeypatch.setattr(tiled_kernel, "_GROUP", 4)
        monkeypatch.setattr(tiled_kernel, "_TILE", 1)
    a, b, p, q = 3 * randn(60, 2), 3 * randn(45, 2) + 100, masses(60), masses(45)
    cost = torch.cdist(a, b) ** 2 / 2
    plan = p[:, None] * (sinkhorn_plan.sinkhorn(a, b, p, q, 1e-5, 5000).log_weights - cost).softmax(
        1
    )
    assert (plan - reference(cost, p, q)).abs().sum() < 1e-3


def test_the_cost_is_the_systems_own():
    system = tb.LinearSystem([[0, 1], [-1, -0.5]], [[0], [2]], [0.3, 1.0])
    x, y, p, q = randn(5, 2), randn(7, 2), masses(5), masses(7)
    model = tb.SinkhornBridge(system, tolerance=1e-6).fit(tb.Snapshots([0.5, 2.0], [x, y], [p, q]))
    cost = -system.log_prob([0.5, 2.0], torch.stack(torch.broadcast_tensors(x[:, None], y)))
    expected = reference(cost, p, q)
    start, end = model.sample([0.5, 2.0], 100_000)
    pairs = torch.cdist(start, x).argmin(1) * 7 + torch.cdist(end, y).argmin(1)
    close(torch.bincount(pairs, minlength=35).view(5, 7) / 100_000, expected, 0.004)
    landing = (expected / p[:, None]) @ y
    close(model.control(0.5, x), tb.Bridge(system, x, landing, 0.5, 2.0).control(0.5, x), 1e-4)


def test_a_solve_that_stops_short_says_so():
    data = tb.Snapshots([0, 1], list(randn(2, 200, 2)))
    with pytest.warns(tb.ConvergenceWarning, match="did not converge"):
        model = tb.SinkhornBridge(tb.Brownian(2, 0.01), max_iterations=5).fit(data)
    assert model.report["converged"] is False


def test_a_sparse_kernel_gives_the_true_error_when_exponents_outgrow_their_digits():
    mass, (a, b) = masses(400), 1e11 * randn(2, 400, 2)
    plan = sinkhorn_plan.sinkhorn(a, b, mass, mass, 1e-3, 60)
    columns = mass @ (plan.log_weights - torch.cdist(a, b).square() / 2).softmax(1)
    close((columns - mass).abs().sum(), plan.error, 0.02)


def test_average_over_uneven_blocks_matches_one_softmax_with_its_gradient(monkeypatch):
    monkeypatch.setattr(kernel, "BLOCK", 50)
    a, b, log_weights = randn(23, 3).requires_grad_(), randn(10, 3), randn(10)
    found = kernel.average(a, b, log_weights, b)
    expected = (log_weights - (a[:, None] - b).square().sum(-1) / 2).softmax(1) @ b
    close(found, expected, 1e-12)
    close(*(torch.autograd.grad(mean.square().sum(), a)[0] for mean in (found, expected)), 1e-12)


@pytest.mark.parametrize("tied", [False, True])
def test_distinct_rows_are_those_of_torch(tied):
    x = randn(40, 3)
    x = (x.round() if tied else x)[torch.randint(40, (300,))]
    assert all(
        map(torch.equal, distinct(x), x.unique(dim=0, return_inverse=True, return_counts=True))
    )
