"""The trainers under Lightning, and against exact answers."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import F64, close, cross_covariance, randn, relative, within
from lightning.pytorch import Callback
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.utils.data import TensorDataset
from training_helpers import same_weights, trainer

import torchbridge as tb
from torchbridge.data.examples import gaussians
from torchbridge.solvers import lifting
from torchbridge.solvers.neural import pairing

pytestmark = [
    pytest.mark.usefixtures("few_sweeps"),
    pytest.mark.filterwarnings("ignore:.*(LeafSpec|exists and is not empty).*"),
]


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(3, 16), nn.Dropout(0.1), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, t, x):
        return self.layers(torch.cat([t[:, None], x], 1))


MODELS = {
    "mixture": lambda: tb.MixtureBridge(tb.Langevin(1), 3, "full", steps=12),
    "neural": lambda: tb.NeuralBridge(
        tb.Langevin(1), Network(), steps=4, rounds=2, resolution=3, batch_size=32
    ),
}


def test_the_mixture_takes_more_steps_for_more_points_unless_it_is_told_how_many(tmp_path):
    many, model = gaussians(5500), tb.MixtureBridge(tb.Langevin(1), 1, "full")
    assert (
        model.fit(many).report["steps"] == 220 and model.fit(gaussians(100)).report["steps"] == 200
    )
    assert MODELS["mixture"]().fit(many).report["steps"] == 12
    model, logger = tb.MixtureBridge(tb.Langevin(1), 1, "full"), CSVLogger(tmp_path)
    trainer(tmp_path, logger=logger, max_steps=1).fit(
        model, datamodule=tb.SnapshotsDataModule(many)
    )
    assert "steps: 220" in Path(logger.log_dir, "hparams.yaml").read_text()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("step", [3, 4, 6])
def test_a_resumed_run_equals_an_unbroken_one(name, step, tmp_path):
    module, whole = tb.SnapshotsDataModule(gaussians(100)), MODELS[name]()
    trainer(tmp_path).fit(whole, datamodule=module)
    resumed = MODELS[name]()
    trainer(tmp_path / "again").fit(
        resumed, datamodule=module, ckpt_path=tmp_path / f"step={step}.ckpt", weights_only=True
    )
    assert resumed.report["steps"] == 12 and same_weights(whole, resumed)
    with pytest.raises(ValueError, match="other data"):
        trainer(tmp_path / "other").fit(
            MODELS[name](),
            datamodule=tb.SnapshotsDataModule(gaussians(90)),
            ckpt_path=tmp_path / "step=3.ckpt",
        )


def test_checkpoints_restore_the_dtype_and_ask_for_the_network(tmp_path):
    model = tb.NeuralBridge(tb.Langevin(1, friction=0.3), Network(), steps=2).double()
    trainer(tmp_path).fit(model, datamodule=tb.SnapshotsDataModule(gaussians(50)))
    with pytest.raises(ValueError, match=r"network=\.\.\."):
        tb.NeuralBridge.load_from_checkpoint(tmp_path / "step=2.ckpt")
    again = tb.NeuralBridge.load_from_checkpoint(tmp_path / "step=2.ckpt", network=Network())
    assert (
        same_weights(model, again)
        and next(again.parameters()).dtype == F64
        and again.system.friction == 0.3
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_non_finite_loss_stops_and_leaves_the_last_checkpoint(name, tmp_path):
    class Spoil(Callback):
        def on_train_batch_start(self, trainer, model, *_):
            if trainer.global_step == 3:
                next(model.parameters()).data.fill_(torch.nan)

    with pytest.raises(FloatingPointError, match="not finite at step 3"):
        trainer(tmp_path, Spoil()).fit(
            MODELS[name](), datamodule=tb.SnapshotsDataModule(gaussians(50))
        )
    assert max(path.name for path in tmp_path.iterdir()) == "step=3.ckpt"
    assert tb.load(tmp_path / "step=3.ckpt", network=Network()).sample([0.5], 5).isfinite().all()


def test_two_ranks_draw_different_batches_and_end_equal(tmp_path):
    subprocess.run(
        [sys.executable, Path(__file__).with_name("two_ranks.py"), tmp_path],
        check=True,
        timeout=200,
    )
    for name in MODELS:
        first, second = (torch.load(tmp_path / f"{name}{rank}.pt") for rank in (0, 1))
        assert len(first["losses"]) == 12 and all(
            a != b for a, b in zip(first["losses"], second["losses"])
        )
        assert all(map(torch.equal, first["weights"], second["weights"]))


def test_callbacks_log_and_draw_without_changing_the_run(tmp_path):
    datasets = [TensorDataset(torch.randn(60, 2) + k, torch.zeros(60)) for k in range(3)]
    module = tb.SnapshotsDataModule(datasets, [0, 1, 2], hold_out=[1])
    watched, plain = (tb.NeuralBridge(tb.Brownian(2), steps=4, width=8, seed=1) for _ in range(2))
    callbacks = tb.DistanceCallback("gaussian", every=2, samples=200), tb.PictureCallback(every=4)
    run = trainer(
        tmp_path,
        *callbacks,
        logger=CSVLogger(tmp_path),
        log_every_n_steps=1,
        precision="bf16-mixed",
    )
    run.fit(watched, datamodule=module)
    trainer(tmp_path / "plain", precision="bf16-mixed").fit(plain, datamodule=module)
    assert same_weights(watched, plain) and watched.times == (0, 2)
    assert {"loss", "baseline_error", "held_out_w1"} < set(
        Path(run.log_dir, "metrics.csv").read_text().splitlines()[0].split(",")
    )
    assert [path.name for path in Path(run.log_dir, "pictures").iterdir()] == ["step-000004.png"]


@pytest.mark.parametrize(
    ("coupling", "rounds", "expected"),
    [("minibatch", 0, 0.618), ("independent", 0, 0.546), ("independent", 2, 0.618)],
)
def test_the_learned_coupling_is_the_markov_projection_or_the_bridge(coupling, rounds, expected):
    """Between standard normals the bridge has the covariance 0.618.

    Projecting independent pairs gives exp(-pi / 27^0.5).
    """
    clouds = [(x - x.mean()) / x.std() for x in randn(2, 3000, 1)]
    model = tb.NeuralBridge(
        tb.Brownian(1),
        None,
        coupling,
        rounds=rounds,
        backward=rounds > 0,
        steps=300,
        width=16,
        depth=1,
        lr=0.01,
        resolution=10,
        batch_size=384,
    )
    model.fit(tb.Snapshots([0, 1], clouds))
    close(cross_covariance(*model.sample([0, 1], 30_000)), [[expected]], 0.02)
    if rounds:
        close(cross_covariance(*model.pull(randn(30_000, 1), [1.0, 0.0])), [[expected]], 0.02)


def test_given_pairs_are_followed():
    x = randn(500, 2)
    turned = torch.stack([-x[:, 1], x[:, 0]], 1)
    model = tb.NeuralBridge(
        tb.Brownian(2, 0.1), coupling="paired", steps=300, width=32, lr=0.01
    ).fit(tb.Snapshots([0, 1], [x, turned]))
    assert relative(model.push(x, [0, 1])[-1], turned) < 0.2


def test_the_benchmark_pair_is_a_bridge_and_the_mixture_finds_it():
    pair = tb.benchmarks.MixturePair(tb.Langevin(1), components=3)
    x0, x1 = pair.sample(50_000)
    mean, covariance = pair.conditional(x0)
    assert relative((x1 - mean).T.cov(), covariance.mean(0)) < 0.03
    assert pair.error(tb.SinkhornBridge(pair.system).fit(pair.snapshots(2000)), 20, 1000) < 0.02
    data = pair.snapshots(10_000)
    learned, gaussian = (
        pair.error(model.fit(data), 30, 3000)
        for model in (tb.MixtureBridge(pair.system, steps=300), tb.GaussianBridge(pair.system))
    )
    assert learned < min(0.01, gaussian / 3)


def test_large_snapshots_keep_every_row(monkeypatch):
    monkeypatch.setattr(lifting, "coupling_budget", lambda data: 100)
    monkeypatch.setattr(pairing, "_BLOCK", 100)
    data = tb.Snapshots(range(3), [randn(350, 1) + 3 * k for k in range(3)])
    states, paired, _ = lifting.full_states(tb.Langevin(1, sigma=0.3), data, None, False)
    assert not paired and torch.equal(states.points[1][:, :1], data.points[1])
    within(states.points[1][:, 1].mean(), 3.0, 0.1)
    kernel = tb.Brownian(1)._kernel()
    x0, x1, plans = pairing.plan_pairs(
        kernel.whitened(*kernel.time([0, 1])), *list(zip(data.points, data.weights))[:2], None
    )
    assert len(plans) == 4 and len(x0.unique()) == len(x1.unique()) == 350
