"""`translate --unpaired`, and `sample` on its model, as a user runs them."""

import json
import math
import os
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchbridge as tb
from torchbridge.cli import main
from torchbridge.cli.set_statistics import Spectrum
from torchbridge.engine.seeds import Seeds

TRANSLATE = "translate foggy clear --unpaired --steps 3 --batch-size 2 --crop 8"
# The sources are white noise of this mean and standard deviation, and so are the targets.
FOGGY = (0.7, 0.04)
CLEAR = (0.4, 0.1)


def run(words):
    return main(shlex.split(words))


def report(name):
    return json.loads(Path(name, "report.json").read_text())


def same_weights(*runs):
    ours, theirs = (tb.load(f"{name}/model.pt").fields[0].network.parameters() for name in runs)
    return all(map(torch.equal, ours, theirs))


def save_folders(scale=None):
    """Write 8-bit files, or floats of this scale."""
    random = np.random.default_rng(0)
    for folder, count, law in [("foggy", 6, FOGGY), ("clear", 9, CLEAR)]:
        shutil.rmtree(folder, ignore_errors=True)
        Path(folder).mkdir()
        for index in range(count):
            pixels = random.normal(*law, (33 + index, 41 - count))
            if scale is None:
                levels = np.rint(255 * pixels.clip(0, 1)).astype("u1")
                Image.fromarray(levels).save(f"{folder}/{folder}{index}.png")
            else:
                Image.fromarray((scale * pixels).astype("f4")).save(f"{folder}/{index}.tif")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("unpaired"))
        save_folders()
        assert run(f"{TRANSLATE} --out run") == 0
    return folder


@pytest.fixture(autouse=True)
def folder(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained, tmp_path / "copy"))


def test_the_report_agrees_with_the_laws_of_the_two_folders():
    assert sorted(os.listdir("run")) == ["model.pt", "report.json", "sheet.png"]
    found = report("run")
    assert "psnr" not in found
    assert found["settings"].items() >= {"steps": 3, "batch_size": 2, "crop": 8}.items()
    sigma = found["settings"]["sigma"]
    assert sigma == pytest.approx(math.sqrt(2) * CLEAR[1] / 2, rel=0.03)
    assert float(tb.load("run/model.pt").system.sigma) == pytest.approx(2 * sigma)
    scores = found["scores"]
    apart = 20 * math.log10(CLEAR[1] / FOGGY[1])
    assert scores["spectral_distance"]["sources"] == pytest.approx(apart, abs=1)
    assert scores["spectral_distance"]["results"] < apart / 3
    brightness = {"sources": FOGGY[0], "results": CLEAR[0], "targets": CLEAR[0]}
    assert scores["brightness"] == pytest.approx(brightness, abs=0.02)
    a, b = FOGGY[1] ** 2, CLEAR[1] ** 2
    covariance = (math.sqrt(sigma**4 + 4 * a * b) - sigma**2) / 2
    change = math.sqrt((FOGGY[0] - CLEAR[0]) ** 2 + a + b - 2 * covariance)
    assert scores["change"] == pytest.approx(change, abs=0.02)


def test_a_held_out_source_decides_neither_the_noise_nor_the_weights():
    (name,) = report("run")["data"]["held_out"]
    Image.fromarray(np.eye(20, dtype="u1") * 255).save(f"foggy/{name}.png")
    assert run(f"{TRANSLATE} --out other") == 0
    assert same_weights("run", "other")


def test_the_noise_scales_with_the_data(capsys):
    save_folders(scale=300)
    assert run(f"{TRANSLATE} --hold-out 0 --out other") == 0
    sigma = report("other")["settings"]["sigma"]
    assert sigma == pytest.approx(300 * report("run")["settings"]["sigma"], rel=1e-3)
    assert f"Sigma is {sigma:.3g}" in capsys.readouterr().out
    assert sorted(os.listdir("other")) == ["model.pt", "report.json"]


@pytest.mark.parametrize(
    "flag", ["sigma 0.2", "steps 2", "batch-size 3", "crop 12", "lr 0.01", "rounds 1", "seed 1"]
)
def test_a_flag_changes_the_model_and_is_reported(flag):
    name, value = flag.split()
    assert run(f"{TRANSLATE} --{flag} --out other") == 0
    assert report("other")["settings"][name.replace("-", "_")] == float(value)
    assert not same_weights("run", "other")


def test_a_crop_beyond_every_image_gets_a_note():
    assert run(f"{TRANSLATE} --crop 99 --hold-out 0 --out other") == 0
    assert report("other")["settings"]["crop"] == 41
    assert "exceeds every image" in report("other")["notes"][-1]


