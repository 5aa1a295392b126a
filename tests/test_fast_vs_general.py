"""Each fast path gives what the general path gives."""

import math

import pytest
import torch
from helpers import F64, SYSTEMS, close, randn, tensor
from oracle import chain, random_pair, second_order

import torchbridge as tb
from torchbridge import _random
from torchbridge.bridges import paths
from torchbridge.coupling import sinkhorn_plan, tiled_kernel
from torchbridge.coupling.stored_kernel import StoredKernel
from torchbridge.coupling.tiled_kernel import TiledKernel
from torchbridge.linalg.blocks import apply


def targets(system, x0, x1, t):
    return tb.matching_targets(
        system, x0, x1, t, t0=1.0, t1=3.0, generator=torch.Generator().manual_seed(0)
    )


@pytest.mark.parametrize(("order", "dim"), [(1, 2), (2, 2), (2, 40), (3, 2), (5, 2)])
def test_closed_forms_of_chains(order, dim):
    A, B = chain(order)
    fast, general = tb.IntegratorChain(dim, order, 0.7), tb.LinearSystem(A, 0.7 * B, copies=dim)
    (x0, x1), t = randn(2, 6, dim * order), tensor([1, 1.001, 1.4, 2, 2.6, 2.99])
    for ours, theirs in zip(targets(fast, x0, x1, t), targets(general, x0, x1, t)):
        close(ours, theirs, 1e-8)
    paths = [
        tb.Bridge(s, x0, x1, 1.0, 3.0).sample(t, generator=torch.Generator().manual_seed(0))
        for s in (fast, general)
    ]
    close(*paths, 1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (F64, 1e-9)])
@pytest.mark.parametrize("pair", [random_pair(8, 2, 0), random_pair(4, 1, 1), second_order(0, 20)])
def test_tables_of_dense_systems(pair, dtype, tolerance):
    system = tb.LinearSystem(*pair, torch.ones(len(pair[0])))
    x0, x1 = torch.randn(2, 300, system.state_dim, dtype=dtype)
    t = torch.cat([tensor([1, 1 + 1e-9, 3 - 1e-6]), 1 + 2 * torch.rand(297, dtype=F64)])
    fast, kernel = targets(system, x0, x1, t), system._kernel()
    assert kernel.remember("tables", dict)[2.0, dtype] is not None
    for found, law in zip((fast.x, fast.control), kernel.targets(tensor(1.0), t, tensor(3.0))):
        exact = law.mean(x0.double(), x1.double()) + apply(law.factor, fast.noise.double())
        assert (
            (found - exact).norm(dim=1) / (exact.norm(dim=1) + exact.norm(dim=1).median())
        ).max() < tolerance


def test_a_system_too_rough_to_tabulate_is_computed_exactly():
    system, (x0, x1), t = (
        tb.Langevin(1, stiffness=1e7),
        randn(2, 300, 2),
        1 + 2 * torch.rand(300, dtype=F64),
    )
    target = targets(system, x0, x1, t)
    close(target.control, tb.Bridge(system, x0, x1, 1.0, 3.0).control(t, target.x), 1e-7)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_remembered_drift(name):
    system = SYSTEMS[name]()
    x0, x1, x = randn(3, 5, system.state_dim)
    bridge = tb.Bridge(system, x0, x1)
    for _ in range(2):
        close(bridge.f(0.3, x), system.f(0.3, x) + system.g_prod(0.3, x, bridge.control(0.3, x)))
        x1 += 1


@pytest.mark.parametrize(("spread", "tolerance"), [(15, 1e-3), (10, 1e-5)])
@pytest.mark.parametrize("form", [StoredKernel, TiledKernel])
def test_a_thinned_kernel_gives_the_error_of_the_whole_one(form, spread, tolerance, monkeypatch):
    a, b, made = spread * randn(500, 3), spread * randn(400, 3), []
    p, q = ((3 * torch.rand(len(x), dtype=F64)).softmax(0) for x in (a, b))
    a[0], b[0] = 8 * spread, -8 * spread
    monkeypatch.setattr(tiled_kernel, "_GROUP", 32)
    monkeypatch.setattr(tiled_kernel, "_TILE", 1)
    monkeypatch.setattr(sinkhorn_plan, "KEPT_UP_TO", 190_000 if form is TiledKernel else 2**27)
    choose = sinkhorn_plan._kernel
    monkeypatch.setattr(
        sinkhorn_plan, "_kernel", lambda *points: made.append(choose(*points)) or made[-1]
    )
    plan = sinkhorn_plan.sinkhorn(a, b, p, q, tolerance, 5000)
    columns = p @ (plan.log_weights - torch.cdist(a, b).square() / 2).softmax(1)
    assert isinstance(made[0], form) and made[0].spare < math.inf
    assert (columns - q).abs().sum() < 1.1 * tolerance


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("learning", [False, True])
def test_paths_that_share_rows_are_those_drawn_one_to_a_row(name, learning, monkeypatch):
    system, found = SYSTEMS[name](), []
    ends = randn(3, 2, 12, system.state_dim).requires_grad_(learning)
    for many in (1, 1000):
        monkeypatch.setattr(paths, "_MANY", many)
        bridge = tb.WaypointBridge(system, [0, 0.5, 1], ends)
        found.append(
            bridge.sample([0.7, 0.1, 0.5, 0.2], generator=torch.Generator().manual_seed(0))
        )
    close(*found, 1e-12)
    if learning:
        close(*(torch.autograd.grad(x.square().sum(), ends)[0] for x in found), 1e-10)


def test_a_large_draw_is_white_and_the_same_on_one_core_or_two(monkeypatch):
    draws = []
    for cores in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda cores=cores: cores)
        draws.append(_random.normal((128, 2**14), randn(1), torch.Generator().manual_seed(0)))
    assert torch.equal(*draws)
    close(draws[0] @ draws[0].mT / 2**14, torch.eye(128), 0.05)
