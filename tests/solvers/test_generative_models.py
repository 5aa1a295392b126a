"""Models of `Snapshots.from_noise`, points with a shape, positions alone, and groups."""

import pytest
import torch
from helpers import close, cross_covariance, randn, relative, tensor
from torch import nn

import torchbridge as tb

pytestmark = pytest.mark.usefixtures("few_sweeps")
QUICK = {"steps": 300, "width": 32, "depth": 2, "batch_size": 256, "lr": 0.01}
SOLVERS = {
    "sinkhorn": tb.SinkhornBridge,
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system, **more: tb.MixtureBridge(system, 2, "full", **{"steps": 40} | more),
    "neural": lambda system, **more: tb.NeuralBridge(system, **QUICK | more),
}
VARIANTS = {
    **SOLVERS,
    "control": lambda system: tb.NeuralBridge(system, prediction="control", **QUICK),
    "minibatch": lambda system: tb.NeuralBridge(
        system, None, "minibatch", **QUICK | {"batch_size": 128}
    ),
}
MEAN, ROOT = tensor([1.0, -2.0]), tensor([[0.9, 0.0], [0.5, 0.6]])


@pytest.mark.parametrize("name", VARIANTS)
def test_fresh_noise_reaches_the_target_from_a_velocity_that_knows_nothing_of_it(name, tmp_path):
    data = tb.Snapshots.from_noise(MEAN + randn(1000, 2) @ ROOT.T)
    VARIANTS[name](tb.Langevin(2, sigma=2.0)).fit(data).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt")
    first, last = model.sample([0.0, 1.0], 5000, state=True)
    close(torch.cat([first.mean(0)[None], first.T.cov() - torch.eye(4)]), torch.zeros(5, 4), 0.07)
    assert len(first.unique(dim=0)) == 5000
    pushed = model.push(randn(5000, 2), [0.0, 1.0])[1]
    for x in (last[:, :2], pushed[:, :2], model.sample([1.0], 5000)[0]):
        assert tb.metrics.bures_wasserstein(x.mean(0), x.T.cov(), MEAN, ROOT @ ROOT.T) < 0.2
    if name != "sinkhorn":
        assert torch.cdist(model.sample([1.0], 100)[0], data.points[1]).min() > 1e-6


def test_the_generators_drift_is_that_of_its_sampler():
    model = SOLVERS["neural"](tb.Langevin(1), resolution=50).fit(
        tb.Snapshots.from_noise(2 + randn(500, 1) / 2)
    )
    x = tensor([0.5, -1.0]).expand(4000, 2)
    pushed, solved = model.push(x, [0.0, 0.7])[1], tb.sdeint(model, x, [0.0, 0.7], 0.02)[1]
    close(solved.mean(0), pushed.mean(0), 0.06)
    assert relative(solved.T.cov(), pushed.T.cov()) < 0.15


@pytest.mark.parametrize("name", SOLVERS)
def test_positions_get_the_hidden_state_that_the_model_has_there(name):
    data = tb.Snapshots(
        range(3), [s * randn(400, 1) + m for m, s in ((0, 0.5), (2, 1.0), (3, 1.5))]
    )
    model, exact = (build(tb.Langevin(1)).fit(data) for build in (SOLVERS[name], tb.GaussianBridge))
    x = exact.sample([0.7], 4000)[0]
    first, last = model.push(x, [0.7, 2.0])
    assert torch.equal(first[:, :1], x)
    close(first.T.cov(), exact.covariance(0.7), 0.07)
    close(cross_covariance(x, last[:, :1]), exact.covariance(0.7, 2.0)[:1, :1], 0.12)


class Convolutional(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.layer = nn.Conv2d(inputs, 3, 3, padding=1)

    def forward(self, t, x):
        return self.layer(x) * t[:, None, None, None]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("noise", [False, True])
@pytest.mark.parametrize("dim", [(3, 2, 2), 12])
def test_images_go_in_and_come_out(name, noise, dim, tmp_path):
    images = torch.randn(30, 3, 2, 2)
    data = tb.Snapshots.from_noise(images) if noise else tb.Snapshots([0, 1], [images, images + 1])
    own = {"network": Convolutional(6)} if name == "neural" else {}
    quick = {"steps": 2} if name in ("mixture", "neural") else {}
    SOLVERS[name](tb.Langevin(dim), **own | quick).fit(data).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt", **own)
    assert data.points[1].shape == (30, 3, 2, 2) and model.sample([0.5, 1.0], 4).shape == (
        2,
        4,
        3,
        2,
        2,
    )
    states = model.push(images[:4], [0.0, 0.5])[1]
    assert states.shape == (4, 6, 2, 2) and model.control(0.5, states).shape == (4, 3, 2, 2)
    assert torch.equal(model.control(0.5, states).flatten(1), model.control(0.5, states.flatten(1)))


def test_one_network_serves_every_class(tmp_path):
    names = ["left"] * 300 + ["right"] * 100
    data = tb.Snapshots.from_noise(torch.cat([randn(300, 1) / 4 - 2, randn(100, 1) / 4 + 2]), names)
    SOLVERS["neural"](tb.Brownian(1)).fit(data).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt")
    assert (model.sample([1.0], 200, group="right") > 0).all() and (
        model.sample([1.0], 400) < 0
    ).sum() == 300
    assert (
        model.push(randn(3, 1), [0, 1], group=["right", "left", "right"])[1, :, 0] > 0
    ).tolist() == [1, 0, 1]
    assert (tb.sdeint(model.for_group("left"), randn(50, 1), [0, 0.95], 0.05)[1] < 0).all()
    with pytest.raises(ValueError, match="no group 'up'; the groups are 'left', 'right'"):
        model.sample([1.0], 1, group="up")
    with pytest.raises(ValueError, match="say which"):
        model.push(randn(3, 1), [0, 1])


@pytest.mark.parametrize(
    "settings", [{}, {"coupling": "independent", "rounds": 1}, {"prediction": "end"}], ids=str
)
def test_groups_that_cross_are_kept_apart(settings):
    sides = torch.arange(200) % 2
    start = (4.0 * sides - 2)[:, None]
    data = tb.Snapshots(
        [0, 1], [start + randn(200, 1) / 4, randn(200, 1) / 4 - start], groups=[sides, sides]
    )
    first, last = (
        SOLVERS["neural"](tb.Brownian(1, 0.5), **settings).fit(data).sample([0, 1], 300, group=1)
    )
    close(torch.stack([first.mean(), last.mean(), last.std()]), [2, -2, 0.25], 0.08)


def test_the_gaussian_baseline_is_exact_before_any_training():
    data = tb.Snapshots(range(3), [randn(500, 2) @ randn(2, 2) + k for k in range(3)])
    model = tb.NeuralBridge(tb.Langevin(1), steps=1, lr=1e-12, width=8).fit(data)
    t, x = tensor([0.0, 0.3, 1.2, 1.9]), randn(4, 2)
    close(model.control(t, x), tb.GaussianBridge(model.system).fit(data).control(t, x), 1e-4)
