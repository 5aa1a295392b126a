"""Closed-form densities, against sums over the plan, their integrals, samples and differences."""

import math

import pytest
import torch
from helpers import close, randn, tensor
from torch.distributions import MultivariateNormal

import torchbridge as tb
from torchbridge.solvers import closed_forms

pytestmark = pytest.mark.usefixtures("few_sweeps")
DENSE = tb.LinearSystem([[0.2, 1.0], [-1.0, -0.5]], [[0.6], [1.5]], [0.3, -0.2])
SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=60, sweeps=1),
    "growth": lambda system: tb.SinkhornBridge(system, paths=60, sweeps=1, growth=2.0),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 2, "full", steps=5),
}


def snapshots(dim, **more):
    clouds = [randn(20, dim) / 2 + k / 2 * (-1) ** torch.arange(20)[:, None] for k in range(3)]
    return tb.Snapshots([0, 1, 2.5], clouds, [torch.rand(20) + 0.3 for _ in clouds], **more)


def bridges(system, x0, x1, t, x):
    """The log-density `(points, *pairs)` of each pair's own bridge."""
    bridge = tb.Bridge(system, x0, x1, 1.0, 2.5)
    width, mean = x.shape[1], bridge.mean(t)
    covariance = bridge.covariance(t).reshape(-1, *[mean.shape[-1]] * 2)[0, :width, :width]
    return MultivariateNormal(mean[..., :width], covariance).log_prob(
        x.reshape(len(x), *[1] * (mean.ndim - 1), -1)
    )


@pytest.mark.parametrize("system", [DENSE, tb.Brownian(2, [0.5, 1.0])], ids=["dense", "brownian"])
@pytest.mark.parametrize("name", ["sinkhorn", "growth"])
def test_the_product_of_two_sums_is_the_sum_over_the_plan(name, system):
    data, x = snapshots(2), randn(9, 2)
    model = SOLVERS[name](system).fit(data)
    plan = model.plan(1, 2.5)
    # Two fifths of the way, each source has done as much of its growing.
    plan = plan * (data.weights[1] / plan.sum(1))[:, None] ** 0.6
    terms = (
        bridges(system, data.points[1][:, None], data.points[2], 1.6, x) + (plan / plan.sum()).log()
    )
    close(model.log_density(1.6, x), terms.logsumexp((1, 2)), 1e-10)


@pytest.mark.parametrize("width", [1, 2])
def test_joint_paths_give_the_sum_over_their_bridges(width):
    model, x = SOLVERS["sinkhorn"](tb.Langevin(1)).fit(snapshots(1)), randn(9, width)
    x0, x1 = model.sample([1, 2.5], 60, state=True)
    close(
        model.log_density(1.6, x),
        bridges(model.system, x0, x1, 1.6, x).logsumexp(1) - math.log(60),
        1e-10,
    )


def test_the_mixtures_two_forms_and_the_gaussians_marginal_agree():
    model = SOLVERS["mixture"](tb.Langevin(1)).fit(snapshots(1))
    x = randn(4, 1)
    v = torch.linspace(-40, 40, 4001, dtype=torch.float64)
    states = torch.stack(torch.broadcast_tensors(x, v), -1)
    close(
        model.log_density(1.6, states).logsumexp(1) + math.log(0.02),
        model.log_density(1.6, x),
        1e-10,
    )
    exact, x = tb.GaussianBridge(DENSE).fit(snapshots(2)), randn(9, 2)
    close(
        exact.log_density(1.6, x),
        MultivariateNormal(exact.mean(1.6), exact.covariance(1.6)).log_prob(x),
        1e-10,
    )


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    "system", [tb.Brownian(1, 0.7), tb.Langevin(1, sigma=2.0)], ids=["brownian", "inertial"]
)
def test_a_density_is_that_of_the_samples_and_the_score_is_its_slope(name, system, monkeypatch):
    monkeypatch.setattr(closed_forms, "_BLOCK", 50_000)
    groups = [torch.arange(20) % 2, (torch.arange(20) % 4 > 0).long(), torch.arange(20) % 2]
    model, x = (
        SOLVERS[name](system).fit(snapshots(1, groups=groups)),
        torch.linspace(-9, 9, 901).double()[:, None],
    )
    for group in (None, 1):
        below = (model.log_density(1.6, x, group=group).exp() * 0.02).cumsum(0)
        drawn = model.sample([1.6], 20_000, group=group).flatten().sort().values
        close(below[-1], 1.0, 1e-6)
        assert (below - torch.searchsorted(drawn, x[:, 0] + 0.01) / 20_000).abs().max() < 0.015
    states, times = randn(300, system.state_dim).requires_grad_(), tensor([0.4, 1.6]).repeat(150)
    step, score = 1e-6 * randn(300, system.state_dim), model.score(times, states)
    close(
        2e6 * (score * step).sum(1),
        1e6 * (model.log_density(times, states + step) - model.log_density(times, states - step)),
        1e-6,
    )
    close(
        torch.autograd.grad(model.log_density(1.6, states).sum(), states)[0],
        model.score(1.6, states),
        1e-9,
    )
    with torch.inference_mode():
        close(model.score(times.clone(), states.clone()), score.detach(), 1e-9)


def test_where_there_is_no_density():
    data, x = snapshots(1), randn(2, 1)
    flat = tb.Snapshots([0, 1], [torch.cat([x, 0 * x], 1) for x in data.points[:2]])
    for message, (model, t, at) in {
        "on a snapshot": (SOLVERS["sinkhorn"](tb.Brownian(1)).fit(data), 1, x),
        "singular": (tb.GaussianBridge(tb.Brownian(2)).fit(flat), 0, randn(2)),
        "never varies": (tb.interpolate(flat), 0.5, randn(2)),
        "closed form": (tb.NeuralBridge(tb.Brownian(1), steps=1, width=4).fit(data), 0.5, x),
    }.items():
        with pytest.raises(ValueError, match=message):
            model.log_density(t, at)


def test_a_grid_gets_exact_values_unless_they_would_alias_and_a_circle_all_its_mass():
    fine, coarse = torch.linspace(-5, 5, 201).double(), torch.linspace(-6, 6, 5).double()
    model = tb.SinkhornBridge(tb.Brownian(1, 0.5)).fit(snapshots(1))
    close(model.density([0.0, 0.5], fine)[1], model.log_density(0.5, fine[:, None]).exp())
    close(3 * model.density([0.5], coarse).sum(), 1.0)
    ring = tb.SinkhornBridge(tb.Brownian(1, 4.0)).fit(
        tb.Snapshots(
            [0, 1], list((randn(2, 20) + 5) % 10 - 10 * (torch.rand(2, 20) > 0.5)), periods={0: 10}
        )
    )
    close(0.05 * ring.log_density(0.5, fine[:-1, None]).exp().sum(), 1.0, 1e-6)
