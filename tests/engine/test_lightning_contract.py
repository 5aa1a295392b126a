"""What a Lightning user expects of any LightningModule."""

import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from checkpoint_runs import Network
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchbridge as tb
from torchbridge.cli import main
from torchbridge.data.examples import gaussians, shapes
from torchbridge.engine import draws

pytestmark = [
    pytest.mark.usefixtures("few_sweeps"),
    pytest.mark.filterwarnings(
        "ignore:.*(LeafSpec|exists and is not empty|many workers|dirpath has).*"
    ),
]

SMALL = {"steps": 12, "batch_size": 32}
MODELS = {
    "mixture": lambda sigma=1.0, **more: tb.MixtureBridge(
        tb.Langevin(1, sigma=sigma), 2, "full", **SMALL | more
    ),
    "neural": lambda sigma=1.0, **more: tb.NeuralBridge(
        tb.Langevin(1, sigma=sigma),
        None,
        "independent",
        **SMALL | {"width": 8, "resolution": 2} | more,
    ),
}
both = pytest.mark.parametrize("build", MODELS.values(), ids=MODELS)


@pytest.fixture(autouse=True)
def short_epochs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(draws, "_EPOCH", 4)


def trainer(*callbacks, **settings):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "accelerator": "cpu",
    }
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return Trainer(
        **{"max_epochs": -1, "enable_checkpointing": saves} | quiet | settings,
        callbacks=list(callbacks),
    )


def module(size=60, **settings):
    return tb.SnapshotsDataModule(gaussians(size), **settings)


def frozen(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def same(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[name], b[name]) for name in a)


def every_step():
    return ModelCheckpoint("saved", "{step}", every_n_train_steps=1, save_top_k=-1)


@both
@pytest.mark.parametrize("name", ["loss", "val_loss", "val_w1", "held_out_w1"])
def test_early_stopping_finds_every_metric(build, name):
    model, data = build(), tb.SnapshotsDataModule(shapes(size=40), hold_out=[1], validation=0.25)
    stop = EarlyStopping(name, min_delta=1e6, patience=1)
    trainer(tb.DistanceCallback(samples=30), stop).fit(model, datamodule=data)
    assert model.report["steps"] == 8


@pytest.mark.parametrize("period", [None, 5])
def test_checkpoints_are_ranked_by_their_own_score(period):
    data = tb.SnapshotsDataModule(shapes(size=40), hold_out=[1])
    saver = ModelCheckpoint(
        "saved", monitor="held_out_w1", save_top_k=-1, every_n_train_steps=period
    )
    trainer(tb.DistanceCallback(every=3, samples=30), saver).fit(
        MODELS["neural"](lr=0.1), datamodule=data
    )
    assert len(saver.best_k_models) >= 2
    for path, score in saver.best_k_models.items():
        assert data.held_out_distance(tb.load(path), 30) == pytest.approx(float(score), abs=1e-6)


@both
def test_the_rate_comes_from_a_scheduler_that_the_tuner_can_replace(build):
    class Rates(Callback):
        def __init__(self):
            self.used = []

        def on_before_optimizer_step(self, trainer, model, optimizer):
            self.used.append(optimizer.param_groups[0]["lr"])

    model, rates, used = build(steps=40), Rates(), []
    hook = model.on_before_optimizer_step
    model.on_before_optimizer_step = lambda optimizer: (
        hook(optimizer),
        used.append(optimizer.param_groups[0]["lr"]),
    )
    run = trainer(rates, LearningRateMonitor("step"), logger=CSVLogger("logs"))
    found = Tuner(run).lr_find(
        model, datamodule=module(), num_training=20, max_lr=0.1, early_stop_threshold=None
    )
    assert (
        used[0] == 1e-8
        and used[-1] > 0.01
        and model.lr == found.suggestion()
        and model.report["steps"] == 0
    )
    run.fit(model, datamodule=module())
    assert (
        len(rates.used) == 40
        and 0.9 * model.lr < max(rates.used) <= model.lr
        and rates.used[-1] < model.lr / 50
    )


