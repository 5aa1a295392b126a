"""Checkpoints and state dicts of formats 1 and 2 keep working. Nothing in saved/ is ever rewritten."""

import json
from pathlib import Path

import pytest
import torch
from checkpoint_runs import RUNS, probes, snapshots, trainer
from helpers import close

import torchbridge as tb

SAVED = Path(__file__).parents[1] / "saved"
RESUMED = json.loads((SAVED / "resumed.json").read_text())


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
