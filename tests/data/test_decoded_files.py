"""Files that are kept decoded, against the same files read afresh and whole."""

import copy
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import Subset

import torchbridge as tb
from torchbridge.data.image_sets import ImageSet
from torchbridge.data.scales import Scale
from torchbridge.data.unpaired_folders import UnpairedFolders
from torchbridge.diffusion.feed import Examples
from torchbridge.readers import images


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def reads(monkeypatch):
    counts = Counter()
    read = images.read

    def counting(path, **how):
        counts[path] += 1
        return read(path, **how)

    monkeypatch.setattr(images, "read", counting)
    return counts


@pytest.fixture
def converted(monkeypatch):
    sides = []
    to_model = Scale.to_model

    def watched(scale, picture):
        sides.extend(picture.sides)
        return to_model(scale, picture)

    monkeypatch.setattr(Scale, "to_model", watched)
    return sides


def write(sizes, zoom=1):
    random = np.random.default_rng(0)
    for folder, factor in (("a", 1), ("b", zoom)):
        Path(folder).mkdir()
        for index, size in enumerate(sizes):
            samples = random.integers(256, size=[factor * side for side in size], dtype="u1")
            if len(size) == 2:
                Image.fromarray(samples).save(f"{folder}/{index}.bmp")
            else:
                np.save(f"{folder}/{index}.npy", samples)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize(("budget", "kept"), [(0, 0), (40_000, 3), (2**20, 8)])
def test_files_are_kept_in_their_own_type_as_far_as_the_budget_goes(reads, budget, kept):
    write([(100, 100)] * 4)
    pairs = tb.ImagePairs("a", "b", cache_bytes=budget)
    for index in [0, 1, 2, 3] * 2:
        assert pairs[index]["target"].shape == (1, 100, 100)
    assert sorted(reads.values()) == [1] * kept + [3] * (8 - kept)
    assert any("exceed" in note for note in pairs.notes) == (kept == 3)


def test_items_copies_and_pickles_share_nothing_with_what_is_kept():
    write([(200, 200)])
    pairs = tb.ImagePairs("a", "b")
    expected = pairs[0]["target"].clone()
    pairs[0]["target"].zero_()
    pickled = pickle.dumps(pairs)
    assert len(pickled) < 4000
    for same in (pairs, pickle.loads(pickled), copy.deepcopy(pairs)):
        assert torch.equal(same[0]["target"], expected)


def test_a_file_that_is_rewritten_at_once_and_at_its_size_is_noticed():
    write([(8, 8)])
    pairs = tb.ImagePairs("a", "b")
    for level in (0, 255, 0):
        Image.new("L", (8, 8), level).save("b/0.bmp")
        assert (pairs[0]["target"] == level / 127.5 - 1).all()
    Image.new("RGB", (8, 8), "red").save("b/0.bmp")
    with pytest.raises(ValueError, match="has changed"):
        pairs[0]


@pytest.mark.parametrize("zoom", [1, 2, 3, 4])
@pytest.mark.parametrize(
    "sizes", [[(9, 9), (70, 90), (2, 30), (30, 17)], [(9,), (500,), (5,)], [(6, 6, 6), (5, 24, 9)]]
)
def test_crops_are_those_of_whole_items_which_are_never_made(converted, sizes, zoom):
    write(sizes, zoom)
    pairs = Subset(tb.ImagePairs("a", "b"), range(1, len(sizes)))
    whole = Subset([pairs[index] for index in range(len(pairs))], range(len(pairs)))
    converted.clear()
    ours, expected = (Examples.of(x).draw(32, len(sizes[0]), 11, seeded()) for x in (pairs, whole))
    assert max(converted) <= 12
    assert torch.equal(ours.target, expected.target)
    # A third is not exact in binary, so the places of the enlarged pixels round differently.
    torch.testing.assert_close(ours.source, expected.source, rtol=0, atol=2e-4 * (zoom == 3))


def test_unpaired_crops_are_those_of_whole_items(converted):
    write([(70, 90), (5, 30)])
    files = UnpairedFolders("a", "b").sources
    whole = list(files)
    converted.clear()
    ours, expected = (ImageSet("a", x).draw(16, 8, (1, 8, 8), seeded()) for x in (files, whole))
    assert max(converted) == 8
    assert all(map(torch.equal, ours, expected))


def test_a_subclass_is_asked_for_its_own_items():
    class Blank(tb.ImagePairs):
        def __getitem__(self, index):
            return {name: 0 * x for name, x in super().__getitem__(index).items()}

    write([(20, 20)])
    assert not Examples.of(Blank("a", "b")).draw(4, 2, 8, seeded()).target.any()
