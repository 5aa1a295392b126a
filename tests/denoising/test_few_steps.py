"""The spread at few evaluations, the density of a learned model, and distilled models."""

import pytest
import torch
from helpers import close, varying
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.distributions import Normal

import torchbridge as tb

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|max_epochs|not empty).*")


class Modes(nn.Module):
    """The exact expected end for two equal modes at -2 and 2, in units of their spread.

    Given a class, it is that of the class's own mode.
    """

    def __init__(self, spread):
        super().__init__()
        unit = (4 + spread**2) ** 0.5
        self.means = torch.tensor([-2, 2]) / unit
        self.variance = (spread / unit) ** 2
        self.unused = nn.Parameter(torch.zeros(()))

    def forward(self, t, x, condition=None):
        sine, cosine = (torch.pi / 2 * t[:, None]).sin(), (torch.pi / 2 * t[:, None]).cos()
        total, gaps = self.variance * sine**2 + cosine**2, x[:, :1] - sine * self.means
        weights = (
            (-(gaps**2) / (2 * total)).softmax(1) if condition is None else torch.eye(2)[condition]
        )
        return (weights * (self.means + self.variance * sine / total * gaps)).sum(
            1, keepdim=True
        ) + 0 * self.unused


def modes(spread):
    classes = torch.arange(20_000) % 2
    return (4 * classes - 2 + spread * torch.randn(20_000))[:, None], classes


@pytest.mark.parametrize("system", [tb.Brownian(1), tb.Langevin(1)], ids=["brownian", "inertial"])
@pytest.mark.parametrize("kind", ["DiffusionBridge", "NeuralBridge"])
@pytest.mark.parametrize(
    ("spread", "classed", "limits"), [(0.5, True, (0.05, 0.05)), (0.25, False, (0.12, 0.04))]
)
def test_few_evaluations_keep_the_spread(kind, system, spread, classed, limits):
    x, classes = modes(spread)
    model = getattr(tb, kind)(system, Modes(spread), steps=20, batch_size=10_000)
    model.fit(tb.Snapshots.from_noise(x, classes if classed else None))
    for evaluations, limit in zip((10, 25), limits):
        if kind == "NeuralBridge":
            model.resolution = evaluations
            drawn = model.sample([1.0], 20_000, group=1 if classed else None)
        else:
            drawn = model.generate(None, 1 if classed else None, 20_000, evaluations)
        assert abs(drawn.abs().std() / spread - 1) < limit


def test_a_constant_background_gets_no_grain():
    x = torch.cat([torch.randn(2000, 1), torch.full((2000, 3), -1.0)], 1)
    drawn = (
        tb.DiffusionBridge(tb.Brownian(4), steps=150)
        .fit({"target": x})
        .generate(n=2000, evaluations=5)
    )
    assert (drawn[:, 1:] + 1).std() < 0.01 and abs(drawn[:, 0].std() - 1) < 0.08


def test_the_flow_gives_the_density_of_an_exact_network():
    model = tb.DiffusionBridge(tb.Langevin(1), Modes(0.5), steps=1).fit({"target": modes(0.5)[0]})
    x = torch.linspace(-3, 3, 13)
    truth = (Normal(torch.tensor([-2.0, 2.0]), 0.5).log_prob(x[:, None]).exp().mean(1)).log()
    with torch.inference_mode():
        close(model.log_density(x.clone()), truth, 0.04)


class Unit(nn.Linear):
    def forward(self, t, x, source=None):
        return (torch.pi / 2 * t[:, None]).sin() * x + 0 * self.bias


@pytest.mark.parametrize(
    "system", [varying().tabulated(), tb.Brownian(40, 0.3)], ids=["dense", "stochastic trace"]
)
def test_densities_are_in_the_datas_units_given_the_source(system):
    spread = 7 * system.transition(0.0, 1.0).covariance.diagonal().sqrt().float()
    x0 = torch.randn(20_000, system.state_dim)
    x1 = x0 + spread * torch.randn_like(x0)
    model = tb.DiffusionBridge(system, Unit(1, 1), steps=1).fit({"source": x0, "target": x1})
    close(
        model.log_density(x1[:20], x0[:20]), Normal(x0[:20], spread).log_prob(x1[:20]).sum(1), 0.02
    )


def test_a_student_keeps_the_law_the_source_the_class_and_the_guidance(tmp_path):
    x0, classes = torch.randn(6000, 1), torch.arange(6000) % 2
    data = {
        "source": x0,
        "target": -x0 + (classes[:, None] - 0.5) + 0.7 * torch.randn(6000, 1),
        "condition": classes,
    }
    teacher = tb.DiffusionBridge(tb.Langevin(1), steps=300, batch_size=256, seed=0).fit(data)
    before = teacher.generate(x0[:5], 1, evaluations=1)
    teacher.distil(data, steps=500).save(tmp_path / "student.pt")
    student, at = tb.load(tmp_path / "student.pt"), torch.tensor([0.6])
    for guidance in (1, 2):
        wanted = teacher.generate(at, 1, 3000, 30, guidance, noise=0)
        for evaluations in (1, 2):
            drawn = student.generate(at, 1, 3000, evaluations, guidance)
            close(torch.stack([drawn.mean(), drawn.std()]), [wanted.mean(), wanted.std()], 0.13)
    assert wanted.mean() > 0.15 and torch.equal(teacher.generate(x0[:5], 1, evaluations=1), before)
    for call in (
        lambda: student.sde(at),
        lambda: student.log_density(at, at),
        lambda: student.fit(data),
    ):
        with pytest.raises(ValueError, match="distilled"):
            call()


def test_a_student_of_images_resumes_exactly_under_a_trainer(tmp_path):
    module = tb.PairsDataModule(
        {"source": torch.rand(9, 1, 4, 4), "target": torch.rand(9, 3, 8, 8)}
    )
    teacher = tb.DiffusionBridge(tb.Brownian(1), tb.networks.UNet(width=4, depth=1), 2, 4).fit(
        module
    )
    whole, resumed = teacher.distil(steps=4), teacher.distil(steps=4)
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "default_root_dir": tmp_path,
    }
    Trainer(
        callbacks=ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1), **quiet
    ).fit(whole, module)
    Trainer(**quiet).fit(resumed, module, ckpt_path=tmp_path / "step=2.ckpt")
    assert all(map(torch.equal, whole.state_dict().values(), resumed.state_dict().values()))
    assert tb.load(tmp_path / "step=4.ckpt").generate(torch.rand(1, 3, 5), evaluations=1).shape == (
        1,
        3,
        6,
        10,
    )
