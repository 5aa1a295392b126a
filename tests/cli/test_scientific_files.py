"""`translate` and `sample` on measurements: their units, spreads, scores and sheets."""

import json
import shlex
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from PIL import Image

import torchbridge as tb
from torchbridge.cli import main
from torchbridge.data.model_scales import Scales
from torchbridge.engine.seeds import Seeds
from torchbridge.readers import images

QUICK = "--steps 2 --batch-size 2"


def run(words):
    assert main(shlex.split(words)) == 0


def loaded(path):
    return json.loads(Path(path).read_text())


def samples(path):
    return images.read(Path(path)).samples


def save(path, values, **tags):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if path.endswith(".npy"):
        np.save(path, values)
    else:
        tifffile.imwrite(path, values, **tags)


def save_pairs(low, high, dtype, shape=(16, 16), name="{}.tif", folders="st", **tags):
    """Write four uniform targets, and sources with a tenth of their range as noise."""
    random = np.random.default_rng(0)
    for index in range(4):
        clean = random.uniform(low, high, shape)
        for folder, x in zip(folders, (random.normal(clean, (high - low) / 10), clean)):
            save(f"{folder}/{name.format(index)}", x.astype(dtype), **tags)


def psnr(x, y, span):
    return 10 * np.log10(span**2 / np.mean((x.astype(float) - y) ** 2))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


BANDS = {"photometric": "minisblack", "planarconfig": "contig"}


@pytest.mark.parametrize(
    ("low", "high", "dtype", "shape", "name", "tags"),
    [
        (500, 1100, "uint16", (16, 16), "day/one/{}.tif", {}),
        (1e-9, 3e-9, "float64", (16, 16, 5), "{}.tif", BANDS),
        (-900, 400, "int16", (8, 9, 10), "{}.tif", {}),
        (20, 235, "float32", (64,), "{}.npy", {}),
    ],
)
def test_results_scores_and_sheets_are_in_the_targets_units(low, high, dtype, shape, name, tags):
    save_pairs(low, high, dtype, shape, name, **tags)
    run(f"translate s t {QUICK} --out run")
    run("sample run/model.pt --source s --evaluations 1 --truth t --out made")
    names = [name.format(index) for index in range(4)]
    span = float(np.ptp([samples(f"t/{own}") for own in names]))
    scores = loaded("made/scores.json")
    for own in names:
        made, truth = samples(f"made/{own}"), samples(f"t/{own}")
        assert (made.dtype, made.shape) == (truth.dtype, truth.shape)
        assert scores["files"][own]["psnr"] == pytest.approx(psnr(made, truth, span))
    assert 17 < scores["psnr"] < 24
    report = loaded("run/report.json")
    held = report["data"]["held_out"][0] + Path(name).suffix
    before = psnr(samples(f"s/{held}"), samples(f"t/{held}"), span)
    assert report["psnr"]["sources"] == pytest.approx(before, abs=1e-3)
    for score in ("psnr", "ssim"):
        assert report[score]["one_evaluation"] == pytest.approx(scores["files"][held][score], 1e-3)
    assert report["psnr"]["sample"] < report["psnr"]["one_evaluation"]
    assert np.ptp(np.asarray(Image.open("run/sheet.png").convert("L"))[25:110, 10:180]) > 150


def test_photographs_give_depth_maps_with_their_pixel_size(capsys):
    random = np.random.default_rng(0)
    for index in range(3):
        photograph = random.integers(256, size=(8, 8, 3), dtype="u1")
        save(f"s/{index}.tif", photograph, resolution=(50, 50))
        save(f"t/{index}.tif", random.uniform(2, 10, (16, 16)).astype("f4"))
    run(f"translate s t {QUICK} --out run")
    assert "sources: not scored" in capsys.readouterr().out
    run("sample run/model.pt --source s/1.tif --evaluations 1 --out made")
    with tifffile.TiffFile("made/1.tif") as made:
        assert made.pages[0].resolution == (100, 100)
        assert made.asarray().dtype == "f4"
        assert made.asarray().mean() == pytest.approx(6, abs=1)


@pytest.mark.parametrize("kind", ["", "--unpaired"])
def test_the_mean_and_spread_are_those_of_the_draws(kind, capsys):
    save_pairs(1e-9, 3e-9, "float32")
    run(f"translate s t {QUICK} {kind} --hold-out 0 --out run")
    source = tifffile.imread("s/0.tif")
    source[:2] = np.nan
    save("new/a.tif", source)
    run("sample run/model.pt --source new --samples 3 --evaluations 2 --out made")
    model = tb.load("run/model.pt")
    scales = Scales.stored(model.report)
    start = scales.source.to_model(images.read(Path("new/a.tif")))[None]
    generator = torch.Generator().manual_seed(Seeds(0).of("a"))
    if kind:
        model.resolution = 2
        draws = [model.push(start, [0, 1], generator=generator)[-1] for _ in range(3)]
    else:
        draws = [model.generate(start, evaluations=2, generator=generator) for _ in range(3)]
    draws = np.array([scales.target.to_file(draw[0])[0] for draw in draws])
    draws[:, :2] = np.nan
    np.testing.assert_allclose(tifffile.imread("made/a.tif"), draws.mean(0), atol=1e-14)
    np.testing.assert_allclose(tifffile.imread("made/spread/a.tif"), draws.std(0, ddof=1), 1e-3)
    assert "far outside" not in capsys.readouterr().out
    save("far/a.tif", 1000 * source)
    run("sample run/model.pt --source far --evaluations 1 --out other")
    assert "far outside" in capsys.readouterr().out


