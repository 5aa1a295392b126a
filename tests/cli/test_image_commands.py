"""`translate`, and `sample` on diffusion bridges, as a user runs them."""

import json
import os
import shlex
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

import torchbridge as tb
from torchbridge.cli import held_out, main
from torchbridge.readers import images

TRANSLATE = "translate noisy clean --steps 4 --batch-size 2 --crop 8"
RANDOM = np.random.default_rng(0)


def run(words):
    return main(shlex.split(words))


def save(path, *shape, dtype="u1"):
    Path(path).parent.mkdir(exist_ok=True)
    Image.fromarray(RANDOM.integers(np.iinfo(dtype).max, size=shape, dtype=dtype)).save(path)


def pixels(path):
    samples = np.array(Image.open(path))
    return torch.from_numpy(samples / np.iinfo(samples.dtype).max * 2 - 1).float()[None]


def same_weights(*runs):
    ours, theirs = (tb.load(f"{name}/model.pt").state_dict() for name in runs)
    weights = [name for name in ours if ours[name].is_floating_point()]
    assert sum(ours[name].numel() for name in weights) > 10_000
    return all(torch.equal(ours[name], theirs[name]) for name in weights)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("images"))
        for index in range(5):
            save(f"noisy/{index}.PNG", 11 + index, 13)
            save(f"clean/{index}.tif", 11 + index, 13)
        Path("noisy/notes.txt").touch()
        assert run(f"{TRANSLATE} --out run") == 0
    return folder


@pytest.fixture(autouse=True)
def folder(trained, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(trained, tmp_path / "copy"))


def test_the_report_scores_a_pair_that_did_not_train():
    assert sorted(os.listdir("run")) == ["model.pt", "report.json", "sheet.png"]
    report = json.loads(Path("run/report.json").read_text())
    assert report["settings"].items() >= {"steps": 4, "batch_size": 2, "crop": 8, "seed": 0}.items()
    assert "notes.txt" in report["notes"][0]
    (name,) = report["data"]["held_out"]
    assert run("sample run/model.pt --source noisy --evaluations 1 --out restored") == 0
    for score, place in [("sources", "noisy"), ("one_evaluation", "restored")]:
        error = np.asarray(Image.open(f"{place}/{name}.PNG"), float) - Image.open(
            f"clean/{name}.tif"
        )
        assert report["psnr"][score] == pytest.approx(
            10 * np.log10(255**2 / (error**2).mean()), abs=0.03
        )
    save(f"clean/{name}.tif", 11 + int(name), 13)
    assert run(f"{TRANSLATE} --out other") == 0 and same_weights("run", "other")


@pytest.mark.parametrize(
    ("number", "owner", "hook", "call", "when"),
    [
        (signal.SIGINT, tb.DiffusionBridge, "on_after_backward", 2, "interrupted at step 2 of 4"),
        (signal.SIGTERM, tb.DiffusionBridge, "on_after_backward", 3, "terminated at step 3 of 4"),
        (signal.SIGTERM, held_out, "scores", 1, "terminated after training"),
    ],
)
def test_a_stopped_run_resumes_to_the_same_weights(
    number, owner, hook, call, when, monkeypatch, capsys
):
    calls, handlers = [], [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]

    def send(*_):
        calls.append(None)
        if len(calls) == call:
            signal.raise_signal(number)

    with monkeypatch.context() as patch:
        patch.setattr(owner, hook, send)
        assert run(f"{TRANSLATE} --out stopped") == 128 + number
    (said,) = capsys.readouterr().err.splitlines()
    assert when in said and "--resume" in said and os.listdir("stopped") == ["checkpoint.ckpt"]
    assert handlers == [signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)]
    for words, remedy in [("", "Pass --resume"), ("--resume --steps 5", "had --steps 4")]:
        assert run(f"{TRANSLATE} --out stopped {words}") == 1 and remedy in capsys.readouterr().err
    assert run(f"{TRANSLATE.replace('noisy', 'clean')} --out stopped --resume") == 1
    assert "other images" in capsys.readouterr().err
    assert run(f"{TRANSLATE} --out stopped --resume") == 0 and same_weights("run", "stopped")
    assert sorted(os.listdir("stopped")) == sorted(os.listdir("run"))


def test_a_model_without_scales_keeps_names_sizes_and_depths(capsys):
    model = tb.load("run/model.pt")
    del model.report["images"]
    model.save("run/model.pt")
    save("new/deep.png", 7, 21, dtype="u2")
    save("new/photo.JPG", 9, 5)
    Image.fromarray(RANDOM.random((6, 6), "f4")).save("new/real.tiff")
    assert run("sample run/model.pt --source new --evaluations 1 --out restored") == 0
    assert "photo.JPG as photo.png" in capsys.readouterr().out
    found = {
        path.name: (Image.open(path).mode, Image.open(path).size)
        for path in Path("restored").iterdir()
    }
    assert found == {
        "deep.png": ("I;16", (21, 7)),
        "photo.png": ("L", (5, 9)),
        "real.tiff": ("F", (6, 6)),
    }
    expected = tb.load("run/model.pt").generate(pixels("new/deep.png")[None], evaluations=1)[0]
    torch.testing.assert_close(
        pixels("restored/deep.png"), expected.clamp(-1, 1), atol=2e-5, rtol=0
    )


