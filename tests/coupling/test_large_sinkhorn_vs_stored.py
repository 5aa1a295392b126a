import math

import numpy as np
import pytest
import torch
from helpers import F64, close, randn

from torchbridge.coupling import corrections, sampler, sinkhorn_plan, tiled_kernel
from torchbridge.coupling.near_groups import near_groups
from torchbridge.coupling.sinkhorn_plan import sinkhorn
from torchbridge.coupling.subsets import spread_subset
from torchbridge.coupling.tiled_kernel import TiledKernel

CLOUDS = {
    "warm": lambda: (randn(900, 6), randn(700, 6) + 3),
    "cold": lambda: (12 * randn(700, 2), 12 * randn(900, 2)),
    "folded": lambda: (3 * randn(800, 4), 3 * randn(800, 4).abs()),
    "wide": lambda: (3 * randn(800, 30), 3 * randn(800, 30)),
    "clustered": lambda: tuple(
        randn(800, 3) + 6 * randn(k, 3)[torch.randint(k, (800,))] for k in (3, 5)
    ),
    "repeated": lambda: (3 * randn(800, 2).round(), 3 * randn(800, 2).round()),
}


def masses(points, spread=1.0):
    return (spread * randn(len(points))).softmax(0)


def plan_of(a, b, p, log_weights):
    return p[:, None] * (log_weights - torch.cdist(a, b).square() / 2).softmax(1)


def true_error(a, b, p, q, log_weights, penalty=math.inf):
    wanted = (q.log() - (log_weights - q.log()) / penalty).softmax(0)
    return float((plan_of(a, b, p, log_weights).sum(0) - wanted).abs().sum())


@pytest.fixture
def sweeps(monkeypatch):
    """Make small problems count as large ones, and list the sweeps of their whole kernels."""
    monkeypatch.setattr(sinkhorn_plan, "KEPT_UP_TO", 200_000)
    monkeypatch.setattr(sampler, "_LEAST_SIDE", 500)
    monkeypatch.setattr(tiled_kernel, "_GROUP", 16)
    monkeypatch.setattr(tiled_kernel, "_TILE", 1)
    made, sweep = [], TiledKernel.sweep
    monkeypatch.setattr(TiledKernel, "sweep", lambda *given: made.append(1) or sweep(*given))
    return made


@pytest.mark.parametrize("penalty", [math.inf, 20.0])
@pytest.mark.parametrize("name", CLOUDS)
def test_few_sweeps_give_the_stored_kernels_plan_and_its_true_error(
    name, penalty, sweeps, monkeypatch
):
    a, b = CLOUDS[name]()
    p, q = masses(a), masses(b)
    found = sinkhorn(a, b, p, q, 1e-3, 5000, penalty)
    assert 0 < len(sweeps) <= 8 and found.error <= 1e-3
    assert true_error(a, b, p, q, found.log_weights, penalty) == pytest.approx(
        found.error, abs=5e-5
    )
    monkeypatch.setattr(sinkhorn_plan, "KEPT_UP_TO", 2**27)
    stored = sinkhorn(a, b, p, q, 1e-4, 5000, penalty)
    assert (
        plan_of(a, b, p, found.log_weights) - plan_of(a, b, p, stored.log_weights)
    ).abs().sum() < 0.01


def test_masses_of_many_orders_and_a_tight_tolerance(sweeps):
    a, b = CLOUDS["folded"]()
    p, q = masses(a, 4.0), masses(b, 4.0)
    assert true_error(a, b, p, q, sinkhorn(a, b, p, q, 1e-5, 200).log_weights) < 1.1e-5


def test_a_good_start_saves_sweeps_and_a_bad_one_costs_one(sweeps):
    a, b = CLOUDS["folded"]()
    p, q = masses(a), masses(b)
    first, needed = sinkhorn(a, b, p, q, 1e-3, 5000), len(sweeps)
    assert sinkhorn(a, b, p, q, 2e-3, 5000, start=first.log_weights).iterations == 1
    sweeps.clear()
    again = sinkhorn(a, b, p, q, 1e-3, 5000, start=30 * randn(len(b)))
    assert len(sweeps) == needed + 1 and torch.equal(again.log_weights, first.log_weights)


@pytest.mark.parametrize("budget", [1, 2, 5])
def test_a_solve_that_stops_short_keeps_its_budget_and_gives_its_true_error(budget, sweeps):
    a, b = CLOUDS["cold"]()
    p, q = masses(a), masses(b)
    plan = sinkhorn(a, b, p, q, 1e-5, budget)
    assert len(sweeps) <= plan.iterations <= budget
    assert true_error(a, b, p, q, plan.log_weights) == pytest.approx(plan.error, abs=1e-5)


