"""Written files, read again by us and by other libraries."""

import itertools
import tracemalloc

import numpy as np
import pytest
import tifffile
from PIL import Image

from torchbridge.cli import image_output
from torchbridge.readers import images
from torchbridge.readers.picture import Metadata, Picture

TYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]


def drawn(shape, dtype):
    random = np.random.default_rng(0)
    if dtype[0] == "f":
        return random.normal(size=shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype)


def rewritten(path, values, dtype, **settings):
    like = images.read(path)
    image_output.write(path, values, dtype, like, **settings)
    return path


@pytest.mark.parametrize("dtype", TYPES)
def test_every_format_gives_back_what_was_written(dtype, tmp_path):
    suffixes = images.FORMATS if dtype in ("u1", "u2") else (".png", ".npy")
    for channels, sides in itertools.product(
        (1, 2, 3, 4, 6), [(5, 7), (3, 1), (6, 5, 7), (1, 5, 3)]
    ):
        values = drawn((channels, *sides), dtype)
        for suffix in suffixes if sides == (5, 7) else (".png", ".npy"):
            path = tmp_path / image_output.name_for(f"x.1{suffix}", values.shape, dtype)
            assert path.stem == "x.1" and image_output.write(path, values, dtype) == 0
            samples = images.read(path, verify=True).samples
            expected = np.moveaxis(values, 0, -1)
            assert samples.dtype == dtype
            # A stack of one page is an image.
            assert np.array_equal(samples, expected[0] if sides == (1, 5, 3) else expected)
            if path.suffix == ".tif":
                assert np.array_equal(tifffile.imread(path).squeeze(), expected.squeeze())


@pytest.mark.parametrize("shape", [(9,), (2, 9), (9, 2), (1, 6, 7), (6, 7, 3), (5, 6, 7, 8)])
def test_an_array_keeps_its_layout(shape, tmp_path):
    np.save(path := tmp_path / "x.npy", array := drawn(shape, "f8"))
    values = np.moveaxis(images.read(path).samples, -1, 0)
    assert np.array_equal(np.load(rewritten(path, values, "f8")), array)


@pytest.mark.parametrize("name", ["x.png", "x.TIF"])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_names_profiles_and_resolutions_are_kept_and_clipping_is_counted(name, dtype, tmp_path):
    white = np.iinfo(dtype).max
    values = np.tile([-0.6, -0.4, 1.6, white + 1], (3, 1, 1))
    like = Picture(np.zeros((1, 2, 3)), 1, "RGB", metadata=Metadata(b"a profile", (127, 254)))
    assert image_output.name_for(name, values.shape, dtype) == name
    assert image_output.write(tmp_path / name, values, dtype, like, zoom=2) == 6
    assert images.read(tmp_path / name).samples[0, :, 0].tolist() == [0, 0, 2, white]
    with Image.open(tmp_path / name) as image:
        assert image.info["icc_profile"] == b"a profile"
        assert image.info["dpi"] == pytest.approx((254, 508))


def test_a_fourth_band_is_not_written_as_alpha(tmp_path):
    assert image_output.name_for("x.png", (4, 5, 5), "u1", alpha=False) == "x.tif"
    path = tmp_path / "x.tif"
    tifffile.imwrite(path, drawn((5, 5, 4), "u1"), photometric="rgb", extrasamples=[0])
    with tifffile.TiffFile(rewritten(path, drawn((4, 5, 5), "u1"), "u1")) as tiff:
        assert (tiff.pages[0].photometric, tiff.pages[0].extrasamples) == (2, (0,))


@pytest.mark.parametrize(
    ("dtype", "nodata", "expected"),
    [
        ("i2", -9999, [-9999, -9998, 3]),
        ("f4", -9999, [-9999, -9998.75, 3]),
        ("f4", None, [np.nan, -9998.75, 3]),
        ("u1", -9999, [255, 0, 3]),
        ("u1", 0, [0, 1, 3]),
    ],
)
def test_only_missing_values_are_stored_as_no_data(dtype, nodata, expected, tmp_path):
    values = np.array([[[np.nan, -9998.75, 3]]])
    path = tmp_path / "x.tif"
    image_output.write(path, values, dtype, missing=np.isnan(values), nodata=nodata)
    np.testing.assert_array_equal(tifffile.imread(path), [expected])
    assert images.read(path).missing.ravel().tolist() == [True, False, False]
    with pytest.raises(FloatingPointError, match="NaN"):
        image_output.write(path, values, dtype)


