"""A run that is stopped, or cannot write, loses nothing. The oracle is the unbroken run."""

import os
import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.utils.data import DataLoader, TensorDataset
from training_helpers import same_weights

import torchbridge as tb
from torchbridge.cli import main
from torchbridge.data.examples import gaussians
from torchbridge.engine import draws
from torchbridge.training.run_files import WholeLogs

pytestmark = [
    pytest.mark.usefixtures("few_sweeps"),
    pytest.mark.filterwarnings(
        "ignore:.*(LeafSpec|is not empty|many workers|dirpath has|logging interval|eval mode).*"
    ),
]

X = torch.randn(16, 2, generator=torch.Generator().manual_seed(0))
PAIRS = {"source": X, "target": -X}
SMALL = {"steps": 4, "batch_size": 8, "seed": 0}
CONFIG = """
model:
  class_path: torchbridge.MixtureBridge
  init_args: {system: {class_path: torchbridge.Brownian, init_args: {dim: 2}}, components: 2}
data: {example: gaussians}
trainer: {max_steps: 3, accumulate_grad_batches: 2, limit_val_batches: 0}
"""


@pytest.fixture(autouse=True)
def short_epochs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(draws, "_EPOCH", 5)


def diffusion(**settings):
    return tb.DiffusionBridge(tb.Brownian(2), **SMALL | settings)


def model_and_data(kind):
    if kind == "diffusion":
        return diffusion(), tb.PairsDataModule(PAIRS)
    if kind == "student":
        return diffusion(steps=1).fit(PAIRS).distil(steps=4), tb.PairsDataModule(PAIRS)
    snapshots = tb.SnapshotsDataModule(tb.Snapshots([0, 1], [X, 1 - X]))
    if kind == "mixture":
        return tb.MixtureBridge(tb.Brownian(2), 2, **SMALL), snapshots
    settings = SMALL | {"steps": 2, "rounds": 1, "width": 8, "resolution": 2}
    return tb.NeuralBridge(tb.Brownian(2), None, "independent", **settings), snapshots


def trainer(*callbacks, **settings):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    quiet |= {"accelerator": "cpu", "max_epochs": -1, "limit_val_batches": 0}
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    return Trainer(**quiet | settings, callbacks=list(callbacks), enable_checkpointing=saves)


def fitted(kind, *callbacks, start=None, **settings):
    model, data = model_and_data(kind)
    run = trainer(*callbacks, accumulate_grad_batches=3, **settings)
    run.fit(model, data, ckpt_path=start)
    return model


class SaveEachBatch(Callback):
    def __init__(self, name):
        self.name = name
        self.count = 0

    def on_train_batch_end(self, trainer, *_):
        self.count += 1
        trainer.save_checkpoint(f"{self.name}{self.count}.ckpt", weights_only=False)


class Send(Callback):
    """Raises a signal in the given call of a hook."""

    def __init__(self, number: int, hook: str, call: int = 1):
        calls = []

        def send(*_, **__):
            calls.append(None)
            if len(calls) == call:
                signal.raise_signal(number)

        setattr(self, hook, send)


@pytest.mark.parametrize("kind", ["mixture", "neural", "diffusion", "student"])
def test_a_checkpoint_from_any_batch_resumes_exactly_and_the_last_takes_no_step(kind):
    whole = fitted(kind, SaveEachBatch("first"))
    for batch in (1, 4, 6, 10):
        resumed = fitted(kind, SaveEachBatch("again"), start=f"first{batch}.ckpt")
        assert same_weights(whole, resumed), batch
    # This one was written in the first step after resuming.
    assert same_weights(whole, fitted(kind, start="again1.ckpt"))


@pytest.mark.parametrize(
    ("number", "hook", "call"),
    [
        (signal.SIGTERM, "on_sanity_check_end", 1),
        (signal.SIGTERM, "on_train_batch_start", 4),
        (signal.SIGINT, "on_after_backward", 7),
        (signal.SIGTERM, "on_validation_batch_start", 2),
        (signal.SIGINT, "on_train_epoch_end", 1),
        (signal.SIGTERM, "on_train_end", 1),
    ],
)
def test_a_signal_waits_for_the_step(number, hook, call):
    handler = signal.getsignal(number)
    saver = ModelCheckpoint(".", "stopped", every_n_epochs=0, save_on_exception=True)
    with pytest.raises(SystemExit) as stop:
        fitted("diffusion", Send(number, hook, call), saver, limit_val_batches=1)
    assert stop.value.code == (143 if number == signal.SIGTERM else 1)
    assert signal.getsignal(number) == handler
    resumed = fitted("diffusion", start="stopped.ckpt", limit_val_batches=1)
    assert same_weights(fitted("diffusion"), resumed)


