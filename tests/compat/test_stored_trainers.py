"""The trained models and half-finished runs that release 782f1ed wrote give its answers."""

import json
import shlex
from pathlib import Path

import pytest
import torch
import trainer_runs as runs
from lightning.pytorch.callbacks import LambdaCallback
from test_stored_solvers import differences
from trainer_runs import RUNS, answers, opened, stored

from torchbridge.cli import main

# Another CPU rounds differently, and training magnifies that.
STORED, TRAINED = 1e-4, 1e-3

pytestmark = pytest.mark.filterwarnings(
    "ignore:The group .* is not coupled", "ignore:.*(LeafSpec|many workers|not empty|pairs).*"
)


def recorded(name):
    return json.loads((runs.SAVED / f"{name}.json").read_text())


def departures(model, name, stage, tolerance):
    return differences(answers(model, RUNS[name]), recorded(name)[stage], tolerance)


@pytest.mark.parametrize("name", RUNS)
def test_a_saved_model_gives_its_recorded_answers(name, tmp_path):
    model = opened(stored(f"{name}.pt", tmp_path), RUNS[name])
    assert departures(model, name, "saved", STORED) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_state_dict_gives_its_recorded_answers_and_can_be_saved(name, tmp_path):
    model = runs.restored(torch.load(stored(f"{name}_state.pt", tmp_path)), RUNS[name])
    assert departures(model, name, "saved", STORED) == []
    model.save(tmp_path / "model.pt")
    assert departures(opened(tmp_path / "model.pt", RUNS[name]), name, "saved", STORED) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_half_finished_checkpoint_opens_as_a_model(name, tmp_path):
    model = opened(stored(f"{name}.ckpt", tmp_path), RUNS[name])
    assert departures(model, name, "halfway", STORED) == []


@pytest.mark.parametrize("name", RUNS)
def test_a_half_finished_checkpoint_resumes_to_the_answers_that_the_release_reached(name, tmp_path):
    steps = []
    counter = LambdaCallback(on_train_batch_end=lambda trainer, *_: steps.append(trainer.global_step))
    model = runs.train(RUNS[name], tmp_path, counter, ckpt_path=stored(f"{name}.ckpt", tmp_path), weights_only=True)
    assert steps == list(range(runs.HALFWAY + 1, runs.STEPS + 1))
    assert departures(model, name, "resumed", TRAINED) == []


@pytest.mark.parametrize("name", runs.SEEDED)
def test_a_seeded_fit_gives_the_answers_that_it_gave_in_the_release(name, tmp_path):
    model = runs.blank(RUNS[name], tmp_path).fit(RUNS[name].data())
    assert departures(model, name, "fit", TRAINED) == []


@pytest.mark.parametrize("name", RUNS)
def test_the_tolerance_tells_a_half_trained_model_from_a_trained_one(name):
    halfway, resumed = recorded(name)["halfway"], recorded(name)["resumed"]
    assert differences(halfway | {"steps": runs.STEPS}, resumed, 5 * TRAINED)


def test_translate_finishes_a_run_that_the_release_stopped(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runs.write_image_folders()
    Path("run").mkdir()
    stored("translate.ckpt", tmp_path).replace("run/checkpoint.ckpt")
    assert main(shlex.split(f"{runs.TRANSLATE} --resume")) == 0
    assert "from step 2" in capsys.readouterr().out
    assert differences(runs.translated(), recorded("translate"), TRAINED) == []
