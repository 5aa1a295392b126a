"""The command line, tried as a new user would."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchbridge import cli
from torchbridge.cli import results

pytestmark = pytest.mark.usefixtures("rough_pictures")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    day = np.repeat([0, 2, 4], 40)
    points = np.random.default_rng(0).normal(size=(120, 2)) + 10 * day[:, None]
    columns = {
        "day": [f"Day {d}" for d in day],
        "=cmd()": points[:, 0],
        r"$\bad{$": points[:, 1],
        "fixed": 5.0,
        "kind": "a",
    }
    pd.DataFrame(columns).to_csv("cells.csv", index=False)


def run(words):
    return cli.main(words.split())


INTERPOLATE = "interpolate cells.csv --time day --at D1 3 --samples 50 --out run"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_interpolate_then_sample(capsys):
    assert run(INTERPOLATE) == 0 and "kind" in capsys.readouterr().out
    samples, report = (
        pd.read_csv("run/samples.csv"),
        json.loads(Path("run/report.json").read_text()),
    )
    assert (
        list(samples) == ["path", "day", "'=cmd()", r"$\bad{$", "fixed"]
        and (samples.fixed == 5).all()
    )
    np.testing.assert_allclose(
        samples.groupby("day")["'=cmd()"].mean()[["Day 1", "Day 3"]], [10, 30], atol=0.6
    )
    assert (
        report["converged"]
        and report["selection"]["chosen"]["family"] == "brownian"
        and "torch" in report["versions"]
    )
    assert run("sample run/model.pt --at D1 3 --samples 50 --out again") == 0
    assert contents("again")["samples.csv"] == contents("run")["samples.csv"]


def test_results_are_repeatable_and_kept_unless_overwritten(capsys):
    run(INTERPOLATE)
    first = contents("run")
    assert (
        run(f"{INTERPOLATE} --seed 1") == 1
        and "--overwrite" in capsys.readouterr().err
        and contents("run") == first
    )
    assert (
        run(f"{INTERPOLATE} --seed 1 --overwrite") == 0
        and contents("run")["samples.csv"] != first["samples.csv"]
    )
    assert run(f"{INTERPOLATE} --overwrite") == 0 and contents("run") == first


@pytest.mark.parametrize(
    "failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
def test_a_failure_leaves_nothing_half_written(failure, monkeypatch):
    def fail(*_):
        raise failure

    run(INTERPOLATE)
    before = contents("run")
    monkeypatch.setattr(results, "write_report", fail)
    assert run(f"{INTERPOLATE} --seed 1 --overwrite") and contents("run") == before
    assert run(f"{INTERPOLATE}/new/deep") and contents("run") == before


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("--time hour", "no column 'hour'"),
        ("--columns kind", "column 'kind'"),
        ("--at 9", "outside the range of the snapshots, Day 0 to Day 4"),
        ("--at soon", "Cannot read 'soon'"),
        ("--samples 99999999999", "limit"),
        ("--sigma -1", "sigma must be positive"),
        ("--seed -1", "seed must be"),
        ("--out cells.csv/run", "Cannot write to the folder"),
    ],
)
def test_mistakes_get_one_line(change, cause, capsys):
    assert run(f"{INTERPOLATE} {change}") == 1
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1 and not Path("run").exists()


def test_missing_files(capsys):
    assert run("interpolate no.csv --at 1 --out run") == run("sample no.pt --at 1 --out run") == 1
    assert capsys.readouterr().err.count("There is no") == 2


def test_evaluate_prints_methods_beside_controls(capsys):
    assert (
        run("evaluate cells.csv --time day --hold-out D2 --method sinkhorn mixture --sigma 0.3")
        == 0
    )
    scores = {
        line.rsplit(None, 2)[0]: float(line.split()[-1])
        for line in capsys.readouterr().out.splitlines()[-4:]
    }
    assert scores.pop("previous snapshot") == pytest.approx(20 * 2**0.5, abs=1)
    assert set(scores) == {"sinkhorn", "mixture", "exact OT"} and max(scores.values()) < 1


def test_one_feature_is_drawn_too():
    assert run(f"{INTERPOLATE} --columns =cmd() --method gaussian") == 0
    assert contents("run")["interpolation.png"].startswith(b"\x89PNG")


def python(code):
    subprocess.run(
        [sys.executable, "-c", f"import gc; gc.disable()\n{code}"], check=True, capture_output=True
    )


def test_help_and_imports_stay_light():
    python(
        "import contextlib, sys, torchbridge as tb, torchbridge.cli\n"
        "with contextlib.suppress(SystemExit): torchbridge.cli.main(['interpolate', '--help'])\n"
        "assert 'torch' not in sys.modules\n"
        "tb.Bridge, tb.SinkhornBridge, tb.interpolate, tb.load\n"
        "assert not {'lightning', 'pandas', 'matplotlib'} & set(sys.modules)"
    )


def test_small_snapshots_of_unequal_sizes_do_not_load_pot():
    python(
        "import sys, torch, torchbridge as tb\n"
        "torch.manual_seed(0)\n"
        "clouds = [torch.randn(size, 2) for size in (50, 61, 47, 55)]\n"
        "model = tb.interpolate(tb.Snapshots(range(4), clouds))\n"
        "assert 'learned' in ' '.join(model.report['notes']) and 'ot' not in sys.modules"
    )


def test_no_global_state_changes():
    python(
        "import random, warnings, lightning, matplotlib.figure, numpy, ot, pandas\n"
        "import scipy.ndimage, torch, torchsde\n"
        "def state(): return (torch.get_default_dtype(), torch.get_rng_state().tolist(),\n"
        "    numpy.random.get_state()[1].tolist(), random.getstate(),\n"
        "    list(warnings.filters), dict(dict.items(matplotlib.rcParams)),\n"
        "    torch.get_num_threads())\n"
        "torch.optim.Adam([torch.zeros(1)]); before = state()\n"
        "import torchbridge as tb\n"
        "data = tb.Snapshots.read('cells.csv', 'day')\n"
        "tb.plot.interpolation(tb.interpolate(data), [1], data).savefig('picture.png')\n"
        "tb.NeuralBridge(tb.Brownian(3), steps=2, seed=0).fit(data)\n"
        "assert state() == before"
    )


def test_a_negative_label_is_a_time_not_an_option():
    Path("hours.csv").write_text("time,x\n-3h,0\n-3h,1\n2h,5\n2h,6\n")
    assert run("interpolate hours.csv --at -1h --samples 5 --out run") == 0
    assert len(pd.read_csv("run/samples.csv")) == 5


def test_a_forecast_carries_the_same_paths_on_and_evaluate_can_hide_the_last_snapshot(capsys):
    assert (
        run(f"{INTERPOLATE} --forecast D6") == 0
        and "Forecast: by steady motion" in capsys.readouterr().out
    )
    values = pd.read_csv("run/samples.csv").pivot(index="path", columns="day", values="'=cmd()")
    assert (
        values["Day 6"].mean() == pytest.approx(60, abs=1) and values.corr()["Day 3"]["Day 6"] > 0.7
    )
    assert run("sample run/model.pt --forecast 5 --samples 5 --out again") == 0
    assert (
        run("sample run/model.pt --forecast 3 --out no") == run("sample run/model.pt --out no") == 1
    )
    pd.DataFrame(
        {"time": np.arange(80) // 20, "x": np.arange(80) // 20 * 5 + np.sin(np.arange(80))}
    ).to_csv("line.csv")
    capsys.readouterr()
    assert run("evaluate line.csv --hold-out 3 --method gaussian") == 0
    ours, last, _ = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[-3:])
    assert ours < 1 < 4.5 < last


def test_fates_sources_and_an_h5ad_of_the_samples():
    import anndata

    day, kind = np.repeat([0, 1, 2], 40), np.arange(120) % 2
    obs = pd.DataFrame(
        {"day": day, "type": np.array(["=1+1", "B"])[kind], "arm": np.arange(120) // 2 % 2}
    )
    points = np.random.default_rng(0).normal(size=(120, 2)) + 20 * kind[:, None]
    anndata.AnnData(
        obs=obs.set_axis([f"c{i}" for i in range(120)]), obsm={"X_pca": points}
    ).write_h5ad("cells.h5ad")
    words = (
        "--time day --key X_pca --label type --group arm --growth --source"
        " --sigma 1 --at 0.5 --samples 30 --out run"
    )
    assert run(f"interpolate cells.h5ad {words}") == 0 and {"fates.png", "interpolation.png"} < set(
        contents("run")
    )
    fates, samples = pd.read_csv("run/fates.csv", index_col="row"), pd.read_csv("run/samples.csv")
    assert list(fates) == ["day", "group", "label", "growth", "'=1+1", "B"] and len(fates) == 120
    assert fates.loc["c0", "label"] == "'=1+1" and ((fates.label == "B") == fates.B).all()
    assert ((samples.X_pca_1 > 10) == (fates.label[samples.source] == "B").to_numpy()).all()
    assert (samples.group == fates.group[samples.source].to_numpy()).all()
    cells = anndata.read_h5ad("run/samples.h5ad")
    np.testing.assert_allclose(cells.obsm["X_pca"], samples[["X_pca_1", "X_pca_2"]], atol=1e-6)
    assert cells.obs.source.tolist() == samples.source.tolist() and (cells.obs.day == 0.5).all()
