"""What release 7c3ebcd offered and wrote keeps working. Its folders in release/ and saved/ are never rewritten."""

import json
import runpy
import shutil
from pathlib import Path

import interface
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from second_release_runs import CHECKPOINTED, OWN_SOLVER, RUNS, SAVED, answers, stored, train, weights
from test_release import RELEASE as FIRST
from test_release import broken, command

import torchbridge as tb

RELEASE = FIRST / "7c3ebcd"
PINNED = json.loads((RELEASE / "interface.json").read_text())

# The stored models have groups that come and go.
pytestmark = pytest.mark.filterwarnings("ignore:The group .* is not coupled")


def test_public_signatures():
    found = {name: interface.find(name) for name in PINNED if " " not in name}
    faults = {name: broken(PINNED[name], interface.parameters(found[name])) for name in found if PINNED[name]}
    assert {name: fault for name, fault in faults.items() if fault} == {}


@pytest.mark.parametrize("name", interface.COMMANDS)
def test_command_flags(name):
    old, new = PINNED[f"torchbridge {name}"], interface.flags(name)
    for flag, then in old.items():
        assert (new[flag]["nargs"], new[flag]["default"]) == (then["nargs"], then["default"])
        assert set(then["choices"]) <= set(new[flag]["choices"])
    assert all(old[flag]["required"] for flag in new if new[flag]["required"])


def changed(pattern):
    """The release's files, but for those that test_release.py runs because the first release has them too."""
    earlier = {path.read_bytes() for path in FIRST.glob(pattern)}
    return [path for path in sorted(RELEASE.glob(pattern)) if path.read_bytes() not in earlier]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASE / "configs", "configs")


@pytest.mark.parametrize("program", changed("manual/*.py"), ids=lambda path: path.stem)
@pytest.mark.usefixtures("few_sweeps", "rough_pictures")
def test_the_programs_of_the_manual(program, folder):
    pd.DataFrame({"day": np.arange(60) % 3 * 2, "size": np.sin(np.arange(60))}).to_csv("cells.csv", index=False)
    names = runpy.run_path(str(program), {"command": command})
    results = [value for value in names.values() if isinstance(value, torch.Tensor)]
    assert results and all(value.isfinite().all() for value in results)


@pytest.mark.parametrize("config", changed("configs/*"), ids=lambda path: path.stem)
def test_config_keys(config, folder):
    command(f"fit --config configs/{config.name} --model.steps 1 --model.width 8 --trainer.callbacks []")
    assert tb.load(next(Path("runs").glob("*/version_0/model.pt"))).report["steps"] >= 1


def differences(now, then, tolerance, place=""):
    """The places at which `now` departs from the record `then`. A dict may have gained keys."""
    if isinstance(then, dict) and isinstance(now, dict) and then.keys() <= now.keys():
        parts = [(key, now[key], value) for key, value in then.items()]
    elif isinstance(then, list) and isinstance(now, list) and len(now) == len(then):
        parts = zip(range(len(then)), now, then)
    else:
        wanted = pytest.approx(then, rel=tolerance, abs=tolerance, nan_ok=True) if isinstance(then, float) else then
        return [] if now == wanted else [f"{place}: {now!r}, not {then!r}"]
    return [found for key, *pair in parts for found in differences(*pair, tolerance, f"{place}/{key}")]


def test_the_comparison_of_answers_sees_each_kind_of_change():
    then = {"x": [1.0, float("nan")], "name": "a"}
    assert not differences({"x": [1.00001, float("nan")], "name": "a", "new": 0}, then, 1e-4)
    changes = [{"x": [1.01, float("nan")]}, {"x": [1.0, 0.0]}, {"x": [float("nan")] * 2}, {"x": [1.0]}, {"name": "b"}]
    assert all(len(differences(then | change, then, 1e-4)) == 1 for change in changes)
    assert differences({"name": "a"}, then, 1e-4)


def recorded(name):
    return json.loads((SAVED / f"{name}.json").read_text())


def departures(model, name):
    """From the record. A forecast is held to the data's law instead: both it and the record follow the same drift."""
    now, then = answers(model, RUNS[name]), recorded(name)
    if "forecast" in then:
        ours, theirs = torch.tensor(now["forecast"]), torch.tensor(then.pop("forecast"))
        assert ours.shape == theirs.shape and (ours[0] - theirs[0]).mean(0).abs().max() < 1
        many = model.forecast([4.0, 5.0], 500, group="gappy" if model.data_schema.groups else None)
        assert (many.diff(dim=0).mean((0, 1)) - torch.tensor([1, -0.25])).norm() < 0.5
    return differences(now, then, 1e-4)


def opened(path, run):
    return tb.load(path, network=run.network and run.network())


def restored(state, run):
    model = run.blank()
    model.load_state_dict(state)
    return model.eval()


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:The plan misses")
def test_a_saved_model_gives_its_recorded_answers(name, tmp_path):
    model = opened(stored(f"{name}.pt", tmp_path), RUNS[name])
    assert departures(model, name) == []


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:The plan misses")
def test_a_state_dict_gives_its_recorded_answers_and_can_be_saved(name, tmp_path):
    model = restored(torch.load(stored(f"{name}_state.pt", tmp_path)), RUNS[name])
    model.save(tmp_path / "model.pt")
    assert departures(model, name) == []
    paths_only = RUNS[name]._replace(questions=RUNS[name].questions[:1])
    again, then = answers(opened(tmp_path / "model.pt", paths_only), paths_only), recorded(name)
    assert differences(again, {key: then[key] for key in again}, 1e-4) == []


def test_a_mid_run_checkpoint_with_groups_opens_as_a_model(tmp_path):
    for load in (tb.load, tb.NeuralBridge.load_from_checkpoint):
        model = load(stored("neural_groups_step6.ckpt", tmp_path))
        assert differences(answers(model, CHECKPOINTED), recorded("neural_groups_step6"), 1e-4) == []


def test_a_mid_run_checkpoint_with_groups_resumes_to_the_weights_that_the_release_reached(tmp_path):
    steps = []
    counter = LambdaCallback(on_train_batch_end=lambda trainer, *_: steps.append(trainer.global_step))
    model = train(tmp_path, counter, ckpt_path=stored("neural_groups_step6.ckpt", tmp_path), weights_only=True)
    assert steps == list(range(7, 13))
    found = answers(model, CHECKPOINTED) | {"weights": weights(model).tolist()}
    assert differences(found, recorded("neural_groups_resumed"), 1e-3) == []


@pytest.mark.parametrize("source", ["its fit", "its own state dict", "the release's state dict"])
def test_a_solver_written_with_the_documented_hooks(source):
    model = OWN_SOLVER.fit(OWN_SOLVER.blank())
    if source != "its fit":
        state = model.state_dict() if source == "its own state dict" else torch.load(SAVED / "own_solver_state.pt")
        model = restored(state, OWN_SOLVER)
    assert differences(answers(model, OWN_SOLVER), recorded("own_solver"), 1e-4) == []
