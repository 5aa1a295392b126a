"""Names as data sets ship them, against the pairs that they were written as."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torchbridge as tb
from torchbridge.readers import image_folders, pairing


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(folder, names):
    for name in names:
        path = Path(folder, f"{name}.png")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(str(path))


def found(source="a", target="b"):
    sources, targets, _ = pairing.paired(source, target)
    return dict(zip(sources.files, targets.files))


@pytest.mark.parametrize("keys", [(1, 11, 2, 4, 111), ("baby", "bird", "b", "box"), (7,)])
@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("{}x4", "{}"),
        ("X4/{}x4", "{}"),
        ("{}_NOISY", "{}_GT"),
        ("rain-{}", "norain-{}"),
        ("{}", "clean_{}"),
        ("{0}_S6/{0}_NOISY_SRGB_010", "{0}_S6/{0}_GT_SRGB_010"),
        ("{}/frame", "{}/frame"),
        ("part{0}/{0}_low", "{0}"),
    ],
)
def test_names_pair_by_what_they_share(source, target, keys):
    expected = {source.format(key): target.format(key) for key in keys}
    touch("a", expected)
    touch("b", expected.values())
    assert found() == expected
    assert found("b", "a") == {name: other for other, name in expected.items()}
    assert bool(pairing.paired("a", "b").notes) == (source != target)


def test_patterns_part_a_folder_whose_labels_stand_between_numbers():
    names = [f"{scene}_S6/{scene}_{{}}_SRGB_{shot}" for scene in (1, 2) for shot in (10, 11)]
    expected = {name.format("NOISY"): name.format("GT") for name in names}
    touch("d", [*expected, *expected.values()])
    note = pairing.paired("d", "d").notes[0]
    assert "8 of 8 pairs" in note and "same file" in note
    assert found(*note.split("'")[1::2]) == expected


@pytest.mark.parametrize(
    ("sources", "targets"),
    [
        (["1"], ["11"]),
        (["cat"], ["dog"]),
        (["1x4"], ["11"]),
        (["1", "2"], ["11", "12"]),
        (["1", "2"], ["2", "3"]),
        (["1_a", "1_b"], ["11_a", "11_b"]),
        (["1_NOISY_10", "1_NOISY_11"], ["2_GT_10", "2_GT_11"]),
        (["1/frame"], ["11/frame"]),
        (["1x2", "1x4", "2x2", "2x4"], ["1", "2"]),
        (["1x4", "2x4"], ["1", "2", "3"]),
        (["s/1", "t/2"], ["s/2", "t/1"]),
        (["s/1", "t/1"], ["1", "2"]),
        (["ant", "bee"], ["cow", "dog"]),
    ],
)
def test_doubtful_names_are_refused(sources, targets):
    touch("a", sources)
    touch("b", targets)
    with pytest.raises(ValueError, match="no partner"):
        found()


def test_subfolders_count_only_if_the_folders_own_images_do_not_pair():
    touch("a", ["x", "old/y"])
    touch("b", ["old/y", "x"])
    assert found() == {"x": "x"}
    Path("b/x.png").rename("b/x.npy")
    Path("a/old/loop").symlink_to(Path("a").resolve())
    assert found() == {"old/y": "old/y", "x": "x"}


def test_one_file_is_a_listing_and_finds_its_partner_among_many():
    touch("a", ["1x4"])
    touch("b", ["1", "11", "2"])
    one = image_folders.listing("a/1x4.png")
    partners = pairing.matched(one, image_folders.listing("b"), spare=True).partners
    assert partners == {"1x4": Path("b/1.png")}
    assert found("a/1x4.png", "b/2.png") == {"1x4": "2"}


@pytest.mark.parametrize(("height", "kept"), [(21, 20), (23, 20), (18, 16)])
def test_targets_a_little_off_the_zoom_are_trimmed(height, kept):
    source = np.arange(30, dtype="u1").reshape(5, 6)
    target = np.pad(source.repeat(4, 0).repeat(4, 1), (0, 3))[:height, :26]
    Image.fromarray(source).save("x4.png")
    Image.fromarray(target).save("x.png")
    pairs = tb.ImagePairs("x4.png", "x.png")
    item = pairs[0]
    assert (pairs.zoom, pairs.sizes) == (4, [(kept, 24)])
    assert f"from 26 x {height} to 24 x {kept}" in pairs.notes[0]
    np.testing.assert_array_equal(item["source"].numpy().repeat(4, 1).repeat(4, 2), item["target"])


def test_a_pattern_takes_the_subfolders_beside_a_folders_own_images():
    touch("a", ["x", "old/y"])
    assert list(image_folders.listing("a").files) == ["x"]
    _, files, notes = image_folders.listing("a/**")
    assert (list(files), notes) == (["old/y", "x"], [])


def test_one_file_finds_the_partner_with_its_number_under_another_label():
    touch("d", ["1_NOISY", "1_GT", "11_GT", "2_GT"])
    one, many = map(image_folders.listing, ("d/1_NOISY.png", "d/*_GT.png"))
    assert pairing.matched(one, many, spare=True).partners == {"1_NOISY": Path("d/1_GT.png")}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (["im1_sigma2", "im1_sigma3"], ["im1_gt", "im2_gt", "im3_gt"]),
        (["noisy1_15", "noisy2_15"], ["1", "2", "15"]),
    ],
)
def test_a_noise_level_is_not_taken_for_a_spare_file_s_number(ours, theirs):
    sides = (
        image_folders.Listing(Path("a"), {name: Path(f"{name}.png") for name in names}, [])
        for names in (ours, theirs)
    )
    with pytest.raises(ValueError, match="could go with"):
        pairing.matched(*sides, spare=True)