@both
def test_the_tuner_scales_the_batch(build):
    model = build()
    size = Tuner(trainer()).scale_batch_size(
        model, datamodule=module(), max_trials=2, steps_per_trial=1
    )
    model.fit(gaussians(60)).save("model.pt")
    assert size == 4 == tb.load("model.pt").hparams.batch_size


@both
@pytest.mark.parametrize("reloaded", [False, True])
def test_weights_outlive_a_second_fit(build, reloaded):
    model = build(lr=0.05).fit(gaussians(60))
    model.save("model.pt")
    model = tb.load("model.pt") if reloaded else model
    before, model.lr = [parameter.clone() for parameter in model.parameters()], 1e-9
    trainer(max_steps=1).fit(model, datamodule=module(50))
    model.fit(gaussians(50))
    assert model.report["steps"] == 25
    assert all(
        torch.allclose(a, b, atol=1e-6)
        for a, b in zip(before, model.parameters())
        if b.requires_grad
    )
    with pytest.raises(ValueError, match="other times"):
        trainer().fit(model, datamodule=tb.SnapshotsDataModule(shapes(size=40)))
    assert model.times == (0, 1) and model.fit(shapes(size=40)).report["steps"] == 12


@both
def test_a_checkpoint_that_does_not_fit_is_refused_and_changes_nothing(build):
    trainer(every_step(), max_steps=2).fit(build(), datamodule=module())
    other = MODELS["neural" if build is MODELS["mixture"] else "mixture"]
    wrong = {"system.sigma": build(2.0), "fitted by": other(), "other data": build()}
    if build is MODELS["neural"]:
        wrong |= {
            "width=8": build(width=9),
            "own_network": tb.NeuralBridge(tb.Langevin(1), Network(), steps=2),
        }
    for message, model in wrong.items():
        for _ in ("new", "trained"):
            before, data = frozen(model), module(50 if message == "other data" else 60)
            with pytest.raises(ValueError, match=message):
                trainer().fit(model, datamodule=data, ckpt_path="saved/step=2.ckpt")
            assert same(before, frozen(model))
            model.fit(gaussians(40))


class Sized(tb.NeuralBridge):
    def __init__(self, sigma, note="none"):
        super().__init__(
            tb.Langevin(1, sigma=float(sigma)), Network(), steps=2, lr=np.float64(0.01)
        )
        self.save_hyperparameters()
        self.register_buffer("mark", torch.rand(2))


def test_subclasses_and_lightnings_arguments_in_load_from_checkpoint():
    model = Sized(np.float32(0.5), Path("somewhere"))
    trainer(every_step()).fit(model, datamodule=module())
    stream = io.BytesIO(Path("saved/step=2.ckpt").read_bytes())
    again = Sized.load_from_checkpoint(stream, map_location="cpu", strict=True)
    assert (
        type(again) is Sized
        and same(frozen(model), frozen(again))
        and again.hparams.note == "somewhere"
    )
    assert Sized.load_from_checkpoint("saved/step=2.ckpt", note="new").hparams.note == "new"
    plain = tb.NeuralBridge.load_from_checkpoint(
        "saved/step=2.ckpt", strict=False, network=Network(), lr=0.5
    )
    assert plain.lr == 0.5 and torch.equal(
        plain.control(0.5, torch.ones(2)), model.control(0.5, torch.ones(2))
    )


@both
def test_validate_on_a_new_model_from_a_checkpoint(build):
    run = trainer(every_step())
    run.fit(build(), datamodule=module(validation=0.3))
    found = trainer().validate(build(), module(validation=0.3), "saved/step=12.ckpt", verbose=False)
    assert found[0]["val_loss"] == pytest.approx(float(run.callback_metrics["val_loss"]))


class Endless(IterableDataset):
    def __init__(self):
        self.given = 0

    def __iter__(self):
        while True:
            self.given += 1
            label = self.given % 2
            yield torch.randn(1) / 4 + 4 * label - 2, label


def test_a_stream_is_read_as_it_is_needed_and_its_labels_condition():
    stream, model = (
        Endless(),
        tb.NeuralBridge(tb.Langevin(1), groups=2, steps=100, width=16, depth=1, lr=0.02),
    )
    run = trainer(val_check_interval=50, check_val_every_n_epoch=None)
    run.fit(
        model,
        DataLoader(stream, 32),
        DataLoader(TensorDataset(torch.ones(4, 1), torch.ones(4).long()), 4),
    )
    assert stream.given < 2048 + 103 * 32 and "val_loss" in run.callback_metrics
    assert [round(float(model.sample([1.0], 200, group=group).mean())) for group in (0, 1)] == [
        -2,
        2,
    ]


