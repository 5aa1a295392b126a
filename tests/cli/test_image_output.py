"""Written images, read again."""

import numpy as np
import pytest

from torchbridge.cli import image_output
from torchbridge.readers import images


@pytest.mark.parametrize(
    ("depth", "channels"), [("float", 1), *((d, c) for d in ("8", "16") for c in (1, 2, 3, 4))]
)
def test_every_format_gives_back_what_was_written(depth, channels, tmp_path):
    white = 255 if depth == "8" else 65535
    pixels = np.random.default_rng(0).integers(white + 1, size=(channels, 5, 7)) / white * 2 - 1
    for suffix in images.FORMATS:
        path = tmp_path / image_output.name_for(f"x.1{suffix}", channels, depth)
        assert path.stem == "x.1" and image_output.write(path, pixels, depth) == 0
        picture = images.read(path, verify=True)
        assert (picture.depth, picture.samples.shape) == (depth, (5, 7, channels))
        np.testing.assert_allclose(picture.pixels(channels), pixels, atol=1e-6)


@pytest.mark.parametrize("name", ["x.png", "x.TIF"])
@pytest.mark.parametrize("depth", ["8", "16"])
def test_names_and_profiles_are_kept_and_clipping_is_counted(name, depth, tmp_path):
    assert image_output.name_for(name, 3, depth) == name
    assert (
        image_output.write(
            tmp_path / name, np.tile([-1.5, -1, 1, 1.5], (3, 1, 1)), depth, b"a profile"
        )
        == 6
    )
    picture = images.read(tmp_path / name)
    assert picture.pixels(3)[0, 0].tolist() == [-1, -1, 1, 1] and picture.profile == b"a profile"