def test_a_finished_checkpoint_goes_on_in_a_model_with_more_steps():
    fitted("diffusion", SaveEachBatch("done"))
    longer = diffusion(steps=6)
    trainer().fit(longer, tb.PairsDataModule(PAIRS), ckpt_path="done10.ckpt")
    assert longer.report["steps"] == 6


def fit_command(folder, *flags):
    Path("run.yaml").write_text(CONFIG)
    return main(["fit", "--config", "run.yaml", f"--trainer.default_root_dir={folder}", *flags])


def test_ctrl_c_leaves_the_command_a_checkpoint_and_a_config_with_the_real_steps():
    arguments = f"{{number: {signal.SIGINT.value}, hook: on_after_backward, call: 3}}"
    send = f"--trainer.callbacks=[{{class_path: {__name__}.Send, init_args: {arguments}}}]"
    with pytest.raises(SystemExit, match="130"):
        fit_command("stopped", send)
    config = "stopped/version_0/config.yaml"
    start = "--ckpt_path=stopped/version_0/checkpoints/terminated.ckpt"
    assert main(["fit", "--config", config, "--trainer.callbacks=[]", start]) == 0
    assert fit_command("whole") == 0
    whole = tb.load("whole/version_0/model.pt")
    assert same_weights(whole, tb.load("stopped/version_1/model.pt"))
    written = yaml.safe_load(Path(config).read_text())["model"]["init_args"]
    assert written["steps"] == whole.steps_for(gaussians())


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_full_disk_leaves_the_earlier_checkpoint_and_logs():
    run = trainer()
    run.fit(diffusion(), tb.PairsDataModule(PAIRS))
    run.save_checkpoint("kept/last.ckpt")
    logger = WholeLogs("kept", name=None, version="")
    logger.log_metrics({"loss": 1.0}, 0)
    logger.save()
    before = {name: Path("kept", name).read_bytes() for name in os.listdir("kept")}
    logger.log_metrics({f"score{k}": k for k in range(500)}, 1)
    for write in (lambda: run.save_checkpoint("kept/last.ckpt"), logger.save):
        with pytest.raises(OSError, match=r"too large.*kept"), files_of_at_most(2000):
            write()
    assert before == {name: Path("kept", name).read_bytes() for name in os.listdir("kept")}


class OwnData(LightningDataModule):
    def __init__(self, state, folder=Path("data"), batch_size=4, seed=7):
        super().__init__()
        self.save_hyperparameters(ignore="state")
        self.hparams["transform"] = range(3).__iter__()
        self.state = state

    def train_dataloader(self):
        return DataLoader(TensorDataset(X, -X), self.hparams.batch_size)

    def state_dict(self):
        return {"state": self.state}

    def load_state_dict(self, state):
        self.state = state["state"]


def test_a_data_module_of_ones_own_is_logged_and_gets_its_state_back():
    run = trainer(logger=CSVLogger("logs"))
    run.fit(diffusion(), OwnData((Path("a"), np.arange(3, dtype="u4"), np.float32(2))))
    run.save_checkpoint("own.ckpt")
    logged = yaml.unsafe_load(Path(run.log_dir, "hparams.yaml").read_text())
    assert (logged["batch_size"], logged["seed"], logged["model_seed"]) == (4, 7, 0)
    tb.load("own.ckpt")
    tb.DiffusionBridge.load_from_checkpoint("own.ckpt")
    data = OwnData(None)
    trainer().fit(diffusion(), data, ckpt_path="own.ckpt")
    path, array, scalar = data.state
    assert path == Path("a") and type(scalar) is np.float32 and scalar == 2
    np.testing.assert_array_equal(array, np.arange(3, dtype="u4"), strict=True)


def test_a_foreign_object_is_named():
    run = trainer()
    run.fit(diffusion(), OwnData(torch.nn.Identity()))
    with pytest.warns(UserWarning, match="Identity"):
        run.save_checkpoint("foreign.ckpt")
    with pytest.raises(ValueError, match=r"holds torch.*Identity"):
        tb.load("foreign.ckpt")


def test_logs_have_the_settings_of_the_run_and_the_crop_stays_open():
    images = torch.randn(2, 1, 80, 80, generator=torch.Generator().manual_seed(0))
    model = tb.DiffusionBridge(tb.Brownian(1), seed=0)
    model.lr = 0.01
    model.hparams["batch_size"] = 1  # This is what the Tuner does.
    run = trainer(logger=CSVLogger("logs"), max_steps=1)
    run.fit(model, tb.PairsDataModule({"source": images, "target": -images}))
    run.save_checkpoint("images.ckpt")
    expected = {"steps": 1500, "batch_size": 1, "crop": 48, "lr": 0.01}
    logged = yaml.safe_load(Path(run.log_dir, "hparams.yaml").read_text())
    for written in (logged, torch.load("images.ckpt")["hyper_parameters"]):
        assert {name: written[name] for name in expected} == expected
    assert tb.DiffusionBridge.load_from_checkpoint("images.ckpt").settings.crop is None
