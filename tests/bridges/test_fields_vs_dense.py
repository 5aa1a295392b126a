"""Bridges of systems in a basis, against those of the same operator as one dense system."""

import math

import pytest
import torch
from fields import FIELDS, heat, wave
from helpers import F64, close, randn, relative, tensor
from torch.distributions import kl_divergence
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchbridge as tb

KNOTS = [0.5, 1.0, 1.5, 2.0]


def builder(kind, n):
    """Return a function that makes this kind of bridge of any system, for a batch of two."""
    values = randn(4, 2, n)
    gappy = values.clone()
    gappy[1, 0] = gappy[3, 1] = math.nan
    return {
        "pinned": lambda system: tb.Bridge(system, values[0], values[1, 0], 0.5, 2.0),
        "soft": lambda system: tb.Bridge(system, *values[:2], 0.5, 2.0, terminal_cost=3.0),
        "gaps": lambda system: tb.WaypointBridge(
            system, KNOTS, gappy, noise=[0.2, None, None, 0.3]
        ),
    }[kind]


def assert_same(ours, theirs):
    ts = tensor([0.7, 1.2, 1.9])
    column = ts[:, None]
    x = randn(2, ours.system.state_dim)
    xs = theirs.sample(ts)
    for call in (
        lambda bridge: bridge.mean(column),
        lambda bridge: bridge.covariance(column, 1.3),
        lambda bridge: bridge.gain(column),
        lambda bridge: bridge.control(column, x),
        lambda bridge: bridge.score(column, x),
        lambda bridge: bridge.f(1.2, x),
        lambda bridge: bridge.log_prob(ts, xs),
        lambda bridge: bridge.control_energy(),
    ):
        close(call(ours), call(theirs), 1e-9)
    law, expected = ours.marginal(column), theirs.marginal(column)
    close(law.variance, expected.variance, 1e-9)
    close(law.covariance_matrix, expected.covariance_matrix, 1e-9)
    close(law.log_prob(x), expected.log_prob(x), 1e-9)
    close(kl_divergence(law, expected), torch.zeros(3, 2), 1e-9)


@pytest.mark.parametrize("kind", ["pinned", "soft", "gaps"])
@pytest.mark.parametrize("name", FIELDS)
def test_bridges_in_modes(name, kind):
    system, dense = FIELDS[name]()
    ours, theirs = map(builder(kind, system.state_dim), (system, dense))
    assert ours._kernel().copies > 1
    assert_same(ours, theirs)
    assert_same(ours.reverse(), theirs.reverse())
    if kind == "gaps":
        close(ours.log_evidence(), theirs.log_evidence(), 1e-9)
        close(ours.mean(2.6), theirs.mean(2.6), 1e-9)


def test_variances_under_noise_that_differs_for_opposite_modes():
    system = tb.Heat(tb.bases.Fourier((4, 5)), sigma=randn(4, 5).exp())
    bridge = tb.Bridge(system, *randn(2, 20))
    close(bridge.marginal(0.3).variance, bridge.covariance(0.3).diagonal())


def test_draws_and_the_sde_have_the_dense_law():
    system, dense = FIELDS["wind"]()
    x0, x1 = randn(2, 12)
    ours, theirs = (tb.Bridge(each, x0, x1, 0.5, 1.5) for each in (system, dense))
    paths = ours.sample([0.8, 0.9], (8000,))
    solved = tb.sdeint(ours, x0.expand(8000, -1), [0.5, 0.9], 0.02)[1]
    for x in (paths[1], solved, ours.marginal(0.9).rsample((8000,))):
        close(x.mean(0), theirs.mean(0.9), 0.03)
        assert relative(x.T.cov(), theirs.covariance(0.9)) < 0.07
    assert relative(torch.cat(list(paths), -1).T.cov()[:12, 12:], theirs.covariance(0.8, 0.9)) < 0.1


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_shaped_pins_come_back_exactly(dtype):
    frames = randn(3, 2, 4, 3).to(dtype)
    times = [10.0, 11.0, 13.0]
    system, dense = FIELDS["wind"]()
    bridge = tb.WaypointBridge(system, times, frames)
    assert torch.equal(bridge.sample(times, (2,))[:, 1], frames)
    assert torch.equal(bridge.mean(tensor(times)[:, None]), frames)
    assert torch.equal(bridge.reverse().mean(12.0), frames[1])
    expected = tb.WaypointBridge(dense, times, frames.flatten(2)).mean(11.5)
    close(bridge.mean(11.5).flatten(1), expected, 1e-6)
    assert bridge.mean(11.5).dtype == dtype


