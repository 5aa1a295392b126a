from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import torchbridge as tb
from torchbridge.cli import main

CONFIGS = Path(__file__).parents[1] / "configs"


@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIGS.iterdir()))
def test_each_config_runs_and_its_resolved_copy_resumes(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 5)), columns=list("abcde"))
    table.assign(time=np.arange(90) % 3 * 2).to_csv("cells.csv", index=False)
    small = ["--model.components", "2"] if name == "data_file" else ["--model.width", "8", "--model.resolution", "2"]
    brief = ["--model.steps", "4", "--checkpoint.every_n_train_steps", "3", *small]
    assert main(["fit", "--config", str(CONFIGS / f"{name}.yaml"), *brief]) == 0
    folder = Path("runs", name, "version_0")
    assert yaml.safe_load((folder / "config.yaml").read_text())["model"]["init_args"]["steps"] == 4
    assert tb.load(folder / "model.pt").sample([0.5], 3).isfinite().all()
    if name == "digits":
        assert (
            main(["fit", "--config", str(folder / "config.yaml"), "--ckpt_path", str(folder / "checkpoints/last.ckpt")])
            == 0
        )
        whole, resumed = (tb.load(folder.with_name(f"version_{i}") / "model.pt").state_dict() for i in (0, 1))
        assert all(whole[key].equal(resumed[key]) for key in whole)


@pytest.mark.parametrize(("old", "new"), [("sigma", "sigam"), ("example", "exmple"), ("trainer", "triner")])
def test_a_mistyped_key_is_named(old, new, tmp_path, capsys):
    (tmp_path / "typo.yaml").write_text((CONFIGS / "shapes_brownian.yaml").read_text().replace(old, new))
    assert main(["fit", "--config", str(tmp_path / "typo.yaml")]) == 1
    error = capsys.readouterr().err
    assert new in error and error.count("\n") == 1
