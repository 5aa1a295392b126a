"""A command refuses before it fits, keeps its model, and mixes no earlier result with new ones."""

import errno
import json
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbridge as tb
from torchbridge import cli, plot
from torchbridge.cli import results
from torchbridge.solvers.model import Model

INTERPOLATE = "interpolate cells.csv --at 1.5 --sigma 1 --samples 12 --out run"
CONFIG = """
model:
  class_path: torchbridge.NeuralBridge
  init_args:
    system: {class_path: torchbridge.Brownian, init_args: {dim: 1}}
    steps: 2
    width: 8
    batch_size: 8
data: {file: cells.csv, hold_out: [%d]}
trainer:
  default_root_dir: run
  num_sanity_val_steps: 0
  callbacks: [{class_path: torchbridge.DistanceCallback}]
"""


class Blank:
    def savefig(self, path):
        path.touch()


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "interpolation", "fates":
        monkeypatch.setattr(plot, name, lambda *_, **__: Blank())
    table = pd.DataFrame({"time": np.arange(18) // 6, "x": np.arange(18.0), "arm": list("uv") * 9})
    table.to_csv("cells.csv", index=False)
    return table


def run(words):
    return cli.main(words.split())


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (f"{INTERPOLATE} --method gaussian --source", "--source needs the rows"),
        (f"{INTERPOLATE} --group arm".replace("cells", "ends"), "No group is followed"),
        ("evaluate cells.csv --method gaussian --growth", "cannot model growth"),
        ("fit --config last.yaml", "hold_out has 2"),
    ],
)
def test_requests_are_refused_before_the_fit(words, cause, table, monkeypatch, capsys):
    table.assign(arm=np.where(table.time == 2, "w", table.arm)).to_csv("ends.csv", index=False)
    Path("last.yaml").write_text(CONFIG % 2)
    monkeypatch.setattr(Model, "fit", failing(AssertionError()))
    monkeypatch.setattr(tb.NeuralBridge, "training_step", failing(AssertionError()))
    assert run(words) == 1 and cause in capsys.readouterr().err


@pytest.mark.parametrize("more", ["", "--growth"])
def test_sources_reach_across_a_snapshot_that_a_group_misses(more, table):
    table[(table.time != 1) | (table.arm == "u")].to_csv("cells.csv", index=False)
    assert run(f"{INTERPOLATE} --group arm --source {more}") == 0
    samples = pd.read_csv("run/samples.csv")
    assert set(samples.source[samples.group == "v"]) == {1, 3, 5} and (samples.time == 1.5).all()


def test_a_result_that_fails_costs_only_itself(monkeypatch, capsys):
    monkeypatch.setattr(results, "write_samples", failing(TypeError("no way")))
    assert (
        run(f"{INTERPOLATE} --label arm") == 1
        and "samples.csv could not be written" in capsys.readouterr().err
    )
    assert tb.load("run/model.pt").times == (0, 1, 2) and Path("run/fates.csv").exists()


def test_a_full_disk_sends_the_model_elsewhere(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(
        results, "write_samples", failing(OSError(errno.ENOSPC, "No space left on device"))
    )
    assert run(INTERPOLATE) == 1 and not Path("run").exists()
    (path,) = tmp_path.glob("*/model.pt")
    assert str(path) in capsys.readouterr().err and tb.load(path).times == (0, 1, 2)


def test_a_last_measurement_that_fails_leaves_the_trained_model(monkeypatch):
    Path("inner.yaml").write_text(CONFIG % 1)
    monkeypatch.setattr(tb.metrics, "w1", failing(ValueError("too large")))
    assert run("fit --config inner.yaml") == 1
    assert tb.load(next(Path("run").rglob("model.pt"))).report["steps"] == 2


@pytest.mark.parametrize("listed", [True, False])
def test_overwrite_removes_our_results_and_no_others(listed):
    assert run(f"{INTERPOLATE} --label arm") == 0
    if not listed:
        report = json.loads(Path("run/report.json").read_text())
        Path("run/report.json").write_text(
            json.dumps({name: report[name] for name in report.keys() - {"results"}})
        )
    Path("run/samples.h5ad").write_text("the user's")
    sample = "--at 1 --samples 3 --out run --overwrite"
    assert run(f"sample run/model.pt {sample}") == 0 and {"fates.csv", "model.pt"} < set(
        os.listdir("run")
    )
    assert run(f"{INTERPOLATE} --overwrite") == 0
    assert set(os.listdir("run")) == {
        "samples.csv",
        "interpolation.png",
        "model.pt",
        "report.json",
        "samples.h5ad",
    }
    assert run(f"{INTERPOLATE}2 --sigma 2") == run(f"sample run2/model.pt {sample}") == 0
    assert set(os.listdir("run")) == {"samples.csv", "interpolation.png", "samples.h5ad"}


def test_overwrite_never_replaces_the_input(table, capsys):
    table.to_csv("samples.csv", index=False)
    assert (
        run("interpolate samples.csv --at 1 --out . --overwrite") == 1
        and "is read" in capsys.readouterr().err
    )
    assert pd.read_csv("samples.csv").equals(table)


def test_an_h5ad_is_written_under_the_string_dtype(table):
    import anndata

    with pd.option_context("future.infer_string", False):
        obs = pd.DataFrame(
            {"time": list(table.time), "arm": list(table.arm)}, [f"c{i}" for i in range(18)]
        )
        anndata.AnnData(table[["x"]].to_numpy(), obs).write_h5ad("cells.h5ad")
    with pd.option_context("future.infer_string", True):
        assert run(f"{INTERPOLATE} --group arm --source".replace(".csv", ".h5ad")) == 0
    assert set(anndata.read_h5ad("run/samples.h5ad").obs.source) == {f"c{i}" for i in range(6, 12)}