def test_positions_of_a_wave_stay_in_modes():
    system, dense = wave()
    positions = randn(4, 2, 6)
    ours = tb.WaypointBridge(system, KNOTS, positions, [[1, 0]])
    theirs = tb.WaypointBridge(dense, KNOTS, positions, torch.eye(12, dtype=F64)[:6])
    assert ours._kernel().copies == 6
    assert_same(ours, theirs)
    assert torch.equal(ours.sample(KNOTS)[..., :6], positions)


def test_a_deep_pin_is_approached_in_modes():
    system = tb.IntegratorChain(4, 3).in_basis(tb.bases.Cosine(4))
    x0, x1 = randn(2, 12)
    bridge = tb.Bridge(system, x0, x1)
    paths = tb.sdeint(bridge, x0.expand(2000, -1), [0.0, 0.9, 1.0], 0.01)
    close(paths[1].mean(0), bridge.mean(0.9), 0.05)
    assert torch.equal(paths[2, 0], x1)


def test_what_mixes_modes_is_dense_on_small_grids():
    system, dense = FIELDS["wind"]()
    values, C, noise = randn(4, 2, 12), randn(3, 12), randn(12).abs() + 0.1
    holed = values.clone()
    holed[1, 0, 3] = holed[0, 1, :5] = math.nan
    for build in (
        lambda system: tb.WaypointBridge(system, KNOTS, holed),
        lambda system: tb.WaypointBridge(system, KNOTS, values, noise=noise),
        lambda system: tb.Bridge(system, values[0], values[1, :, :3], 0.5, 2.0, observe=C),
    ):
        assert_same(build(system), build(dense))
        close(build(system).reverse().mean(0.8), build(dense).mean(1.7), 1e-9)


def test_what_mixes_modes_is_refused_on_large_grids():
    system = tb.Heat(tb.bases.Cosine((64, 64)))
    frames = randn(3, 64, 64)
    bridge = tb.WaypointBridge(system, [0, 1, 2], frames)
    frames[1, 0, 0] = math.nan
    with pytest.raises(ValueError, match=r"tb\.fill_frames"):
        tb.WaypointBridge(system, [0, 1, 2], frames)
    with pytest.raises(ValueError, match="build the bridge again"):
        bridge.mean(0.5)


@pytest.mark.parametrize("noise", [None, 0.3])
def test_gradients(noise):
    values, x = randn(4, 12), randn(12)
    inputs = [tensor(value).requires_grad_() for value in (0.7, 0.2, [1.3, -0.6], 0.8, values, 1.2)]

    def gradients(which):
        system = heat("fourier", (4, 3), *inputs[:4])[which]
        values, t = inputs[4:]
        bridge = tb.WaypointBridge(system, KNOTS, values, noise=noise)
        back = tb.Bridge(system, values[0], values[1], 0.5, 2.0, terminal_cost=noise).reverse()
        loss = bridge.log_evidence() + bridge.mean(1.0) @ x
        for each in (bridge, back):
            law = each.marginal(t)
            vector = law.mean + law.variance + each.f(t, x) + each.covariance(t, 1.4) @ x
            loss = loss + vector @ x + law.log_prob(x)
        return torch.autograd.grad(loss, inputs)

    for ours, theirs in zip(gradients(0), gradients(1)):
        close(ours, theirs, 1e-9)


def test_paths_are_the_same_when_times_are_worked_out_in_parts(monkeypatch):
    bridge = builder("gaps", 12)(FIELDS["wave"]()[0])

    def draw():
        return bridge.sample([1.7, 0.6, 0.7, 1.0, 2.4], generator=torch.Generator().manual_seed(0))

    whole = draw()
    monkeypatch.setattr("torchbridge.bridges.paths._MOST_BLOCKS", 12)
    close(draw(), whole)


class Largest(TorchDispatchMode):
    """Records the size of the largest tensor that is made."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        sizes = [x.numel() for x in tree_leaves(result) if torch.is_tensor(x)]
        self.size = max([self.size, *sizes])
        return result


@pytest.mark.parametrize("kind", ["pinned", "soft", "gaps"])
def test_no_square_matrix_is_formed(kind):
    n = 64 * 64
    x = randn(2, n)
    with Largest() as largest:
        forward = builder(kind, n)(tb.Heat(tb.bases.Fourier((64, 64)), velocity=[1.0, 2.0]))
        for bridge in (forward, forward.reverse()):
            law = bridge.marginal(0.7)
            law.log_prob(law.rsample() + law.variance + law.score(x) + bridge.control(0.7, x))
            bridge.log_prob([0.7, 1.2], bridge.sample([0.7, 1.2]))
            bridge.control_energy()
            tb.sdeint(bridge, x, [0.5, 0.6], 0.05)
    assert largest.size <= 100 * n
