"""A model keeps its files' units through Python, distilling and fine-tuning, and into scores."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
import torch
from test_scientific_files import QUICK, folder, loaded, psnr, run, samples, save, save_pairs

import torchbridge as tb
from torchbridge.cli import main, tiff_output
from torchbridge.readers import images
from torchbridge.readers.picture import Metadata

__all__ = ["folder"]


def assert_in_units_of(model, sources, targets):
    run(f"sample {model} --source {sources} --evaluations 1 --out made --overwrite")
    made, true = samples("made/0.tif"), samples(f"{targets}/0.tif")
    assert made.dtype == true.dtype
    assert psnr(made, true, float(np.ptp(true))) > 15


def test_a_model_from_python_its_student_and_its_fine_tuning_keep_their_scales():
    save_pairs(-100, 140, "i2")
    pairs = tb.ImagePairs("s", "t")
    model = tb.DiffusionBridge(tb.Brownian(1), steps=2, batch_size=2, seed=0).fit(pairs)
    model.save("model.pt")
    assert_in_units_of("model.pt", "s", "t")
    model.distil(pairs, steps=1).save("student.pt")
    assert_in_units_of("student.pt", "s", "t")
    save_pairs(0, 60, "i4", folders="uv")
    unit = pairs.target_scale.unit
    narrow = tb.ImagePairs("u", "v")
    model.finetune(narrow, steps=1).save("tuned.pt")
    assert model.report["images"]["target_scale"]["unit"] == unit == narrow.target_scale.unit
    assert_in_units_of("tuned.pt", "u", "v")
    with pytest.warns(UserWarning, match="mapped by another range"):
        model.finetune(tb.PairsDataModule(tb.ImagePairs("u", "v")), steps=1)


def test_a_model_of_photographs_refuses_signed_files_until_it_is_tuned_on_them(capsys):
    save_pairs(60, 190, "u1")
    save_pairs(-100, 300, "i2", folders="uv")
    model = tb.DiffusionBridge(tb.Brownian(1), steps=1, batch_size=2)
    model.fit(tb.ImagePairs("s", "t")).save("plain.pt")
    assert main(["sample", "plain.pt", "--source", "u", "--out", "made"])
    assert "black to white" in capsys.readouterr().err
    run(f"translate s t --out first --hold-out 0 {QUICK}")
    run(f"translate u v --from first/model.pt --out tuned --hold-out 0 {QUICK}")
    assert_in_units_of("tuned/model.pt", "u", "v")


def test_a_source_s_mark_does_not_take_a_level_from_the_targets():
    for index in range(2):
        values = np.full((16, 16), 100 + index, "u2")
        save(f"s/{index}.tif", values, extratags=[(42113, "s", 0, "0", False)])
        save(f"t/{index}.tif", (np.eye(16) * (index + 1)).astype("u1"))
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run("sample run/model.pt --source s --evaluations 1 --out made")
    assert np.median(tifffile.imread("made/0.tif")) == 0


def test_twelve_bits_are_scored_in_counts():
    save_pairs(1200, 2800, "u2", bitspersample=12)
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run("sample run/model.pt --source s --evaluations 1 --truth t --out made")
    score = loaded("made/scores.json")["files"]["0.tif"]
    expected = psnr(samples("made/0.tif"), samples("t/0.tif"), score["data_range"])
    assert score["psnr"] == pytest.approx(expected, abs=0.01)


def test_holes_that_npy_cannot_mark_are_named_and_not_scored(capsys):
    save_pairs(0, 600, "i2", name="{}.npy")
    holed = np.load("s/0.npy").astype("f4")
    holed[3, 3] = np.nan
    save("s/0.npy", holed)
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run("sample run/model.pt --source s --evaluations 1 --truth t --out made")
    assert "NPY cannot mark missing integers" in capsys.readouterr().out
    score = loaded("made/scores.json")["files"]["0.npy"]
    made, true = (np.load(f"{side}/0.npy")[~np.isnan(holed)] for side in ("made", "t"))
    assert score["psnr"] == pytest.approx(psnr(made, true, score["data_range"]), abs=0.01)


def test_sixteen_bits_after_twelve_get_their_own_white():
    save_pairs(1200, 2800, "u2", bitspersample=12)
    save_pairs(19200, 44800, "u2", folders="uv")
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run(f"translate u v --from run/model.pt --out tuned --hold-out 0 {QUICK}")
    assert_in_units_of("tuned/model.pt", "u", "v")


def test_versions_of_a_source_share_a_truth_that_is_kept_as_float_levels():
    save_pairs(60, 190, "u1", name="im{}.tif")
    for index in range(4):
        save(f"floats/im{index}.tif", samples(f"t/im{index}.tif")[..., 0].astype("f4"))
    for level in (2, 3):
        save(f"new/im1_sigma{level}.tif", samples("s/im1.tif")[..., 0])
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run("sample run/model.pt --source new --evaluations 1 --truth floats --out made")
    for name, score in loaded("made/scores.json")["files"].items():
        expected = psnr(samples(f"made/{name}"), samples("t/im1.tif"), score["data_range"])
        assert score["psnr"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("low", "high", "size"), [(3000, 3400, 2), (10000, 15500, 2), (0, 2, 1)])
def test_the_type_that_holds_narrow_targets_does_not_change_their_map(low, high, size):
    save_pairs(60, 190, "u1")
    seen = []
    for dtype in (f"u{size}", f"i{size}"):
        save_pairs(low, high, dtype, folders="uv")
        seen.append(tb.ImagePairs("s", "v", rescale=True)[0]["target"])
    assert torch.equal(*seen)


def test_angles_are_averaged_on_their_circle():
    start = torch.rand(200, 1, generator=torch.manual_seed(0)) * 360
    data = tb.Snapshots([0, 1], [start, (start + 5 * torch.randn(200, 1)) % 360], periods={0: 360})
    tb.DiffusionBridge(tb.Brownian(1), steps=2, seed=0).fit(data).save("model.pt")
    Path("rows.csv").write_text("angle\n0.1\n359.9\n")
    run("sample model.pt --source rows.csv --samples 16 --evaluations 4 --out made")
    assert (abs((pd.read_csv("made/samples.csv").x0 + 180) % 360 - 180) < 5).all()
    assert (pd.read_csv("made/spread.csv").x0 < 10).all()


def test_pixels_too_small_for_centimetres_are_given_in_micrometres():
    metadata = Metadata(resolution=(5e9, 5e9), unit=3)
    with open("small.tif", "wb") as stream:
        tiff_output.write(stream, np.zeros((4, 4, 1), "f4"), metadata, False, False, None)
    with tifffile.TiffFile("small.tif") as file:
        assert file.pages[0].get_resolution(3) == pytest.approx((5e9, 5e9))


def test_four_float_bands_of_unlike_ranges_each_keep_their_own():
    random = np.random.default_rng(0)
    for index in range(3):
        clean = random.uniform(1, 2, (16, 16, 4))
        for side, x in zip("st", (random.normal(clean, 0.1), clean)):
            values = x * [1000, 1, 1e-9, 3000] + [0, 300, 0, 0]
            save(f"{side}/{index}.tif", values.astype("f4"), photometric="rgb")
    run(f"translate s t --out run --hold-out 1 {QUICK}")
    run("sample run/model.pt --source s --samples 2 --evaluations 2 --out made")
    source, made, true = (samples(f"{side}/0.tif").astype(float) for side in ("s", "made", "t"))
    errors = (made - true).std((0, 1)) / (source - true).std((0, 1))
    assert ((errors > 0.5) & (errors < 2)).all()


@pytest.mark.parametrize("suffix", ["tif", "npy"])
def test_a_bare_stack_with_its_channels_second_keeps_its_axes(suffix):
    save_pairs(20, 200, "f4", (6, 2, 8, 9), "{}." + suffix)
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run("sample run/model.pt --source s --evaluations 1 --out made")
    read = np.load if suffix == "npy" else tifffile.imread
    assert tb.load("run/model.pt").task.target == (2, 6, 8, 9)
    assert psnr(read(f"made/0.{suffix}"), read(f"t/0.{suffix}"), 180) > 18


@pytest.mark.parametrize("text", ["-3.4028234663852886e+38", "1.#QNAN", "-1.#INF"])
def test_absent_tiles_are_missing_under_any_mark(text):
    one = np.ones((16, 16), "f4")
    layout = {"shape": (32, 32), "dtype": "f4", "tile": (16, 16), "compression": "zlib"}
    tags = [(42113, "s", 0, text, False)]
    tifffile.imwrite("sparse.tif", iter([one, None, None, one]), extratags=tags, **layout)
    assert images.read(Path("sparse.tif")).missing.sum() == 2 * one.size


def test_numbers_whose_labels_are_swapped_do_not_pair():
    for x, y in np.ndindex(2, 2):
        save(f"s/x{x}y{y}.tif", np.eye(8, dtype="u1"))
        save(f"t/y{y}x{x}.tif", np.eye(8, dtype="u1"))
    with pytest.raises(ValueError, match="no partner"):
        tb.ImagePairs("s", "t")


def test_a_calibration_that_is_left_out_is_named(capsys):
    item = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.01</Item></GDALMetadata>'
    save_pairs(0, 3000, "i2", extratags=[(42112, "s", 0, item, False)])
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    run("sample run/model.pt --source s --evaluations 1 --out made")
    assert "GDAL's scale and offset in 0.tif" in capsys.readouterr().out


def test_a_narrow_band_of_sixteen_bits_gets_its_own_map():
    for side in "st":
        values = np.random.default_rng(0).random((16, 16, 3)) * [30000, 30000, 100]
        save(f"{side}/0.tif", values.astype("u2"), photometric="rgb")
    spreads = tb.ImagePairs("s", "t", rescale=True)[0]["target"].std((1, 2))
    assert spreads.max() < 2 * spreads.min()


def test_files_are_signals_at_any_zoom():
    for index in range(2):
        signal = np.random.default_rng(index).normal(size=8).astype("f4")
        save(f"s/{index}.npy", signal)
        save(f"t/{index}.npy", signal.repeat(20))
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    assert tb.load("run/model.pt").generate(torch.zeros(1, 1, 11)).shape == (1, 1, 220)


def test_one_source_in_other_units_is_named(capsys):
    save_pairs(0.2, 0.8, "f4")
    run(f"translate s t --out run --hold-out 0 {QUICK}")
    save("s/2.tif", 1e-9 * samples("s/2.tif")[..., 0])
    run("sample run/model.pt --source s --evaluations 1 --out made")
    assert "2.tif run from" in capsys.readouterr().out


def test_a_narrow_band_gets_its_map_beside_a_grey_source():
    grey = np.random.default_rng(0).random((16, 16), "f4")
    save("s/0.tif", 1000 * grey)
    save("t/0.tif", np.dstack([1000 * grey, 900 * grey, grey]), photometric="rgb")
    spreads = tb.ImagePairs("s", "t", rescale=True)[0]["target"].std((1, 2))
    assert spreads.max() < 2 * spreads.min()


def test_faint_floats_that_keep_their_digits_keep_the_released_map():
    save_pairs(0, 1e-4, "f4")
    expected = 2 * samples("t/0.tif")[..., 0] - 1
    assert np.array_equal(tb.ImagePairs("s", "t")[0]["target"][0], expected)
