"""What a model sees of files in any unit, against the arrays that were written."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchbridge as tb
from torchbridge.data.scales import Scale
from torchbridge.data.unpaired_folders import UnpairedFolders
from torchbridge.readers import image_folders

SHARES = np.random.default_rng(0).random((12, 10))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(folder, *arrays, **how):
    Path(folder).mkdir(exist_ok=True)
    for index, array in enumerate(arrays):
        tifffile.imwrite(f"{folder}/{index}.tif", array, photometric="minisblack", **how)


@pytest.mark.parametrize(
    ("dtype", "low", "width"),
    [
        ("f4", 0, 1e-9),
        ("f4", -1e-30, 2e-30),
        ("f4", 0, 3e38),
        ("f8", 1e9, 1e-3),
        ("f8", 0.5, 1e-9),
        ("f8", -1e300, 2e300),
        ("i2", -1000, 4000),
        ("i4", 2**30, 500),
        ("u4", 0, 4e9),
    ],
)
def test_values_keep_their_digits_there_and_back(dtype, low, width):
    target = (low + width * SHARES).astype(dtype)
    write("a", target[::-1])
    write("b", target)
    pairs = tb.ImagePairs("a", "b")
    item = pairs[0]
    scale = Scale.from_record(json.loads(json.dumps(pairs.target_scale.record())))
    assert 0.3 < item["target"].abs().max() <= 1
    assert np.abs(scale.to_file(item["target"])[0] - target).max() < 1e-6 * width
    assert (scale.dtype, scale.low, scale.high) == (target.dtype.name, target.min(), target.max())
    np.testing.assert_array_equal(item["source"].flip(1), item["target"])
    assert "A model sees" in pairs.notes[0]


@pytest.mark.parametrize("top", [1e-3, 1, 4000])
def test_ordinary_floats_are_twice_themselves_less_one(top):
    floats = (top * SHARES).astype("f4")
    write("a", floats)
    np.testing.assert_array_equal(tb.ImagePairs("a", "a")[0]["target"][0], 2 * floats - 1)


@pytest.mark.parametrize(("dtype", "top"), [("u2", 4000), ("u1", 200), ("i2", 50)])
def test_counts_of_two_types_share_a_map(dtype, top):
    counts = np.rint(top * SHARES)
    write("a", counts.astype(dtype), counts.astype(dtype))
    write("b", counts.astype("f4"), counts.astype(dtype))
    pairs = tb.ImagePairs("a", "b", rescale=True)
    sets = UnpairedFolders("a", "b")
    for x in (*pairs[0].values(), *pairs[1].values(), sets.sources[0], sets.targets[0]):
        np.testing.assert_allclose(x, pairs[0]["source"], atol=1e-6)
        assert x.std() > 0.1


@pytest.mark.parametrize(("dtype", "top"), [("u2", 65535), ("f4", 1), ("f4", 1e5), ("f4", 1e-9)])
def test_photographs_stay_between_black_and_white_beside_anything(dtype, top):
    photograph = (255 * SHARES).astype("u1")
    target = (top * SHARES).astype(dtype)
    write("a", photograph)
    write("b", target)
    pairs = tb.ImagePairs("a", "b", rescale=True)
    item = pairs[0]
    np.testing.assert_allclose(item["source"][0], photograph / 127.5 - 1, atol=1e-6)
    np.testing.assert_allclose(
        pairs.target_scale.to_file(item["target"])[0], target, atol=top / 1e6
    )
    assert pairs.target_scale.by_type == (top in (1, 65535))


@pytest.mark.parametrize("bands", [2, 4, 7])
def test_every_band_is_read_and_none_is_alpha(bands):
    planes = np.random.default_rng(1).integers(65536, size=(bands, 12, 10), dtype="u2")
    write("a", np.moveaxis(planes, 0, -1), planarconfig="contig")
    pairs = tb.ImagePairs("a", "a")
    np.testing.assert_allclose(pairs[0]["target"], planes / 32767.5 - 1, atol=1e-6)
    assert not pairs.target_scale.alpha
    tifffile.imwrite("a/grey.tif", planes[0])
    with pytest.raises(ValueError, match=f"grey.tif has 1 band, but .* has {bands}"):
        tb.ImagePairs("a", "a")


@pytest.mark.parametrize("shape", [(40,), (6, 8, 10)])
def test_signals_and_volumes_are_cropped_with_their_zoom(shape):
    source = np.random.default_rng(2).normal(size=shape)
    np.save("low.npy", source)
    np.save("high.npy", np.kron(source, np.ones([2] * len(shape))))
    item = tb.ImagePairs("low.npy", "high.npy", crop=6)[0]
    assert item["target"].shape == (1, *[6] * len(shape))
    np.testing.assert_array_equal(
        np.kron(item["source"], np.ones([2] * len(shape))), item["target"]
    )


@pytest.mark.parametrize(("dtype", "mark"), [("f4", np.nan), ("f4", -9999), ("i2", -9999)])
def test_missing_values_are_filled_and_stay_out_of_the_range(dtype, mark):
    whole = np.repeat([[100, 100, 300, 300]], 6, 0).astype(dtype)
    holed = whole.copy()
    holed[:, [0, 3]] = mark
    tag = [(42113, "s", 0, str(mark))]
    write("a", holed, extratags=tag)
    write("b", whole)
    pairs = tb.ImagePairs("a", "b", rescale=True)
    np.testing.assert_array_equal(*pairs[0].values())
    assert (pairs.source_scale.low, pairs.source_scale.high) == (100, 300)
    assert "0.tif (50%)" in pairs.notes[0]
    json.dumps(pairs.source_scale.record(), allow_nan=False)
    write("a", np.full_like(whole, mark), extratags=tag)
    with pytest.raises(ValueError, match="only missing values"):
        tb.ImagePairs("a", "b")


@pytest.mark.parametrize(("gain", "words"), [(1.2, None), (50, "far outside"), (1e-3, "sliver")])
def test_a_source_in_other_units_is_noted(gain, words):
    write("a", (4000 * SHARES).astype("f4"))
    write("new", (4000 * gain * SHARES).astype("f4"))
    scale = tb.ImagePairs("a", "a", rescale=True).source_scale
    note = scale.note_on(image_folders.survey(Path("new"), [Path("new/0.tif")]).values, "new")
    assert words in note if words else note is None


def test_a_faint_band_keeps_its_digits_and_a_flattened_file_is_noted():
    bands = np.dstack([SHARES, 1e-9 * SHARES]).astype("f4")
    write("a", bands, planarconfig="contig")
    pairs = tb.ImagePairs("a", "a")
    np.testing.assert_array_equal(pairs.target_scale.to_file(pairs[0]["target"])[1], bands[..., 1])
    assert not any("loses digits" in note for note in pairs.notes)
    write("b", bands[..., 0], bands[..., 1])
    assert "1 file of b, a band varies so little" in tb.ImagePairs("b", "b").notes[0]
