"""The models and checkpoints that release 7c3ebcd wrote keep working. Its folder in saved/ is never rewritten."""

import json

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from solver_runs import CHECKPOINTED, OWN_SOLVER, RUNS, SAVED, answers, stored, train, weights

import torchbridge as tb

# The stored models have groups that come and go.
pytestmark = pytest.mark.filterwarnings("ignore:The group .* is not coupled")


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
