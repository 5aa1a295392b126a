"""Each fast path gives what the general path gives."""

import pytest
import torch
from helpers import F64, SYSTEMS, close, randn, tensor
from oracle import chain, random_pair, second_order

import torchbridge as tb
from torchbridge import _random
from torchbridge.coupling import sinkhorn_plan, sweeps
from torchbridge.linalg.blocks import apply


def targets(system, x0, x1, t):
    return tb.matching_targets(system, x0, x1, t, t0=1.0, t1=3.0, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(("order", "dim"), [(1, 2), (2, 2), (2, 40), (3, 2), (5, 2)])
def test_closed_forms_of_chains(order, dim):
    A, B = chain(order)
    fast, general = tb.IntegratorChain(dim, order, 0.7), tb.LinearSystem(A, 0.7 * B, copies=dim)
    (x0, x1), t = randn(2, 6, dim * order), tensor([1, 1.001, 1.4, 2, 2.6, 2.99])
    for ours, theirs in zip(targets(fast, x0, x1, t), targets(general, x0, x1, t)):
        close(ours, theirs, 1e-8)
    paths = [
        tb.Bridge(s, x0, x1, 1.0, 3.0).sample(t, generator=torch.Generator().manual_seed(0)) for s in (fast, general)
    ]
    close(*paths, 1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (F64, 1e-9)])
@pytest.mark.parametrize("pair", [random_pair(8, 2, 0), random_pair(4, 1, 1), second_order(0, 20)])
def test_tables_of_dense_systems(pair, dtype, tolerance):
    system = tb.LinearSystem(*pair, torch.ones(len(pair[0])))
    x0, x1 = torch.randn(2, 300, system.state_dim, dtype=dtype)
    t = torch.cat([tensor([1, 1 + 1e-9, 3 - 1e-6]), 1 + 2 * torch.rand(297, dtype=F64)])
    fast, flow = targets(system, x0, x1, t), system._flow()
    assert flow.remember("tables", dict)[2.0, dtype] is not None
    for found, law in zip((fast.x, fast.control), flow.targets(tensor(1.0), t, tensor(3.0))):
        exact = law.mean(x0.double(), x1.double()) + apply(law.factor, fast.noise.double())
        assert ((found - exact).norm(dim=1) / (exact.norm(dim=1) + exact.norm(dim=1).median())).max() < tolerance


def test_a_system_too_rough_to_tabulate_is_computed_exactly():
    system, (x0, x1), t = tb.Langevin(1, stiffness=1e7), randn(2, 300, 2), 1 + 2 * torch.rand(300, dtype=F64)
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


def test_the_thinned_kernel(monkeypatch):
    a, b, mass = 30 * randn(400, 3), 30 * randn(400, 3), torch.full((400,), 1 / 400, dtype=F64)
    thinned, found = [], sweeps.Kernel._few_entries
    monkeypatch.setattr(sweeps.Kernel, "_few_entries", lambda *given: thinned.append(found(*given)) or thinned[-1])
    plan = sinkhorn_plan.sinkhorn(a, b, mass, mass, 1e-3, 5000)
    columns = mass @ (plan.log_weights - torch.cdist(a, b).square() / 2).softmax(1)
    assert thinned[-1] is not None and (columns - mass).abs().sum() < 1.1e-3


def test_a_large_draw_is_white_and_the_same_on_one_core_or_two(monkeypatch):
    draws = []
    for cores in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda cores=cores: cores)
        draws.append(_random.normal((128, 2**14), randn(1), torch.Generator().manual_seed(0)))
    assert torch.equal(*draws)
    close(draws[0] @ draws[0].mT / 2**14, torch.eye(128), 0.05)
