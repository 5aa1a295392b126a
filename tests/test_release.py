"""Programs, commands, configs and checkpoints of the release keep working. Nothing in release/ is ever rewritten."""

import json
import runpy
import shlex
import shutil
from pathlib import Path

import interface
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close
from release_runs import RUNS, probes, snapshots, trainer

import torchbridge as tb
from torchbridge.cli import main

RELEASE, SAVED = Path(__file__).with_name("release"), Path(__file__).with_name("saved")
PINNED = json.loads((RELEASE / "interface.json").read_text())
# Defaults that have since become "decide from the data". Every value that could be passed means what it did.
DECIDED = ("shared_scale", "--shared-scale")
DECIDED_IN = {"MixtureBridge": ["steps"]}
RESUMED = json.loads((SAVED / "resumed.json").read_text())


def broken(old, new):
    """The names of the parameters through which a call that fitted `old` could fail or change under `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = [name for name, (_, kind, default) in now.items() if default is None and not kind.startswith("VAR")]
    faults = [name for name in faults if name not in [parameter[0] for parameter in old]]
    for place, (name, kind, default) in enumerate(old):
        moved = kind == "POSITIONAL_OR_KEYWORD" and now.get(name, ())[:2] != (place, kind)
        if name not in now or moved or (default not in (None, now[name][2]) and name not in DECIDED):
            faults.append(name)
    return faults


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    old = interface.parameters(lambda a, b=1, *, c=2: None)
    changes = [lambda a, b=1, d=0, *, c=2: None, lambda a, d=0, b=1, *, c=2: None, lambda a, b=1, *, c=3, d: None]
    assert [broken(old, interface.parameters(change)) for change in changes] == [[], ["b"], ["d", "c"]]


def test_public_signatures():
    found = {name: interface.find(name) for name in PINNED if " " not in name}
    faults = {name: broken(PINNED[name], interface.parameters(found[name])) for name in found if PINNED[name]}
    assert {name: fault for name, fault in faults.items() if fault} == DECIDED_IN


@pytest.mark.parametrize("command", interface.COMMANDS)
def test_command_flags(command):
    old, new = PINNED[f"torchbridge {command}"], interface.flags(command)
    for flag, then in old.items():
        assert (new[flag]["nargs"], new[flag]["default"]) == (
            then["nargs"],
            None if flag in DECIDED else then["default"],
        )
        assert set(then["choices"]) <= set(new[flag]["choices"])
    assert all(old[flag]["required"] for flag in new if new[flag]["required"])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASE / "configs", "configs")
    return tmp_path


def command(words):
    assert main(shlex.split(words, comments=True)) == 0


@pytest.mark.parametrize("program", sorted(RELEASE.glob("manual/*.py")), ids=lambda path: path.stem)
@pytest.mark.usefixtures("few_sweeps", "rough_pictures")
def test_the_programs_of_the_manual(program, folder):
    pd.DataFrame({"day": np.arange(60) % 3 * 2, "size": np.sin(np.arange(60))}).to_csv("cells.csv", index=False)
    names = runpy.run_path(str(program), {"command": command})
    assert all(value.isfinite().all() for value in names.values() if isinstance(value, torch.Tensor))


@pytest.mark.parametrize("config", sorted(RELEASE.glob("configs/*")), ids=lambda path: path.stem)
def test_config_keys(config, folder):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 5)), columns=list("abcde"))
    table.assign(time=np.arange(90) % 3 * 2).to_csv("cells.csv", index=False)
    small = "--model.components 2" if config.stem == "data_file" else "--model.width 8 --model.coupling independent"
    command(f"fit --config configs/{config.name} --model.steps 1 {small} --trainer.callbacks []")
    assert tb.load(next(Path("runs").glob("*/version_0/model.pt"))).report["steps"] >= 1


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize(("version", "answers"), [(1, "resumed.json"), (2, "resumed_v2.json")])
def test_a_mid_run_checkpoint_resumes_to_the_end_that_the_release_reached(version, answers, name, tmp_path):
    model, module, path = RUNS[name](), tb.SnapshotsDataModule(snapshots()), SAVED / f"v{version}_{name}_step6.ckpt"
    trainer(tmp_path).fit(model, datamodule=module, ckpt_path=path, weights_only=True)
    assert model.report["steps"] == 12
    close(model.control(0.7, probes(model)), json.loads((SAVED / answers).read_text())[name], 1e-3)


@pytest.mark.parametrize("name", RUNS)
def test_a_state_dict_loads_into_a_fitted_model(name):
    model = RUNS[name]().fit(snapshots())
    model.load_state_dict(torch.load(SAVED / f"v1_{name}_state.pt"))
    close(model.control(0.7, probes(model)), RESUMED[name], 1e-5)