@pytest.mark.parametrize(("raster", "first"), [(1, 0), (2, 1.5)])
def test_a_zoomed_map_covers_the_same_ground(raster, first, tmp_path):
    matrix = [30, 0, 0, 500, 0, -20, 0, 900, 0, 0, 0, 0, 0, 0, 0, 1]
    tags = [
        (33550, "d", 3, (30, 20, 0)),
        (33922, "d", 6, (0, 0, 0, 500, 900, 0)),
        (34264, "d", 16, matrix),
        (34735, "H", 8, (1, 1, 0, 1, 1025, 0, 1, raster)),
        (34737, "s", 0, "WGS 84|"),
    ]
    tifffile.imwrite(path := tmp_path / "x.tif", drawn((2, 3), "i2"), extratags=tags)
    with tifffile.TiffFile(rewritten(path, drawn((1, 8, 12), "i2"), "i2", zoom=4)) as tiff:
        found = tiff.pages[0].tags.valueof
        assert found(33550) == (7.5, 5, 0) and found(34737) == "WGS 84|"
        assert found(33922) == (first, first, 0, 500, 900, 0)
        place = np.reshape(found(34264), (4, 4)) @ [first + 4, first + 4, 0, 1]
        assert place[:2].tolist() == [530, 880]


@pytest.mark.parametrize("dtype", ["u2", "f8"])
def test_a_zoomed_stack_has_smaller_voxels(dtype, tmp_path):
    stack = drawn((3, 2, 5, 6), "u2")
    values = drawn((2, 6, 10, 12), dtype)
    fields = {"axes": "ZCYX", "spacing": 3, "unit": "um"}
    path = tmp_path / "x.tif"
    tifffile.imwrite(path, stack, imagej=True, resolution=(4, 5), metadata=fields)
    with tifffile.TiffFile(rewritten(path, values, dtype, zoom=2)) as tiff:
        described = tiff.imagej_metadata or tiff.shaped_metadata[0]
        assert (described["spacing"], described["unit"]) == (1.5, "um")
        assert tiff.pages[0].resolution == (8, 10)
    assert np.array_equal(images.read(path).samples, np.moveaxis(values, 0, -1))
    fields = {"axes": "ZCYX", "PhysicalSizeX": 0.5, "PhysicalSizeZ": 3}
    tifffile.imwrite(path, stack, ome=True, metadata=fields)
    with tifffile.TiffFile(rewritten(path, values, dtype, zoom=2)) as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (pixels["PhysicalSizeX"], pixels["PhysicalSizeZ"]) == (0.25, 1.5)
        assert np.array_equal(tiff.asarray(), values.swapaxes(0, 1))


def test_writing_makes_no_whole_copy_in_floats(tmp_path, monkeypatch):
    monkeypatch.setattr(image_output, "_BLOCK", 2**12)
    values = np.ones((3, 500, 600), "f4")
    tracemalloc.start()
    image_output.write(tmp_path / "x.tif", values, "u1")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * values.nbytes


def test_units_beyond_ascii_are_kept(tmp_path):
    path = tmp_path / "x.tif"
    values = drawn((1, 5, 6), "u1")
    described = "ImageJ=1.5\nunit=µm".encode()
    tags = [(34737, "s", 0, "Réunion|".encode())]
    tifffile.imwrite(path, values[0], description=described, metadata=None, extratags=tags)
    with tifffile.TiffFile(rewritten(path, values, "u1")) as tiff:
        assert tiff.imagej_metadata["unit"] == r"\u00B5m"
        assert tiff.pages[0].tags.valueof(34737) == "Réunion|"
    fields = {"PhysicalSizeX": 2, "PhysicalSizeXUnit": "µm"}
    tifffile.imwrite(path, values[0], ome=True, metadata=fields)
    assert images.read(rewritten(path, values, "u1")).metadata.fields == fields