def test_a_file_s_sample_depends_on_the_seed_and_not_on_other_files():
    command = "sample run/model.pt --source noisy --evaluations 2"
    assert run(f"{command} --out all") == 0
    os.remove("noisy/0.PNG")
    assert run(f"{command} --out fewer") == run(f"{command} --seed 1 --out other") == 0
    assert (
        Path("all/3.PNG").read_bytes()
        == Path("fewer/3.PNG").read_bytes()
        != Path("other/3.PNG").read_bytes()
    )


def test_small_grey_sources_to_large_colour_targets():
    for index in range(2):
        save(f"small/{index}.png", 5, 6 + index)
        save(f"large/{index}.png", 10, 12 + 2 * index, 3)
    assert (
        run("translate small large --steps 1 --batch-size 2 --hold-out 0 --out run --overwrite")
        == 0
    )
    assert sorted(os.listdir("run")) == ["model.pt", "report.json"]
    assert run("sample run/model.pt --source noisy --evaluations 1 --depth 16 --out made") == 0
    made = images.read(Path("made/0.PNG"))
    assert (made.samples.shape, made.depth) == ((22, 26, 3), "16")


def test_new_images_of_a_class(capsys):
    data = {"target": torch.rand(6, 1, 8, 8) * 2 - 1, "condition": torch.arange(6) % 3}
    model = tb.DiffusionBridge(tb.Brownian(1), steps=2, batch_size=2).fit(data)
    model.save("classes.pt")
    assert (
        run(
            "sample classes.pt --condition 2 --guidance 2 --noise 0.5 --evaluations 2"
            " --samples 3 --out made"
        )
        == 0
    )
    expected = model.generate(None, 2, 3, 2, 2.0, 0.5, torch.Generator().manual_seed(0)).clamp(
        -1, 1
    )
    torch.testing.assert_close(
        torch.stack([pixels(f"made/{i}.png") for i in range(3)]), expected, atol=0.004, rtol=0
    )
    assert (
        run("sample classes.pt --condition 3 --out no") == 1
        and "from 0 to 2" in capsys.readouterr().err
    )


def test_vectors_come_from_a_table_and_go_to_one():
    x, c = torch.randn(6, 2), torch.randn(6, 2)
    model = tb.DiffusionBridge(tb.Brownian(2), steps=2).fit(
        {"source": x, "target": -x, "condition": c}
    )
    model.save("vectors.pt")
    pd.DataFrame(x.numpy(), columns=["u", "v"]).to_csv("new.csv", index=False)
    assert (
        run("sample vectors.pt --source new.csv --condition -1 0.5 --evaluations 1 --out made") == 0
    )
    expected = model.generate(x, torch.tensor([[-1, 0.5]]), evaluations=1)
    np.testing.assert_allclose(pd.read_csv("made/samples.csv"), expected, atol=1e-5)


def test_with_times_source_takes_no_value(capsys):
    data = tb.Snapshots([0, 1], [torch.randn(9, 2), torch.randn(9, 2)])
    tb.SinkhornBridge(tb.Brownian(2)).fit(data).save("cells.pt")
    assert run("sample --source cells.pt --at=0.5 --samples 4 --out paths") == 0
    assert "source" in pd.read_csv("paths/samples.csv")
    assert (
        run("sample cells.pt --at 0.5 --noise 0 --out no") == 1
        and "no --noise" in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("translate noisy clean --out run", "--overwrite"),
        ("translate noisy clean --out no --resume", "Leave out --resume"),
        ("translate noisy colour --out no", "no partner"),
        ("translate noisy nowhere --out no", "no folder nowhere"),
        ("translate noisy clean --out no --hold-out 5", "from 0 to 4"),
        ("translate noisy clean --out no --lr -1", "lr must be"),
        ("translate noisy clean --out no --device tpu", "only cpu"),
        ("translate noisy clean --out clean", "another --out"),
        ("sample run/model.pt --out no", "needs --source FOLDER"),
        ("sample run/model.pt --source --out no", "needs --source FOLDER"),
        ("sample run/model.pt --at 1 --out no", "leave out --at"),
        ("sample run/model.pt --source colour --out no", "0.png has colour"),
        ("sample run/model.pt --source noisy --out noisy/ --overwrite", "another --out"),
        ("sample run/model.pt --source noisy --out no --samples 2 --evaluations 1", "no spread"),
        ("sample run/model.pt --source noisy --out no --truth colour", "no partner"),
        ("sample run/model.pt --source noisy --out clean --truth clean", "another --out"),
        ("sample run/model.pt --source noisy/1.PNG --out noisy --overwrite", "another --out"),
        ("sample run/model.pt --source noisy/1.PNG --truth clean/2.tif --out no", "13 x 12"),
        ("translate noisy clean --from run/model.pt --out run --overwrite", "another --out"),
        ("translate noisy clean --from run/model.pt --unpaired --out no", "--from"),
        ("translate colour colour --from run/model.pt --out no", "Leave out --from"),
        ("sample run/model.pt --source noisy --out no --condition 1", "leave out --condition"),
        ("sample run/model.pt --source noisy --out no --guidance 2", "needs --condition"),
        ("sample run/model.pt --source noisy --out no --noise 2", "from 0 to 1"),
    ],
)
def test_a_mistake_gets_one_line_and_changes_nothing(words, message, capsys):
    save("colour/0.png", 11, 13, 3)
    before = sorted(Path().rglob("*"))
    assert run(words) == 1
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said and sorted(Path().rglob("*")) == before
