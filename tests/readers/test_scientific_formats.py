"""TIFF and NPY files against the arrays that they were made from."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from torchbridge.readers import images

TYPES = ["u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]
BYTES = np.random.default_rng(0).integers(256, size=(6, 9, 4), dtype="u1")
GREY = BYTES[..., 0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.tif"


def drawn(random, shape, dtype):
    if dtype[0] == "f":
        scale = 10.0 ** random.integers(*((-3, 3) if dtype == "f2" else (-30, 30)))
        return (scale * random.normal(size=shape)).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def assert_reads(path, expected):
    picture = images.read(path, verify=True)
    np.testing.assert_array_equal(picture.samples, expected, strict=True)
    return picture


def write_somehow(random, path, samples):
    def any_of(*choices):
        return choices[random.integers(len(choices))]

    bands = samples.shape[-1]
    rgb = bands >= 3 and any_of(True, False)
    planar = any_of("contig", "separate") if bands > 1 else None
    stored = np.moveaxis(samples, -1, -3) if planar == "separate" else samples
    compression = any_of(None, "zlib", "lzw", "packbits", "zstd", "lzma")
    settings = {
        "photometric": "rgb" if rgb else "minisblack",
        "planarconfig": planar,
        "extrasamples": [0] * (bands - (3 if rgb else 1)) or None,
        "compression": compression,
        "predictor": compression == "zlib" and samples.itemsize < 8 and any_of(True, False),
        "metadata": any_of(None, {}),
    }
    settings |= any_of({}, {"tile": (16, 16)}, {"rowsperstrip": 3})
    with tifffile.TiffWriter(path, byteorder=any_of("<", ">"), bigtiff=any_of(True, False)) as tiff:
        tiff.write(stored if bands > 1 else stored[..., 0], **settings)
        if any_of(True, False, False):
            tiff.write(GREY[:2, :2], subfiletype=1, metadata=None)


@pytest.mark.parametrize("dtype", TYPES)
def test_any_tiff_is_read_exactly_and_none_is_read_in_part(dtype, path):
    random = np.random.default_rng(TYPES.index(dtype))
    for _ in range(30):
        sides = random.integers(5, 22, random.choice([2, 2, 3]))
        samples = drawn(random, (*sides, random.choice([1, 1, 2, 3, 4, 5, 13])), dtype)
        write_somehow(random, path, samples)
        picture = assert_reads(path, samples)
        assert not picture.has_alpha and picture.missing is None
        assert picture.white == {"u1": 255, "u2": 65535, "f2": 1, "f4": 1, "f8": 1}.get(dtype)
        path.write_bytes(path.read_bytes()[: random.integers(path.stat().st_size)])
        try:
            assert_reads(path, samples)
        except ValueError as error:
            assert "is damaged" in str(error)


@pytest.mark.parametrize("compression", [None, "tiff_lzw", "packbits", "tiff_adobe_deflate"])
def test_pillows_tiffs(compression, path):
    random = np.random.default_rng(0)
    for dtype, bands in [
        ("u1", 1),
        ("u1", 2),
        ("u1", 3),
        ("u1", 4),
        ("u2", 1),
        ("i4", 1),
        ("f4", 1),
    ]:
        samples = drawn(random, (7, 5, bands), dtype)
        Image.fromarray(samples.squeeze()).save(path, compression=compression)
        assert assert_reads(path, samples).has_alpha == (bands % 2 == 0)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        *(("1", name) for name in (None, "group3", "group4", "tiff_ccitt")),
        *((mode, "jpeg") for mode in ("L", "RGB", "YCbCr", "CMYK")),
        ("P", None),
        ("P", "tiff_lzw"),
        ("YCbCr", "tiff_lzw"),
    ],
)
def test_colours_and_codecs_agree_with_pillow(mode, compression, path):
    Image.fromarray(BYTES[..., :3]).convert(mode).save(path, compression=compression)
    with Image.open(path) as image:
        assert_reads(path, np.atleast_3d(image.convert("L" if mode in "1L" else "RGB")))


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientations(orientation, path):
    tifffile.imwrite(path, BYTES, resolution=(2, 3), extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(BYTES)
    image.getexif()[274] = orientation
    picture = assert_reads(path, np.asarray(ImageOps.exif_transpose(image)))
    assert picture.metadata.resolution == ((3, 2) if orientation > 4 else (2, 3))


def test_white_at_zero_and_unusual_depths(path):
    tifffile.imwrite(path, BYTES[..., :2], photometric="miniswhite", extrasamples=[2])
    assert assert_reads(path, np.dstack([255 - GREY, BYTES[..., 1]])).has_alpha
    tifffile.imwrite(path, GREY // 16, bitspersample=4)
    assert_reads(path, GREY[..., None] // 16 * 17)
    tifffile.imwrite(path, twelve := GREY.astype("u2") * 16, bitspersample=12)
    assert assert_reads(path, twelve[..., None]).white == 4095


@pytest.mark.parametrize(("dtype", "unit"), [("u1", 1), ("u2", 257), ("f8", 1 / 255)])
def test_premultiplied_alpha_is_divided_out(dtype, unit, path):
    stored = (np.array([[[20, 0, 7]], [[51, 0, 255]]]) * unit).astype(dtype)
    settings = {"photometric": "minisblack", "planarconfig": "separate", "compression": "zlib"}
    tifffile.imwrite(path, stored, extrasamples=[1], **settings)
    picture = images.read(path)
    assert picture.has_alpha
    np.testing.assert_allclose(picture.samples / unit, [[[100, 51], [0, 0], [7, 255]]])


@pytest.mark.parametrize("bits", [2, 4])
def test_a_transparent_grey_of_few_bits(bits, path):
    def chunk(kind, body):
        return (
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )

    head = chunk(b"IHDR", struct.pack(">IIBBBBB", 2, 1, bits, 0, 0, 0, 0)) + chunk(b"tRNS", b"\0\1")
    rows = chunk(b"IDAT", zlib.compress(bytes([0, 1 << (8 - bits)])))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + head + rows + chunk(b"IEND", b""))
    assert_reads(path, np.array([[[255 // (2**bits - 1), 0], [0, 255]]], "u1"))


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_named_axes(flavour, path):
    stack = drawn(np.random.default_rng(0), (3, 2, 5, 6), "u2")
    for axes, stored, expected in [
        ("ZCYX", stack, np.moveaxis(stack, 1, -1)),
        ("CYX", stack[0], np.moveaxis(stack[0], 0, -1)),
        ("TYX", stack[:, 0], stack[:, 0, ..., None]),
    ]:
        tifffile.imwrite(path, stored, metadata={"axes": axes}, **{flavour: True})
        assert not assert_reads(path, expected).has_alpha
    tifffile.imwrite(path, stack, metadata={"axes": "TZYX"}, **{flavour: True})
    with pytest.raises(ValueError, match="has the axes TZYX"):
        images.read(path)


def test_planes_behind_one_page_and_a_description_that_was_copied(path):
    stack = drawn(np.random.default_rng(0), (5, 30, 40), "u2")
    for imagej in (False, True):
        tifffile.imwrite(path, stack, imagej=imagej, truncate=True, metadata={"axes": "ZYX"})
        assert_reads(path, stack[..., None])
        path.write_bytes(path.read_bytes()[:4000])
        with pytest.raises(ValueError, match="is damaged"):
            images.read(path)
    tifffile.imwrite(path, stack[0], description="ImageJ=1.5\nimages=5\nslices=5", metadata=None)
    assert_reads(path, stack[0, ..., None])


def test_overviews_are_passed_over_and_a_mask_marks_missing_pixels(path):
    with tifffile.TiffWriter(path) as tiff:
        tiff.write(GREY[::3, ::3], subfiletype=1, metadata=None)
        tiff.write(GREY, metadata=None)
        tiff.write(GREY > 99, subfiletype=4, photometric="mask", metadata=None)
    assert np.array_equal(assert_reads(path, GREY[..., None]).missing[..., 0], GREY <= 99)


@pytest.mark.parametrize(
    ("dtype", "mark", "text"),
    [("i2", -9999, "-9999"), ("f4", np.nan, "nan"), ("f4", np.finfo("f4").min, "-3.40282e+38")],
)
def test_no_data(dtype, mark, text, path):
    tifffile.imwrite(path, np.array([[1, mark]], dtype), extratags=[(42113, "s", 0, text)])
    assert images.read(path).missing.ravel().tolist() == [False, True]


def test_an_intact_tiff_is_refused_with_its_cause(path):
    def unlike():
        tifffile.imwrite(path, GREY, metadata=None)
        tifffile.imwrite(path, GREY[:5], metadata=None, append=True)

    def compressed_strangely():
        tifffile.imwrite(path, GREY)
        with tifffile.TiffFile(path, mode="r+") as tiff:
            tiff.pages[0].tags["Compression"].overwrite(32909)

    for write, cause in [
        (lambda: tifffile.imwrite(path, GREY.astype("c8")), "complex numbers"),
        (lambda: tifffile.imwrite(path, BYTES[..., :3], photometric="cielab"), "Lab colour"),
        (lambda: tifffile.imwrite(path, BYTES.astype("u2"), photometric="separated"), "CMYK"),
        (lambda: tifffile.imwrite(path, shape=(6000, 6000), dtype="u1"), "6000 x 6000 pixels"),
        (unlike, "unlike"),
        (compressed_strangely, "compression PIXARLOG"),
    ]:
        write()
        with pytest.raises(ValueError, match=cause) as refusal:
            images.read(path)
        assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("shape", "read"),
    [
        ((9,), (9, 1)),
        ((2, 9), (9, 2)),
        ((9, 2), (9, 2)),
        ((8, 9), (8, 9, 1)),
        ((3, 8, 9), (8, 9, 3)),
        ((8, 9, 4), (8, 9, 4)),
        ((7, 8, 9), (7, 8, 9, 1)),
        ((6, 7, 8, 9), (7, 8, 9, 6)),
    ],
)
def test_the_axes_of_an_array(shape, read, tmp_path):
    array = np.arange(np.prod(shape)).reshape(shape)
    np.save(tmp_path / "x.npy", np.asfortranarray(array, ">i4"))
    expected = np.moveaxis(array, 0, -1) if shape[0] != read[0] else array.reshape(read)
    assert not assert_reads(tmp_path / "x.npy", expected.astype("i4")).has_alpha


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}]), "pickled"),
        (np.array(["a"]), "real numbers"),
        (np.zeros((2,) * 5), "has the shape"),
        (np.zeros((0, 5)), "has the shape"),
    ],
)
def test_an_array_is_refused_with_its_cause(array, cause, tmp_path):
    np.save(tmp_path / "x.npy", array)
    with pytest.raises(ValueError, match=cause):
        images.read(tmp_path / "x.npy")


@pytest.mark.parametrize("shape", [(8, 9, 1), (8, 9, 2), (2, 8, 9), (7, 8, 9), (6, 7, 8, 2)])
def test_a_bare_array_in_a_tiff(shape, path):
    tifffile.imwrite(path, array := drawn(np.random.default_rng(0), shape, "f4"))
    assert_reads(path, array if shape[-1] < 3 else array[..., None])