@pytest.mark.parametrize(
    "system", [tb.Brownian(2, 0.1), tb.Langevin(2, sigma=0.3)], ids=["brownian", "inertial"]
)
def test_a_loaders_pairs_are_followed(system):
    x = torch.randn(512, 2)
    turned = torch.stack([-x[:, 1], x[:, 0]], 1)
    model = tb.NeuralBridge(system, steps=250, width=32, depth=2, lr=0.02)
    trainer().fit(model, DataLoader(TensorDataset(x, turned), 128, shuffle=True))
    assert (model.push(x, [0, 1])[-1, :, :2] - turned).norm() < 0.3 * turned.norm()


def test_data_that_a_trainer_cannot_use_is_named():
    x = torch.randn(8, 2)
    for message, (model, loader) in {
        "needs whole snapshots": (MODELS["mixture"](), DataLoader(x)),
        "only once": (MODELS["neural"](), iter([x])),
        "labels from 0 to 1": (MODELS["neural"](groups=2), [(x, torch.arange(8))]),
        "SnapshotsDataModule": (MODELS["neural"](), gaussians(10)),
    }.items():
        with pytest.raises(ValueError, match=message):
            trainer().fit(model, loader)


def test_spawned_and_forked_ranks_hand_back_the_model():
    script = Path(__file__).with_name("spawned_ranks.py")
    subprocess.run(
        [sys.executable, script], check=True, timeout=200, env=os.environ | {"OMP_NUM_THREADS": "1"}
    )


class Signal(Callback):
    """Sends itself a signal in the middle of the sixth step."""

    def __init__(self, number: int):
        self.number = number

    def on_before_optimizer_step(self, trainer, *_):
        if trainer.global_step == 5:
            signal.raise_signal(self.number)


@pytest.fixture
def slurm(monkeypatch):
    for name, value in {
        "NTASKS": 1,
        "JOB_ID": 1,
        "JOB_NAME": "job",
        "PROCID": 0,
        "LOCALID": 0,
        "NODEID": 0,
    }.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(
        "lightning.pytorch.trainer.connectors.signal_connector.call", lambda *_, **__: 0
    )


@both
def test_a_requeued_job_resumes_exactly_and_no_other_takes_its_checkpoint(
    build, slurm, monkeypatch
):
    whole, resumed = build(), build()
    trainer(Signal(signal.SIGUSR1)).fit(whole, datamodule=module())
    trainer().fit(resumed, datamodule=module())
    assert same(frozen(whole), frozen(resumed))
    with pytest.raises(ValueError, match="another lr"):
        trainer().fit(build(lr=0.3), datamodule=module())
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert float(build(2.0).fit(gaussians(40)).system.sigma) == 2 and os.listdir() == [
        "hpc_ckpt_1.ckpt"
    ]


def test_sigterm_is_no_success_and_loses_no_step():
    run = [
        "fit",
        "--config",
        str(Path(__file__).parents[2] / "configs/gaussian_check.yaml"),
        "--model.steps",
        "12",
    ]
    run += ["--model.width", "8", "--model.coupling", "independent", "--trainer.callbacks"]
    with pytest.raises(SystemExit) as stop:
        main(
            [
                *run,
                f"[{{class_path: {__name__}.Signal,"
                f" init_args: {{number: {signal.SIGTERM.value}}}}}]",
            ]
        )
    folder = Path("runs/gaussian_check")
    assert stop.value.code == 143
    assert (
        main([*run, "[]", "--ckpt_path", str(folder / "version_0/checkpoints/terminated.ckpt")])
        == 0
    )
    assert main([*run, "[]"]) == 0
    assert same(*(frozen(tb.load(folder / f"version_{i}/model.pt")) for i in (1, 2)))
    model = MODELS["neural"]()
    model.configure_callbacks = lambda: Signal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        model.fit(gaussians(40))