def test_rows_of_a_table_get_a_mean_and_a_spread():
    x = torch.randn(6, 2, generator=torch.Generator().manual_seed(0))
    model = tb.DiffusionBridge(tb.Brownian(2), steps=2, seed=0).fit({"source": x, "target": x**2})
    model.save("vectors.pt")
    pd.DataFrame(x.numpy(), columns=["u", "v"]).to_csv("new.csv", index=False)
    run("sample vectors.pt --source new.csv --samples 4 --out made")
    generator = torch.Generator().manual_seed(0)
    draws = torch.stack([model.generate(x, generator=generator) for _ in range(4)])
    np.testing.assert_allclose(pd.read_csv("made/samples.csv"), draws.mean(0), atol=1e-4)
    np.testing.assert_allclose(pd.read_csv("made/spread.csv"), draws.std(0), atol=1e-4)


def test_a_blank_pair_is_left_out_of_the_scores(capsys):
    save_pairs(100, 150, "uint8")
    for name in ("s/0", "t/0", "s/1", "t/1"):
        save(f"{name}.tif", np.zeros((16, 16), "u1"))
    run(f"translate s t {QUICK} --hold-out 3 --out run")
    report = loaded("run/report.json")
    held = set(report["data"]["held_out"])
    assert set(report["data"]["not_scored"]) == held & {"0", "1"}
    others = [psnr(samples(f"s/{x}.tif"), samples(f"t/{x}.tif"), 255) for x in held - {"0", "1"}]
    assert report["psnr"]["sources"] == pytest.approx(np.mean(others), abs=1e-3)
    command = "torchbridge sample run/model.pt --source NEW --out RESULTS"
    assert {command, f"{command} --evaluations 1"} <= {
        line.strip() for line in capsys.readouterr().out.splitlines()
    }


def test_a_blank_pair_that_is_enlarged_is_left_out_too():
    save_pairs(100, 150, "uint8", (18, 18))
    for index in range(4):
        if index < 2:
            save(f"t/{index}.tif", np.full((18, 18), 37, "u1"))
        save(f"s/{index}.tif", tifffile.imread(f"t/{index}.tif")[1::3, 1::3])
    run(f"translate s t {QUICK} --hold-out 3 --out run")
    assert loaded("run/report.json")["psnr"]["sources"] == pytest.approx(23, abs=2)


def test_nothing_misleading_is_written_or_left(capsys):
    save_pairs(1e-9, 3e-9, "float32", name="day/{}.tif")
    run(f"translate s t {QUICK} --hold-out 0 --out run")
    sample = "sample run/model.pt --source s --evaluations 2"
    run(f"{sample} --samples 2 --truth t --out made")
    run(f"{sample} --overwrite --out made")
    assert not Path("made/scores.json").exists()
    assert "also holds spread/day/0.tif" in capsys.readouterr().out
    for words, remedy in [("--depth 16 --out no", "--depth"), ("--out s/day", "another --out")]:
        assert main(shlex.split(f"{sample} {words}")) == 1
        assert remedy in capsys.readouterr().err


def test_fine_tuning_keeps_the_weights_and_scales_and_resumes(monkeypatch, capsys):
    def stop(model):
        if model.global_step == 1:
            signal.raise_signal(signal.SIGINT)

    def weights(name):
        network = tb.load(f"{name}/model.pt").predictor.network
        return torch.nn.utils.parameters_to_vector(network.parameters())

    save_pairs(20, 235, "float32")
    save_pairs(50, 600, "float32", folders="uv")
    run(f"translate s t {QUICK} --hold-out 0 --out run")
    tune = "translate u v --from run/model.pt --steps 3 --lr 1e-5 --seed 1 --hold-out 0"
    run(f"{tune} --out tuned")
    assert 0 < (weights("tuned") - weights("run")).abs().max() < 1e-2
    scales = Scales.stored(tb.load("run/model.pt").report)
    for old, new in zip(scales, Scales.stored(tb.load("tuned/model.pt").report)):
        assert (new.origin, new.unit) == (old.origin, old.unit)
        assert new.high > 590
    with monkeypatch.context() as patch:
        patch.setattr(tb.DiffusionBridge, "on_after_backward", stop)
        assert main(shlex.split(f"{tune} --out stopped")) == 130
    assert Scales.stored(tb.load("stopped/checkpoint.ckpt").report).target == new
    assert main(shlex.split(f"{tune} --from tuned/model.pt --out stopped --resume")) == 1
    assert "other weights" in capsys.readouterr().err
    run(f"{tune} --out stopped --resume")
    assert torch.equal(weights("stopped"), weights("tuned"))
