"""What the data and the arguments say either changes `DiffusionBridge`'s answer, or is named."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchbridge as tb
from torchbridge.cli import main
from torchbridge.diffusion.axes import AxesRule
from torchbridge.diffusion.feed import statistics_of

X = torch.randn(60, 2, generator=torch.Generator().manual_seed(0))
CODES = torch.arange(60) % 3
EPOCH = 1_700_000_000


class Exact(torch.nn.Module):
    """The exact denoiser of standard normal ends."""

    def __init__(self):
        super().__init__()
        self.unused = torch.nn.Parameter(torch.zeros(()))

    def forward(self, t, x, **given):
        return torch.sin(t * math.pi / 2).reshape(-1, *[1] * (x.ndim - 1)) * x + 0 * self.unused


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def fitted(data, system=None, network=None, steps=1, **settings):
    model = tb.DiffusionBridge(system or tb.Brownian(1), network, steps, 32, seed=0, **settings)
    return model.fit(data)


def trainer():
    return Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False)


def grouped(names):
    return tb.Snapshots.from_noise(CODES[:, None] + 0.05 * X[:, :1], np.array(names)[CODES])


@pytest.mark.parametrize("names", [(3, 1, 2), ("treated", "control", "mock")])
def test_groups_keep_their_names(names, tmp_path):
    fitted(grouped(names), steps=80).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt")
    means = model.generate(condition=list(names), evaluations=1)
    assert (means[:, 0] - torch.arange(3)).abs().max() < 0.3
    assert model.log_density(torch.zeros(3, 1), condition=list(names), steps=4).argmax() == 0
    words = ["--condition", str(names[2]), "--samples", "2", "--evaluations", "1"]
    main(["sample", str(tmp_path / "model.pt"), *words, "--out", str(tmp_path / "out")])
    assert (pd.read_csv(tmp_path / "out/samples.csv")["x0"] - 2).abs().max() < 0.3
    with pytest.raises(ValueError, match="no group 'other'"):
        model.generate(condition="other")


def test_training_goes_on_only_with_the_same_groups():
    model = tb.DiffusionBridge(tb.Brownian(1), steps=1)
    trainer().fit(model, tb.SnapshotsDataModule(grouped(["a", "b", "c"]), validation=0.13))
    assert model.distil(grouped(["a", "b", "c"])).generate(condition="b").shape == (1, 1)
    assert model.generate(condition=1).shape == (1, 1)
    with pytest.raises(ValueError, match="groups"):
        trainer().fit(model, tb.SnapshotsDataModule(grouped(["a", "b", "d"])))


def test_pairs_stay_in_their_groups():
    with pytest.raises(ValueError, match="row 0 goes from the group 0 to 2"):
        fitted(tb.Snapshots([0, 1], [X, X], groups=[CODES, CODES.flip(0)]))
    data = tb.Snapshots([0, 1], [X, -X], groups=[["start"] * 60, ["a", "z"] * 30], common="start")
    with pytest.raises(ValueError, match="No target was in the group 'start'"):
        fitted(data).generate(X, "start")


def test_periods_take_the_short_way(tmp_path):
    source = 10 * X[:, :1] % 360
    target = (source + 5 + 0.1 * X[:, 1:]) % 360
    data = tb.Snapshots([0, 1], [source, target], periods={0: 360})
    fitted(data, network=Exact()).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt", network=Exact())
    assert (model.generate(torch.tensor([359.0, -1.0, 719.0]), evaluations=1) - 4).abs().max() < 0.1
    densities = model.log_density(torch.tensor([4.0, 364.0]), 359.0)
    assert (densities + math.log(0.1 * math.sqrt(2 * math.pi))).abs().max() < 0.3


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        torch.Tensor.int,
        torch.Tensor.numpy,
        lambda x: pd.DataFrame(x.numpy(), dtype="Int64"),
    ],
)
def test_long_integers_keep_their_digits(form):
    source = EPOCH + torch.arange(60)[:, None]
    model = fitted({"source": form(source), "target": form(source + 5)}, network=Exact())
    assert (model.generate(form(source), evaluations=1) - source - 5).abs().max() < 1e-3


def test_a_wide_source_keeps_its_digits_beside_narrow_targets():
    source = EPOCH + 33 + X.double()
    model = fitted({"source": source, "target": X}, network=Exact())
    assert (model.generate(source, evaluations=1) - X).abs().max() < 1e-3


def test_digests_tell_float64_apart():
    def digest(x):
        data = tb.PairsDataModule({"target": x})
        return statistics_of(tb.Brownian(1), data, 0, AxesRule()).digest

    x = X.double() + EPOCH
    assert len({digest(x), digest(x + 1), digest(x.float())}) == 3
    assert digest(CODES.byte()) == digest(CODES.float())


@pytest.mark.parametrize(
    ("data", "settings", "words"),
    [
        ({"target": X}, {"classes": 3}, "classes has no effect"),
        ({"target": X, "condition": CODES.float()}, {"classes": 3}, "quantity"),
        ({"target": X}, {"unconditional": 0.2}, "unconditional has no effect"),
        (DataLoader(TensorDataset(torch.rand(4, 1, 4, 4)), 2), {"crop": 2}, "crop has no effect"),
        (DataLoader([{"target": x, "sorce": x} for x in X], 30), {}, 'mean "source"'),
        (tb.Snapshots([0, 5], [X, -X]), {}, "times 0 and 5"),
        (tb.Snapshots([0, 1], [X, -X], labels=[CODES] * 2), {}, "ignores labels"),
    ],
)
def test_what_has_no_effect_is_named(data, settings, words):
    with pytest.warns(UserWarning, match=words):
        fitted(data, **settings)


def test_classes():
    model = fitted({"source": X, "target": -X, "condition": 2 * CODES})
    whole, floating = (model.generate(X[:2], label, evaluations=1) for label in (2, 2.0))
    assert torch.equal(whole, floating)
    assert model.generate(X[:0], 2).shape == model.generate(X[:0], []).shape == (0, 2)
    assert model.log_density(X[:0], X[:0], 2).shape == (0,)
    with pytest.warns(UserWarning, match="class 1 never occurred"):
        model.generate(X[:2], 1, evaluations=1)
    for label, words in ((-1, "has -1"), (5, "has 5"), (0.5, "floating")):
        with pytest.raises(ValueError, match=words):
            model.generate(X[:2], label)
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="identifiers"):
        fitted({"target": X, "condition": CODES + 10**9})


def test_a_student_says_what_it_cannot_do():
    student = fitted({"target": X}).distil({"target": X})
    with pytest.warns(UserWarning, match="at most 4 of the 10"):
        student.generate(evaluations=10)
    with pytest.warns(UserWarning, match="noise=0.5"):
        student.generate(noise=0.5)


def test_each_channel_has_its_own_component():
    spreads = torch.tensor([1.0, 10.0, 100.0])
    source = torch.zeros(200, 3, 4, 4)
    data = {"source": source, "target": spreads[:, None, None] * torch.randn_like(source)}
    system = tb.LinearSystem(torch.zeros(3, 3), spreads.diag(), copies=(1, 4, 4))
    model = fitted(data, system, Exact())
    assert (model.generate(source).std((0, 2, 3)) / spreads - 1).abs().max() < 0.1
    assert model.sde(source[:1]).start().shape == (1, 48)
    with pytest.raises(ValueError, match="unequal components"):
        fitted(data, tb.LinearSystem(torch.zeros(3, 3), spreads.diag()))


def test_full_states_as_channels_are_those_of_flat_data():
    x = torch.randn(40, 2, 2, 2)
    shaped = fitted({"target": x}, tb.Langevin((1, 2, 2)))
    assert shaped.task.observed == 2
    assert shaped.sde().start().shape == (1, 8)
    assert fitted({"target": x}, tb.Langevin(1)).task.scalable


def test_images_are_not_silently_rows_of_positions():
    dense = tb.LinearSystem(-torch.eye(16), torch.eye(16))
    x = torch.randn(5, 1, 4, 4)
    with pytest.warns(UserWarning, match="looks like images"):
        tb.matching_targets(dense, x, x)
    with pytest.warns(UserWarning, match="looks like images"):
        tb.generate(dense, lambda t, state: state, x, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tb.matching_targets(tb.Langevin(2), *torch.randn(2, 5, 2, 2))


def test_neural_bridge_names_what_it_cannot_use():
    with pytest.raises(ValueError, match="channels"):
        tb.NeuralBridge(tb.Brownian((1, 4, 4)), tb.networks.UNet())
    data = tb.Snapshots.from_noise(torch.randn(60, 1, 4, 4), CODES)

    def fit(classes):
        network = tb.networks.UNet(1, classes=classes, width=2, depth=1)
        return tb.NeuralBridge(tb.Brownian((1, 4, 4)), network, steps=1, batch_size=32).fit(data)

    fit(3)
    with pytest.raises(ValueError, match="classes="):
        fit(0)
    model = tb.NeuralBridge(tb.Brownian(2), steps=1, width=8)
    with pytest.warns(UserWarning, match="labels are ignored"):
        trainer().fit(model, DataLoader(TensorDataset(X, CODES), 30))


def test_neural_bridge_keeps_the_digits_of_a_loader():
    source = EPOCH + torch.arange(120).view(60, 2) % 7
    model = tb.NeuralBridge(tb.Brownian(2), steps=1, width=8)
    trainer().fit(model, DataLoader(TensorDataset(source, source + 20), 30))
    assert (model.sample([0.0], 200) - EPOCH).round().unique().tolist() == list(range(7))
