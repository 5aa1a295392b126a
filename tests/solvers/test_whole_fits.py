"""A fit is whole or absent, belongs to its system, and goes on or starts afresh as documented."""

import pytest
import torch
from helpers import randn, varying, within
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import StochasticWeightAveraging, WeightAveraging
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchbridge as tb
from torchbridge.solvers import draft

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers).*")

SMALL = {"width": 8, "depth": 1, "batch_size": 16, "resolution": 2, "seed": 0}
SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=40, sweeps=1),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 1, "full", steps=4, seed=0),
    "neural": lambda system: tb.NeuralBridge(system, None, "independent", steps=4, **SMALL),
}
every = pytest.mark.parametrize("build", SOLVERS.values(), ids=SOLVERS)
trainers = pytest.mark.parametrize("build", list(SOLVERS.values())[2:], ids=list(SOLVERS)[2:])


def snapshots(**more):
    return tb.Snapshots([0, 1], [randn(30, 1), randn(30, 1) + 2], **more)


def draw(model):
    return model.sample([0.5], 10, generator=torch.Generator().manual_seed(0))


def weights(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach().clone()


def trainer(*callbacks, **settings):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
    }
    return Trainer(
        **{"max_epochs": -1, "enable_checkpointing": False} | quiet | settings,
        callbacks=list(callbacks),
    )


@every
def test_a_fit_that_is_interrupted_between_groups_changes_nothing(build, monkeypatch):
    def part(self, code):
        if code:
            raise KeyboardInterrupt
        return self.data.of_group(code)

    model = build(tb.Brownian(1)).fit(snapshots())
    before, report = draw(model), dict(model.report)
    monkeypatch.setattr(draft.Draft, "part", part)
    monkeypatch.setattr(
        "torchbridge.solvers.neural.first_pairs.FirstPairs.buffers", lambda *_: part(None, 1)
    )
    with pytest.raises(KeyboardInterrupt):
        model.fit(snapshots(groups=[torch.arange(30) % 2] * 2))
    assert torch.equal(draw(model), before) and model.report == report


