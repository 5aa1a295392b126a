from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import torchbridge as tb
from torchbridge.cli import main

pytestmark = pytest.mark.usefixtures("few_sweeps")
CONFIGS = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIGS.iterdir()))
@pytest.mark.usefixtures("rough_pictures")
def test_each_config_runs_and_its_resolved_copy_resumes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 5)), columns=list("abcde"))
    table.assign(time=np.arange(90) % 3 * 2).to_csv("cells.csv", index=False)
    small = (
        ["--model.components", "2"]
        if name == "data_file"
        else ["--model.width", "8", "--model.resolution", "2"]
    )
    brief = ["--model.steps", "4", "--checkpoint.every_n_train_steps", "3", *small]
    assert main(["fit", "--config", str(CONFIGS / f"{name}.yaml"), *brief]) == 0
    folder = Path("runs", name, "version_0")
    assert yaml.safe_load((folder / "config.yaml").read_text())["model"]["init_args"]["steps"] == 4
    assert tb.load(folder / "model.pt").sample([0.5], 3).isfinite().all()
    if name == "digits":
        assert (
            main(
                [
                    "fit",
                    "--config",
                    str(folder / "config.yaml"),
                    "--ckpt_path",
                    str(folder / "checkpoints/last.ckpt"),
                ]
            )
            == 0
        )
        whole, resumed = (
            tb.load(folder.with_name(f"version_{i}") / "model.pt").state_dict() for i in (0, 1)
        )
        assert all(whole[key].equal(resumed[key]) for key in whole)


def test_a_run_with_default_steps_resumes_to_the_end_that_its_checkpoint_had(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    system = {"class_path": "torchbridge.Brownian", "init_args": {"dim": 2}}
    model = {
        "class_path": "torchbridge.MixtureBridge",
        "init_args": {"system": system, "components": 1},
    }
    Path("run.yaml").write_text(yaml.safe_dump({"model": model, "data": {"example": "gaussians"}}))
    assert (
        main(["fit", "--config", "run.yaml", "--model.steps", "5", "--trainer.max_steps", "2"]) == 0
    )
    assert (
        main(
            ["fit", "--config", "run.yaml", "--ckpt_path", "runs/version_0/checkpoints/final.ckpt"]
        )
        == 0
    )
    assert tb.load("runs/version_1/model.pt").report["steps"] == 5


@pytest.mark.parametrize(
    ("old", "new"), [("sigma", "sigam"), ("example", "exmple"), ("trainer", "triner")]
)
def test_a_mistyped_key_is_named(old, new, tmp_path, capsys):
    (tmp_path / "typo.yaml").write_text(
        (CONFIGS / "shapes_brownian.yaml").read_text().replace(old, new)
    )
    assert main(["fit", "--config", str(tmp_path / "typo.yaml")]) == 1
    error = capsys.readouterr().err
    assert new in error and error.count("\n") == 1


def test_mistakes_get_one_line_and_cost_no_earlier_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run = [
        "fit",
        "--config",
        str(CONFIGS / "shapes_brownian.yaml"),
        "--model.steps",
        "2",
        "--model.width",
        "8",
    ]
    run += [
        "--model.coupling",
        "independent",
        "--trainer.callbacks",
        "[]",
        "--trainer.logger",
        "false",
    ]
    assert main([*run, "--trainer.default_root_dir", "first"]) == 0
    saved = Path("first/model.pt").read_bytes()
    Path("cut.ckpt").write_bytes(saved[:100])
    for words, cause in {
        "--trainer.default_root_dir first --trainer.fast_dev_run true": "earlier run",
        "--trainer.devices 0": "devices",
        "--trainer.precision bf16-true": "bf16-mixed",
        "--ckpt_path first/model.pt": "no training state",
        "--ckpt_path cut.ckpt": "truncated",
    }.items():
        capsys.readouterr()
        assert main([*run, *words.split()]) == 1
        assert cause in capsys.readouterr().err.splitlines()[-1]
    assert Path("first/model.pt").read_bytes() == saved


@pytest.mark.parametrize("A", [[[0.0, 1.0], [-1.0, 0.0]], [[[-1.0]], [[-2.0]]]])
def test_a_config_may_give_a_system_as_matrices_alone(A, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
    table.assign(time=np.arange(60) % 2).to_csv("cells.csv", index=False)
    matrices = {"A": A, "B": np.eye(len(A[0])).tolist()}
    system = {"class_path": "torchbridge.LinearSystem", "init_args": matrices}
    settings = {"system": system, "steps": 2, "components": 1, "covariance": "full"}
    config = {
        "model": {"class_path": "torchbridge.MixtureBridge", "init_args": settings},
        "data": {"file": "cells.csv", "read": {"time": "time"}},
        "trainer": {"default_root_dir": "run"},
    }
    Path("config.yaml").write_text(yaml.dump(config))
    assert main(["fit", "--config", "config.yaml"]) == 0
    assert main(["fit", "--config", "run/version_0/config.yaml"]) == 0