@pytest.mark.parametrize("harm", [0.3, 30.0])
def test_corrections_that_mislead_give_way_to_the_plain_iteration(harm, sweeps, monkeypatch):
    iterate = corrections.iterate

    def misleading(kernel, mass, target, potential, *limits):
        if isinstance(kernel, TiledKernel):
            return iterate(kernel, mass, target, potential, *limits)
        return potential + harm * randn(len(potential)), 0.0, 1

    monkeypatch.setattr(corrections, "iterate", misleading)
    a, b = CLOUDS["warm"]()
    p, q = masses(a), masses(b)
    assert true_error(a, b, p, q, sinkhorn(a, b, p, q, 1e-3, 100).log_weights) < 1.05e-3


def test_a_first_correction_that_goes_too_far_is_shortened(sweeps, monkeypatch):
    iterate, kernels = corrections.iterate, []

    def overlong(kernel, mass, target, potential, *limits):
        solved, error, steps = iterate(kernel, mass, target, potential, *limits)
        kernels.append(kernel)
        return potential + (20 if len(kernels) == 1 else 1) * (solved - potential), error, steps

    monkeypatch.setattr(corrections, "iterate", overlong)
    a, b = CLOUDS["folded"]()
    p, q = masses(a), masses(b)
    assert true_error(a, b, p, q, sinkhorn(a, b, p, q, 1e-3, 100).log_weights) < 1.05e-3
    assert not any(isinstance(kernel, TiledKernel) for kernel in kernels)


@pytest.mark.parametrize("bounds", [2**25, 2**14])
def test_skipped_columns_come_back_as_the_potential_moves(bounds, sweeps, monkeypatch):
    monkeypatch.setattr(tiled_kernel, "_MOST_BOUNDS", bounds)
    a, b = CLOUDS["cold"]()
    p, kernel, log_weights = masses(a), TiledKernel(a, b), torch.zeros(len(b), dtype=F64)
    for step in (0, 0.1, 2, 100, 0.1, 1e6, 0.1):
        log_weights += step * randn(len(b))
        kernel.absorb(log_weights - b.square().sum(1) / 2, 1.0, 1e-5)
        columns = kernel.sweep(p.float(), torch.ones(len(b), dtype=torch.float32))[1]
        assert (columns - plan_of(a, b, p, log_weights).sum(0)).abs().sum() < 1e-5


def test_a_sample_has_the_kernels_column_sums_on_average(sweeps):
    a, b = CLOUDS["warm"]()
    p, potential, ones = masses(a), -b.square().sum(1) / 2, torch.ones(len(b), dtype=torch.float32)
    kernel, total = TiledKernel(a, b), torch.zeros(len(b), dtype=F64)
    kernel.absorb(potential, 1.0, 1e-3)
    for seed in range(16):
        drawing = sampler.Sampler(a, b, p, potential, np.random.default_rng(seed))
        kernel.sweep(p.float(), ones, drawing)
        sample = drawing.finish()
        sample.absorb(potential, 1.0, 1e-3)
        total += sample.sweep(p.float(), ones)[1]
    assert (total / 16 - plan_of(a, b, p, 0.0).sum(0)).abs().sum() < 0.02


def test_a_level_set_too_low_cannot_outgrow_twice_the_samples_size(sweeps, monkeypatch):
    monkeypatch.setattr(sampler.Sampler, "_depth_of_level", lambda self: 50.0)
    monkeypatch.setattr(sampler, "_FEW", 1)
    a, b = CLOUDS["warm"]()
    p, potential, kernel = masses(a), -b.square().sum(1) / 2, TiledKernel(a, b)
    drawing = sampler.Sampler(a, b, p, potential, np.random.default_rng(0))
    kernel.absorb(potential, 1.0, 1e-3)
    kernel.sweep(p.float(), torch.ones(len(b), dtype=torch.float32), drawing)
    assert 1 < drawing.finish()._exponents.nnz / sampler.sample_size(len(a), len(b)) < 2.02


@pytest.mark.parametrize(("count", "size"), [(1, 4), (5, 1), (129, 2), (1000, 64)])
def test_near_groups_share_out_a_line_in_runs(count, size):
    places = torch.randperm(count)
    groups = near_groups(torch.stack([0 * places, places], 1).double(), size)
    assert all(0 < len(group) <= size for group in groups)
    assert torch.cat(
        [places[group].sort().values for group in groups]
    ).sort().values.tolist() == list(range(count))
    assert all(places[group].max() - places[group].min() <= size for group in groups)


def test_a_subset_gives_each_region_its_mass():
    points = randn(5000, 1)
    mass = points[:, 0].softmax(0)
    picks, shares = spread_subset(points, mass, 200)
    edges = torch.linspace(-2, 3, 11, dtype=F64)
    close(shares @ (points[picks] < edges).double(), mass @ (points < edges).double(), 0.02)