class Interrupt(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 2:
            raise KeyboardInterrupt


@trainers
@pytest.mark.parametrize("same_data", [False, True])
def test_training_that_is_interrupted_changes_nothing(build, same_data):
    data = snapshots()
    model = build(tb.Brownian(1)).fit(data)
    before, model.configure_callbacks = draw(model), Interrupt
    with pytest.raises(KeyboardInterrupt):
        model.fit(data if same_data else snapshots())
    assert torch.equal(draw(model), before) and model.report["steps"] == 4 and model.run is None


@every
@pytest.mark.parametrize("loaded", [False, True])
def test_a_changed_system_is_noticed_but_a_cast_is_no_change(build, loaded, tmp_path):
    model = build(tb.Langevin(1, sigma=torch.tensor(0.7, dtype=torch.float64))).fit(snapshots())
    model.save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt") if loaded else model
    before = draw(model)
    model.system.float()
    within(draw(model), before, 1e-4)
    model.system.sigma.mul_(1.01)
    for call in (
        draw,
        lambda m: m.f(0.5, torch.zeros(1, 2)),
        lambda m: m.save(tmp_path / "model.pt"),
    ):
        with pytest.raises(ValueError, match="have changed"):
            call(model)
    assert torch.equal(draw(tb.load(tmp_path / "model.pt")), before)


def test_a_file_notices_another_function_and_leaves_a_given_system_alone(tmp_path):
    data = tb.Snapshots([0, 1], list(randn(2, 20, 2)))
    other = varying()
    other.B = lambda t: [[0.0], [2 + t]]
    tb.SinkhornBridge(varying()).fit(data).save(tmp_path / "varying.pt")
    with pytest.raises(ValueError, match="have changed"):
        draw(tb.load(tmp_path / "varying.pt", system=other))
    tb.SinkhornBridge(tb.Brownian(2, 0.5)).fit(data).save(tmp_path / "model.pt")
    mine = tb.Brownian(2, 2.0)
    assert (
        float(tb.load(tmp_path / "model.pt", system=mine).system.sigma) == 0.5
        and float(mine.sigma) == 2
    )


@every
def test_a_model_owns_its_data(build):
    data = snapshots()
    model = build(tb.Brownian(1)).fit(data)
    before = draw(model)
    for x in (*data.points, *data.weights):
        x.zero_()
    assert torch.equal(draw(model), before)


def test_a_gaussian_bridge_owns_its_moments():
    mean, covariance = torch.ones(1).double(), torch.eye(1).double()
    model = tb.GaussianBridge.from_moments(tb.Brownian(1), mean, covariance, mean, covariance)
    mean.zero_()
    assert float(model.mean(0.5)) == pytest.approx(1)


@trainers
def test_a_second_fit_with_groups_goes_on(build, tmp_path):
    data = snapshots(groups=[torch.arange(30) % 2] * 2)
    build(tb.Brownian(1)).fit(data).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt")
    before, model.lr = draw(model), 1e-12
    assert model.fit(data).for_group(0).report["steps"] == 8 and torch.allclose(
        draw(model), before, atol=0.02
    )
    trainer().fit(model, datamodule=tb.SnapshotsDataModule(data, validation=0.2))
    assert model.report["steps"] == 12


@trainers
def test_other_columns_start_afresh_or_are_refused(build):
    clouds = list(randn(2, 30, 2))
    first, second = (tb.Snapshots([0, 1], clouds, columns=names) for names in ("ab", "ba"))
    model = build(tb.Brownian(2)).fit(first)
    with pytest.raises(ValueError, match="features"):
        trainer().fit(model, datamodule=tb.SnapshotsDataModule(second))
    assert model.data_schema.columns == ("a", "b") and model.fit(second).report["steps"] == 4


class Line(nn.Linear):
    def forward(self, t, x):
        return super().forward(x)


def test_a_network_of_ones_own_starts_afresh_from_its_first_weights():
    network = Line(1, 1)
    first, model = weights(network), tb.NeuralBridge(tb.Brownian(1), network, steps=5, lr=0.1)
    assert not torch.allclose(weights(model.fit(snapshots()).fields[0].network), first)
    model.lr = 1e-12
    assert torch.allclose(weights(model.fit(snapshots()).fields[0].network), first)


def test_snapshots_of_positions_do_not_go_on_from_a_loaders_pairs():
    model, data = SOLVERS["neural"](tb.Langevin(1)), snapshots()
    trainer().fit(model, DataLoader(TensorDataset(*data.points), 10))
    with pytest.raises(ValueError, match="cannot go on"):
        trainer().fit(model, datamodule=tb.SnapshotsDataModule(data))


@pytest.mark.parametrize("callback", [WeightAveraging, lambda: StochasticWeightAveraging(0.1)])
def test_lightnings_averaging_is_refused_by_name(callback):
    with pytest.raises(ValueError, match=f"^{type(callback()).__name__} copies"):
        trainer(callback(), max_epochs=2).fit(
            SOLVERS["mixture"](tb.Brownian(1)), tb.SnapshotsDataModule(snapshots())
        )


def test_a_callback_measures_each_run_against_its_own_data():
    watch = tb.DistanceCallback("gaussian", samples=500)
    for shift in (0, 50):
        run = trainer(watch)
        run.fit(
            SOLVERS["mixture"](tb.Brownian(1)),
            tb.SnapshotsDataModule(tb.Snapshots([0, 1], list(shift + randn(2, 200, 1)))),
        )
        assert run.callback_metrics["baseline_w2"] < 0.3


@pytest.mark.parametrize(("rounds", "precision"), [(1, "32-true"), (0, "64-true")])
def test_a_checkpoint_saved_after_the_run_resumes_exactly(rounds, precision, tmp_path):
    module = tb.SnapshotsDataModule(snapshots())
    whole, first, second = (
        tb.NeuralBridge(tb.Brownian(1), steps=4, rounds=rounds, **SMALL) for _ in range(3)
    )
    trainer(max_steps=8, precision=precision).fit(whole, module)
    run = trainer(max_steps=6, precision=precision)
    run.fit(first, module)
    run.save_checkpoint(tmp_path / "a.ckpt")
    trainer(max_steps=8, precision=precision).fit(second, module, ckpt_path=tmp_path / "a.ckpt")
    assert torch.equal(weights(whole), weights(second))
