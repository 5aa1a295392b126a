"""A tabulated system against the system that it was made from."""

import pytest
import torch
from helpers import F64, SYSTEMS, close, piecewise, randn, tensor, varying
from torch import nn

import torchbridge as tb


def jumping():
    """Two copies with one noise input and their own offsets."""
    return tb.LinearSystem(
        lambda t: [[0.0, 1.0], [-1.0 if t < 0.4 else -3.0, -t]],
        lambda t: [[0.0], [1 + abs(t - 0.7)]],
        lambda t: [0.3, t, -0.2, torch.cos(t)],
        copies=2,
        breakpoints=[0.4, 0.7, 5.0],
    )


def vanishing():
    return tb.LinearSystem(-0.5, lambda t: (2 * (1.5 - t)).sqrt(), copies=3)


def targets(system, x0, x1, t):
    return tb.matching_targets(
        system, x0, x1, t, t0=0.2, t1=1.5, generator=torch.Generator().manual_seed(0)
    )


def test_bridges_and_targets():
    system = jumping()
    frozen, t, n = (
        system.tabulated(0.2, 1.5),
        tensor([0.2, 0.21, 0.4, 0.55, 0.7001, 1.2, 1.49]),
        system.state_dim,
    )
    x0, x1 = randn(2, n)
    ours, theirs = (tb.Bridge(each, x0, x1, 0.2, 1.5) for each in (frozen, system))
    close(ours.mean(t), theirs.mean(t))
    close(ours.covariance(t), theirs.covariance(t))
    close(
        ours.reverse().system.transition(0.3, 1.4).shift,
        theirs.reverse().system.transition(0.3, 1.4).shift,
    )
    close(ours.reverse().f(0.9, x0[None]), theirs.reverse().f(0.9, x0[None]))
    exact = targets(system, x0, x1, t)
    close(targets(frozen, x0, x1, t).x, exact.x, 1e-8)
    close(targets(frozen, x0, x1, t).control, exact.control, 1e-8)


@pytest.mark.parametrize("build", [jumping, vanishing])
def test_single_precision_targets_are_read_from_a_table(build):
    frozen, t = build().tabulated(0.2, 1.5), 0.2 + 1.3 * torch.linspace(0, 0.999, 50, dtype=F64)
    x0, x1 = torch.randn(2, frozen.state_dim)
    read, exact = targets(frozen, x0, x1, t), targets(frozen, x0, x1, t.clone().requires_grad_())
    assert frozen.current_flow().tables[0.2, 1.5, torch.float32] is not None
    close(read.x, exact.x.detach(), 1e-5)
    close(read.control, exact.control.detach(), 1e-3)


def test_an_observation_that_mixes_the_copies():
    system = tb.LinearSystem(lambda t: -t, lambda t: 1 + t, lambda t: [t, 1.0], copies=2)
    ours, theirs = (
        tb.Bridge(each, tensor([0, 1]), tensor([2]), observe=[[1.0, 2.0]])
        for each in (system.tabulated(), system)
    )
    close(ours.mean(0.6), theirs.mean(0.6))
    ours, theirs = (
        tb.Bridge(each, *randn(2, 2)).reverse().system for each in (system.tabulated(), system)
    )
    ours, theirs = (
        tb.Bridge(each, tensor([0, 1]), tensor([2]), observe=[[1.0, 2.0]])
        for each in (ours, theirs)
    )
    close(ours.mean(0.6), theirs.mean(0.6))


class Warm(tb.Langevin):
    pass


@pytest.mark.parametrize(
    "build",
    [
        SYSTEMS["brownian"],
        SYSTEMS["dense"],
        piecewise,
        jumping,
        lambda: Warm(2, [1.0, 2.0], thermal=True),
    ],
)
def test_it_is_saved_with_a_model(build, tmp_path):
    system = build()
    data = tb.Snapshots([0, 1], list(randn(2, 30, system.state_dim)))
    tb.GaussianBridge(system.tabulated()).fit(data).save(tmp_path / "model.pt")
    loaded, prior = tb.load(tmp_path / "model.pt"), system.hidden_prior()
    close(loaded.covariance(0.6), tb.GaussianBridge(system).fit(data).covariance(0.6), 1e-8)
    assert prior is None or torch.equal(loaded.system.hidden_prior(), prior)


@pytest.mark.parametrize("function", [False, True])
def test_it_does_not_follow_the_parameters(function):
    noise = nn.Parameter(tensor([[2.0]]))
    frozen = tb.LinearSystem(0.0, (lambda t: noise) if function else noise).tabulated()
    noise.data.mul_(3)
    covariance = frozen.transition(0.0, 1.0).covariance
    close(covariance, [[4.0]])
    assert not covariance.requires_grad and not list(frozen.parameters())


def test_noise_that_nearly_vanishes_is_not_taken_for_rounding():
    frozen = tb.LinearSystem(0.0, lambda t: (t**2 + 0.04 * t + 3e-4).sqrt()).tabulated()
    close(frozen.transition(0.0, 0.01).covariance / (1e-6 / 3 + 2e-6 + 3e-6), [[1.0]], 1e-12)


def test_a_cast_changes_nothing():
    frozen = vanishing().tabulated(0.0, 1.5)
    before = frozen.transition(0.3, 1.5).covariance
    assert torch.equal(frozen.to(torch.float16).transition(0.3, 1.5).covariance, before)


def test_times_outside_the_range_are_refused():
    frozen, x = varying().tabulated(0.0, 0.3), randn(1, 2)
    close(frozen.f(torch.tensor(0.3), x), varying().f(0.3, x))
    for call in (
        lambda: frozen.transition(-0.1, 0.2),
        lambda: frozen.transition(0.5, 0.5),
        lambda: frozen.f(0.31, x),
        lambda: frozen.tabulated(),
        lambda: tb.Bridge(frozen, x, x),
        lambda: tb.matching_targets(frozen, x, x),
    ):
        with pytest.raises(ValueError, match=r"outside the range of the system, 0 to 0\.3"):
            call()
