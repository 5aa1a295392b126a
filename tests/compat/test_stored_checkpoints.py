"""Every release's half-finished runs open as models, and resume to the end that it reached."""

import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import checkpoint_runs
import pytest
import solver_runs
import trainer_runs
from helpers import close
from lightning.pytorch.callbacks import LambdaCallback
from records import SAVED, STORED, TRAINED, differences, recorded, unpacked

import torchbridge as tb
from torchbridge.cli import main

pytestmark = pytest.mark.filterwarnings(
    # The stored models have groups that come and go.
    "ignore:The group .* is not coupled",
    "ignore:.*(LeafSpec|many workers|not empty|pairs|across ranks|eval mode).*",
)


class HalfFinished(NamedTuple):
    """A stored checkpoint.

    `train(folder, callback, **resuming)` gives the finished model, and `check` asserts its
    recorded answers.
    """

    path: Path
    train: Callable
    check: Callable


def train_on_snapshots(name, folder, *callbacks, **resuming):
    model, module = (
        checkpoint_runs.RUNS[name](),
        tb.SnapshotsDataModule(checkpoint_runs.snapshots()),
    )
    checkpoint_runs.trainer(folder, *callbacks).fit(model, datamodule=module, **resuming)
    return model


def check_control(record, name, model):
    assert model.report["steps"] == 12
    close(model.control(0.7, checkpoint_runs.probes(model)), recorded(SAVED, record)[name], TRAINED)


def check_groups(model):
    found = solver_runs.answers(model, solver_runs.CHECKPOINTED) | {
        "weights": solver_runs.weights(model).tolist()
    }
    assert differences(found, recorded(solver_runs.SAVED, "neural_groups_resumed"), TRAINED) == []


def check_trainer(name, model, stage="resumed", tolerance=TRAINED):
    found = trainer_runs.answers(model, trainer_runs.RUNS[name])
    assert differences(found, recorded(trainer_runs.SAVED, name)[stage], tolerance) == []


WITH_GROUPS = solver_runs.SAVED / "neural_groups_step6.ckpt"
CHECKPOINTS = [
    *(
        HalfFinished(
            SAVED / f"v{version}_{name}_step6.ckpt",
            partial(train_on_snapshots, name),
            partial(check_control, record, name),
        )
        for version, record in {1: "resumed", 2: "resumed_v2"}.items()
        for name in checkpoint_runs.RUNS
    ),
    HalfFinished(WITH_GROUPS, solver_runs.train, check_groups),
    *(
        HalfFinished(
            trainer_runs.SAVED / f"{name}.ckpt",
            partial(trainer_runs.train, run),
            partial(check_trainer, name),
        )
        for name, run in trainer_runs.RUNS.items()
    ),
]


@pytest.mark.parametrize("run", CHECKPOINTS, ids=lambda run: run.path.relative_to(SAVED).as_posix())
def test_a_checkpoint_resumes_to_the_end_that_its_release_reached(run, tmp_path):
    steps = []
    counter = LambdaCallback(
        on_train_batch_end=lambda trainer, *_: steps.append(trainer.global_step)
    )
    model = run.train(tmp_path, counter, ckpt_path=unpacked(run.path, tmp_path), weights_only=True)
    assert steps == list(range(7, 13))
    run.check(model)


@pytest.mark.parametrize("name", trainer_runs.RUNS)
def test_a_checkpoint_opens_as_a_model(name, tmp_path):
    path = unpacked(trainer_runs.SAVED / f"{name}.ckpt", tmp_path)
    check_trainer(name, trainer_runs.opened(path, trainer_runs.RUNS[name]), "halfway", STORED)


def test_a_checkpoint_with_groups_opens_as_a_model(tmp_path):
    then = recorded(solver_runs.SAVED, "neural_groups_step6")
    for load in (tb.load, tb.NeuralBridge.load_from_checkpoint):
        model = load(unpacked(WITH_GROUPS, tmp_path))
        assert differences(solver_runs.answers(model, solver_runs.CHECKPOINTED), then, STORED) == []


@pytest.mark.parametrize("name", trainer_runs.RUNS)
def test_the_tolerance_tells_a_half_trained_model_from_a_trained_one(name):
    record = recorded(trainer_runs.SAVED, name)
    assert differences(
        record["halfway"] | {"steps": trainer_runs.STEPS}, record["resumed"], 5 * TRAINED
    )


def test_translate_finishes_a_run_that_the_release_stopped(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trainer_runs.write_image_folders()
    Path("run").mkdir()
    unpacked(trainer_runs.SAVED / "translate.ckpt", tmp_path).replace("run/checkpoint.ckpt")
    assert main(shlex.split(f"{trainer_runs.TRANSLATE} --resume")) == 0
    assert "from step 2" in capsys.readouterr().out
    assert (
        differences(trainer_runs.translated(), recorded(trainer_runs.SAVED, "translate"), TRAINED)
        == []
    )