def test_a_stopped_run_resumes_to_the_same_weights(monkeypatch, capsys):
    def stop(model):
        if model.global_step == 1:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(tb.NeuralBridge, "on_after_backward", stop)
        assert run(f"{TRANSLATE} --out stopped") == 130
    assert "at step 2 of 3" in capsys.readouterr().err
    assert run(f"{TRANSLATE} --out stopped --resume --sigma 0.1") == 1
    assert "had no --sigma" in capsys.readouterr().err
    assert run("translate clear clear --out stopped --resume") == 1
    assert "had --unpaired." in capsys.readouterr().err
    assert run(f"{TRANSLATE} --out stopped --resume") == 0
    assert same_weights("run", "stopped")


def test_sample_carries_a_file_as_push_does():
    Path("new").mkdir()
    pixels = np.random.default_rng(1).normal(*FOGGY, (7, 19)).astype("f4")
    Image.fromarray(pixels).save("new/a.tif")
    assert (
        run("sample run/model.pt --source new --evaluations 3 --seed 5 --depth float --out made")
        == 0
    )
    model = tb.load("run/model.pt")
    model.resolution = 3
    generator = torch.Generator().manual_seed(Seeds(5).of("a"))
    path = model.push(2 * torch.from_numpy(pixels)[None] - 1, [0, 1], generator=generator)
    np.testing.assert_allclose(Image.open("made/a.tif"), (path[-1, 0] + 1) / 2, atol=1e-5)
    assert run("sample run/model.pt --source new --depth 16 --out deep") == 0
    assert Image.open("deep/a.tif").mode == "I;16"


def test_one_evaluation_gives_the_mean_of_single_steps():
    Path("new").mkdir()
    pixels = np.random.default_rng(1).normal(*FOGGY, (7, 9)).astype("f4")
    Image.fromarray(pixels).save("new/a.tif")
    assert run("sample run/model.pt --source new --evaluations 1 --depth float --out made") == 0
    model = tb.load("run/model.pt")
    model.resolution = 1
    starts = (2 * torch.from_numpy(pixels) - 1).expand(2000, 1, 7, 9)
    ends = (model.push(starts, [0, 1], generator=torch.manual_seed(0))[-1, :, 0] + 1) / 2
    np.testing.assert_allclose(Image.open("made/a.tif"), ends.mean(0), atol=ends.std(0).max() / 10)


def test_grey_sources_become_coloured_like_the_targets():
    for path in Path("clear").iterdir():
        grey = np.asarray(Image.open(path))
        Image.fromarray(np.dstack([grey, grey // 2, grey // 4])).save(path)
    assert run(f"{TRANSLATE} --out colour") == 0
    assert "both are read as RGB" in report("colour")["notes"][-1]
    assert run("sample colour/model.pt --source foggy --evaluations 2 --out made") == 0
    colour = np.mean(Image.open("made/foggy0.png"), (0, 1)) / 255
    assert colour == pytest.approx(CLEAR[0] * np.array([1, 0.5, 0.25]), abs=0.03)


def test_the_spectral_distance_ignores_units_and_needs_two_tiles():
    x = torch.randn(1, 16, 16, generator=torch.Generator().manual_seed(0))
    for unit in (1e-6, 1e6):
        distance = Spectrum(8, [unit * x]).distance(Spectrum(8, [unit * (10 * x + 3)]))
        assert distance == pytest.approx(20, abs=0.01)
    assert Spectrum(16, [x]).distance(Spectrum(16, [x, -x])) is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("translate foggy clear --out no", "pass --unpaired"),
        ("translate foggy foggy --out no --sigma 0.1", "--sigma is for --unpaired"),
        ("translate foggy foggy --out no --rounds 0", "--rounds is for --unpaired"),
        ("translate flat flat --unpaired --out no", "Pass --sigma"),
        (f"{TRANSLATE} --out no --sigma 0", "--sigma must be"),
        (f"{TRANSLATE} --out no --sigma 25.5", "pass 0.1"),
        (f"{TRANSLATE} --out no --sigma nan", "--sigma contains NaN"),
        (f"{TRANSLATE} --out no --rounds -1", "rounds must be"),
        (f"{TRANSLATE} --out no --hold-out 6", "6 of 6 sources"),
        (f"{TRANSLATE} --out no --device tpu", "only cpu"),
        (f"{TRANSLATE} --out run", "--overwrite"),
        ("sample run/model.pt --out no", "needs --source FOLDER"),
        ("sample run/model.pt --source foggy --out no --noise 0", "no --noise"),
        ("sample run/model.pt --source foggy --out no --guidance 1", "no --guidance"),
        ("sample run/model.pt --source foggy --out no --condition 1", "no --condition"),
        ("sample run/model.pt --source foggy --out no --samples 2 --evaluations 1", "no spread"),
        ("translate foggy foggy --from run/model.pt --out no", "learned from pairs"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(words, message, capsys):
    Path("flat").mkdir()
    for level in (10, 200):
        Image.new("L", (9, 9), level).save(f"flat/{level}.png")
    before = sorted(Path().rglob("*"))
    assert run(words) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said
    assert sorted(Path().rglob("*")) == before
