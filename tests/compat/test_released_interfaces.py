"""The signatures, flags, configs and programs of every release keep working.

Nothing in release/ is ever rewritten.
"""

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
from trainer_runs import write_image_folders

import torchbridge as tb
from torchbridge.cli import main

FIRST = Path(__file__).parents[1] / "release"
RELEASES = {"166ba2e": FIRST, "7c3ebcd": FIRST / "7c3ebcd", "782f1ed": FIRST / "782f1ed"}
PINNED = {
    release: json.loads((folder / "interface.json").read_text())
    for release, folder in RELEASES.items()
}
# Defaults that have since become "decide from the data". Every value that could be passed means
# what it did.
DECIDED = {"166ba2e": ("shared_scale", "--shared-scale")}
DECIDED_IN = {release: {"NeuralBridge": ["steps", "batch_size"]} for release in RELEASES}
DECIDED_IN["166ba2e"]["MixtureBridge"] = ["steps"]


def broken(old, new, decided=()):
    """The parameters through which a call that fitted `old` could fail or change under `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    faults = [
        name
        for name, (_, kind, default) in now.items()
        if default is None and not kind.startswith("VAR")
    ]
    faults = [name for name in faults if name not in [parameter[0] for parameter in old]]
    for place, (name, kind, default) in enumerate(old):
        moved = kind == "POSITIONAL_OR_KEYWORD" and now.get(name, ())[:2] != (place, kind)
        if (
            name not in now
            or moved
            or (default not in (None, now[name][2]) and name not in decided)
        ):
            faults.append(name)
    return faults


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    old = interface.parameters(lambda a, b=1, *, c=2: None)
    changes = [
        lambda a, b=1, d=0, *, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=1, *, c=3, d: None,
    ]
    assert [broken(old, interface.parameters(change)) for change in changes] == [
        [],
        ["b"],
        ["d", "c"],
    ]


@pytest.mark.parametrize("release", RELEASES)
def test_public_signatures(release):
    pinned, decided = PINNED[release], DECIDED.get(release, ())
    found = {name: interface.find(name) for name in pinned if " " not in name}
    faults = {
        name: broken(pinned[name], interface.parameters(found[name]), decided)
        for name in found
        if pinned[name]
    }
    assert {name: fault for name, fault in faults.items() if fault} == DECIDED_IN[release]


@pytest.mark.parametrize(
    ("release", "name"),
    [(release, name) for release in RELEASES for name in interface.commands(PINNED[release])],
)
def test_command_flags(release, name):
    old, new = PINNED[release][f"torchbridge {name}"], interface.flags(name)
    for flag, then in old.items():
        default = None if flag in DECIDED.get(release, ()) else then["default"]
        assert (new[flag]["nargs"], new[flag]["default"]) == (then["nargs"], default)
        assert set(then["choices"]) <= set(new[flag]["choices"])
    assert all(old[flag]["required"] for flag in new if new[flag]["required"])


def distinct(pattern):
    """Every release's files, but for those that an earlier release has too."""
    found = {}
    for release, folder in RELEASES.items():
        for path in sorted(folder.glob(pattern)):
            found.setdefault(
                path.read_bytes(), pytest.param(release, path, id=f"{release}-{path.stem}")
            )
    return list(found.values())


@pytest.fixture
def folder(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(RELEASES[release] / "configs", "configs")


def command(words):
    assert main(shlex.split(words, comments=True)) == 0


@pytest.mark.parametrize(("release", "program"), distinct("manual/*.py"))
@pytest.mark.usefixtures("few_sweeps", "rough_pictures", "folder")
def test_the_programs_of_the_manual(release, program):
    pd.DataFrame({"day": np.arange(60) % 3 * 2, "size": np.sin(np.arange(60))}).to_csv(
        "cells.csv", index=False
    )
    names = runpy.run_path(str(program), {"command": command})
    results = [value for value in names.values() if isinstance(value, torch.Tensor)]
    assert all(value.isfinite().all() for value in results)
    # The page on data leaves only snapshots, and the one on training only models.
    assert results or program.stem in ("data", "training")


SMALL = {"data_file": "--model.components 2", "resolved_diffusion": ""}


@pytest.mark.parametrize(("release", "config"), distinct("configs/*"))
@pytest.mark.usefixtures("folder")
def test_config_keys(release, config):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 5)), columns=list("abcde"))
    table.assign(time=np.arange(90) % 3 * 2).to_csv("cells.csv", index=False)
    write_image_folders()
    coupling = "--model.coupling independent" if release == "166ba2e" else ""
    small = SMALL.get(config.stem, f"--model.width 8 {coupling}")
    command(f"fit --config configs/{config.name} --model.steps 1 {small} --trainer.callbacks []")
    assert tb.load(next(Path("runs").glob("*/version_0/model.pt"))).report["steps"] >= 1
