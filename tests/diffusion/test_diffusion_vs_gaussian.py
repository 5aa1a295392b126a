"""`DiffusionBridge` against a known law of the target given the source."""

import pytest
import torch
import torchsde
from helpers import close, varying, within
from torch import nn

import torchbridge as tb

SPREAD = 0.5


class Exact(nn.Module):
    """The expected end for a standard normal residual, under equal noise on all values."""

    def __init__(self):
        super().__init__()
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, t, x, **given):
        return (torch.pi / 2 * t).sin().reshape(-1, *[1] * (x.ndim - 1)) * x + 0 * self.unused


def solved(sde, n):
    with torch.no_grad():
        return torchsde.sdeint(
            sde, sde.start(n), torch.tensor([0.0, 0.5, 1.0]), dt=0.02, method="srk"
        )


SYSTEMS = {
    "brownian": lambda: tb.Brownian(2, 0.7),
    "inertial": lambda: tb.Langevin(2, friction=0.5),
    "ornstein_uhlenbeck": lambda: tb.OrnsteinUhlenbeck(2, 1.0, 0.7, 0.3),
    "ddbm_vp": lambda: tb.schedules.ddbm_vp(2),
    "goub": lambda: tb.schedules.goub(2),
}


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("with_source", [True, False])
def test_an_exact_network_gives_the_law_and_the_systems_own_bridge(name, with_source):
    system, x0, at = (
        SYSTEMS[name](),
        torch.randn(8000, 2) * with_source,
        torch.tensor([1.0, -2.0]) * with_source,
    )
    data = {"target": x0 + 3 + SPREAD * torch.randn(8000, 2)} | (
        {"source": x0} if with_source else {}
    )
    model = tb.DiffusionBridge(system, Exact(), steps=20, batch_size=2000).fit(data)
    source = at if with_source else None
    paths = solved(model.sde(source), 3000)
    drawn = [
        model.generate(source, n=3000, noise=noise, evaluations=count)
        for noise, count in ((1, 5), (0.5, 20), (0, 20))
    ]
    for x in (*drawn, paths[2, :, :2]):
        within(
            torch.stack([x.mean(0), x.std(0)]),
            torch.stack([at + 3, torch.full((2,), SPREAD)]),
            0.045,
        )
    within(model.generate(source, evaluations=1)[0], at + 3, 0.02)
    if system.state_dim == 2:
        origin = at if system.about_start else 0
        middle = tb.Bridge(system, paths[0] - origin, drawn[0] - origin).sample([0.5])[0] + origin
        close(
            torch.stack([paths[1].mean(0), paths[1].std(0)]),
            torch.stack([middle.mean(0), middle.std(0)]),
            0.05,
        )


def test_an_exact_network_under_a_system_that_reveals_its_states_at_unlike_times():
    system, x0, at = varying().tabulated(), torch.randn(8000, 2), torch.tensor([1.0, -2.0])
    spread = system.transition(0.0, 1.0).covariance.diagonal().sqrt().float()
    model = tb.DiffusionBridge(system, Exact(), steps=20, batch_size=2000)
    model.fit({"source": x0, "target": x0 + 3 + spread * torch.randn(8000, 2)})
    for x in (model.generate(at, n=3000), model.generate(at, n=3000, noise=0)):
        close(
            torch.stack([(x.mean(0) - at - 3) / spread, x.std(0) / spread]), [[0, 0], [1, 1]], 0.05
        )
    middle, solve = tb.Bridge(system, at, x).sample([0.5])[0], solved(model.sde(at), 3000)[1]
    close(
        torch.stack([solve.mean(0), solve.std(0)]),
        torch.stack([middle.mean(0), middle.std(0)]),
        0.05,
    )


@pytest.mark.parametrize(
    "build", [lambda: tb.Brownian(2), lambda: tb.Langevin(2)], ids=["brownian", "inertial"]
)
def test_the_pairing_and_the_spread_are_learned(build):
    x0, at = torch.randn(6000, 2), torch.tensor([0.8, -0.5])
    model = tb.DiffusionBridge(build(), steps=350, seed=0).fit(
        {"source": x0, "target": 1 - x0 + SPREAD * torch.randn(6000, 2)}
    )
    for x in (model.generate(at, n=2000), solved(model.sde(at), 1000)[2, :, :2]):
        assert (x.mean(0) - (1 - at)).abs().max() < 0.12 and (
            x.std(0) / SPREAD - 1
        ).abs().max() < 0.13


def test_classes_vectors_and_guidance():
    classes = torch.arange(6000) % 2
    target = (2 * classes - 1 + 0.8 * torch.randn(6000)).double()
    for condition, asked in ((classes, 1), (classes.float() - 1, 0.0)):
        model = tb.DiffusionBridge(tb.Brownian(1), steps=250, seed=0).fit(
            {"target": target, "condition": condition}
        )
        plain, guided, blind = (
            model.generate(None, c, 2000, guidance=w)
            for c, w in ((asked, 1), (asked, 3), (None, 1))
        )
        assert plain.shape == (2000,) and plain.dtype == torch.float64
        close(
            torch.stack([plain.mean(), plain.std(), blind.mean(), blind.std()]),
            [1, 0.8, 0, 1.28],
            0.13,
        )
        assert guided.mean() > 1.4


def test_without_noise_the_first_draw_decides():
    model = tb.DiffusionBridge(tb.Brownian(1), Exact(), steps=1).fit(
        {"target": torch.randn(500, 1)}
    )
    coarse, fine = (
        model.generate(n=50, evaluations=k, noise=0, generator=torch.Generator().manual_seed(0))
        for k in (20, 80)
    )
    close(coarse, fine, 0.01)


def test_more_steps_do_not_magnify_a_trained_networks_errors_on_whole_states():
    x = torch.randn(4000, 2) * torch.tensor([0.2, 1.0])
    model = tb.DiffusionBridge(tb.Langevin(1), steps=700, seed=0).fit({"target": x})
    sde = model.sde()
    with torch.no_grad():
        solved = tb.sdeint(sde, sde.start(2000), [0.0, 1.0], dt=0.02)[-1]
    for ends in (model.generate(n=2000, evaluations=100), solved):
        assert (ends.std(0) / x.std(0) - 1).abs().max() < 0.17
