"""The models and state dicts that every release stored give its answers.

Nothing in saved/ is ever rewritten.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import checkpoint_runs
import format3_runs
import format4_runs
import pytest
import solver_runs
import torch
import trainer_runs
from helpers import close, tensor, within
from records import SAVED, STORED, differences, recorded, unpacked

import torchbridge as tb

pytestmark = pytest.mark.filterwarnings(
    # The stored models have groups that come and go.
    "ignore:The group .* is not coupled",
    "ignore:The plan misses",
)


def test_the_comparison_of_answers_sees_each_kind_of_change():
    then = {"x": [1.0, float("nan")], "name": "a"}
    assert not differences({"x": [1.00001, float("nan")], "name": "a", "new": 0}, then, 1e-4)
    changes = [
        {"x": [1.01, float("nan")]},
        {"x": [1.0, 0.0]},
        {"x": [float("nan")] * 2},
        {"x": [1.0]},
        {"name": "b"},
    ]
    assert all(len(differences(then | change, then, 1e-4)) == 1 for change in changes)
    assert differences({"name": "a"}, then, 1e-4)


class Stored(NamedTuple):
    """`check` asserts that a model gives the recorded answers."""

    path: Path
    check: Callable
    network: Callable | None = None
    # For the state dict beside the file: the model that has loaded it, and the check once that was
    # saved.
    restored: Callable | None = None
    check_saved: Callable | None = None

    def opened(self, path):
        return tb.load(path, network=self.network and self.network())


def check_control_and_moments(answers, model):
    assert type(model).__name__ == answers["solver"]
    close(model.control(0.7, tensor(answers["states"])), answers["control"], 1e-3)
    samples = model.sample(["Day 1.5"], 20_000)[0]
    close(torch.stack([samples.mean(0), samples.std(0)]), answers["moments"], 0.05)


def check_format3(name, model):
    answer = format3_runs.ASKED[name](model, torch.Generator().manual_seed(0))
    close(answer, recorded(format3_runs.SAVED, "answers")[name], 1e-3)


def check_format4(name, model):
    answer = format4_runs.ASKED[name](model, torch.Generator().manual_seed(0))
    close(answer, recorded(format4_runs.SAVED, "answers")[name], 1e-3)


def check_forecast(model):
    """The data drifts by (1, -0.25) in a unit of time. A forecast from so few rows goes slower."""
    group = "gappy" if model.data_schema.groups else None
    last = model.sample([3.5], 4000, group=group)[0]
    near, far = model.forecast([4.0, 5.0], 4000, group=group)
    step = (far - near).mean(0)
    assert 0.5 < step[0] < 1.05 and -0.4 < step[1] < -0.15
    within(near.mean(0) - step / 2, last.mean(0), 0.05)
    within(near.std(0) / last.std(0), [1, 1], 0.15)


def check_solver(name, model):
    """Forecasts have since become more cautious, so they follow the data's law, not the record."""
    now, then = (
        solver_runs.answers(model, solver_runs.RUNS[name]),
        recorded(solver_runs.SAVED, name),
    )
    if "forecast" in then:
        ours, theirs = torch.tensor(now["forecast"]), torch.tensor(then.pop("forecast"))
        assert ours.shape == theirs.shape
        check_forecast(model)
    assert differences(now, then, STORED) == []


def check_paths_of_solver(name, model):
    run = solver_runs.RUNS[name]
    now = solver_runs.answers(model, run._replace(questions=run.questions[:1]))
    then = recorded(solver_runs.SAVED, name)
    assert differences(now, {key: then[key] for key in now}, STORED) == []


def check_trainer(name, model):
    now = trainer_runs.answers(model, trainer_runs.RUNS[name])
    assert differences(now, recorded(trainer_runs.SAVED, name)["saved"], STORED) == []


def restored_solver(state, run):
    model = run.blank()
    model.load_state_dict(state)
    return model.eval()


MODELS = [
    *(
        Stored(SAVED / name, partial(check_control_and_moments, answers))
        for name, answers in recorded(SAVED, "answers").items()
    ),
    *(
        Stored(format3_runs.SAVED / f"{name}.pt", partial(check_format3, name))
        for name in format3_runs.ASKED
    ),
    *(
        Stored(format4_runs.SAVED / f"{name}.pt", partial(check_format4, name))
        for name in format4_runs.ASKED
    ),
    *(
        Stored(
            solver_runs.SAVED / f"{name}.pt",
            partial(check_solver, name),
            run.network,
            partial(restored_solver, run=run),
            partial(check_paths_of_solver, name),
        )
        for name, run in solver_runs.RUNS.items()
    ),
    *(
        Stored(
            trainer_runs.SAVED / f"{name}.pt",
            partial(check_trainer, name),
            run.network,
            partial(trainer_runs.restored, run=run),
            partial(check_trainer, name),
        )
        for name, run in trainer_runs.RUNS.items()
    ),
]


def label(stored):
    return stored.path.relative_to(SAVED).as_posix()


@pytest.mark.parametrize("stored", MODELS, ids=label)
def test_a_saved_model_gives_its_recorded_answers(stored, tmp_path):
    stored.check(stored.opened(unpacked(stored.path, tmp_path)))


@pytest.mark.parametrize("stored", [stored for stored in MODELS if stored.restored], ids=label)
def test_a_state_dict_gives_its_recorded_answers_and_can_be_saved(stored, tmp_path):
    path = stored.path.with_stem(f"{stored.path.stem}_state")
    model = stored.restored(torch.load(unpacked(path, tmp_path)))
    model.save(tmp_path / "model.pt")
    stored.check(model)
    stored.check_saved(stored.opened(tmp_path / "model.pt"))


@pytest.mark.parametrize("name", checkpoint_runs.RUNS)
def test_a_state_dict_loads_into_a_fitted_model(name):
    model = checkpoint_runs.RUNS[name]().fit(checkpoint_runs.snapshots())
    model.load_state_dict(torch.load(SAVED / f"v1_{name}_state.pt"))
    close(model.control(0.7, checkpoint_runs.probes(model)), recorded(SAVED, "resumed")[name], 1e-5)


@pytest.mark.parametrize("source", ["its fit", "its own state dict", "the release's state dict"])
def test_a_solver_written_with_the_documented_hooks(source):
    run = solver_runs.OWN_SOLVER
    model = run.fit(run.blank())
    if source == "its own state dict":
        model = restored_solver(model.state_dict(), run)
    elif source == "the release's state dict":
        model = restored_solver(torch.load(solver_runs.SAVED / "own_solver_state.pt"), run)
    assert (
        differences(
            solver_runs.answers(model, run), recorded(solver_runs.SAVED, "own_solver"), STORED
        )
        == []
    )
