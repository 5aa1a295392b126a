"""Image files against the arrays that they were made from."""

import struct
import unicodedata
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from PIL.TiffImagePlugin import ImageFileDirectory_v2

import torchbridge as tb

RANDOM = np.random.default_rng(0)
BYTES, WORDS = (
    RANDOM.integers(256, size=(6, 9, 4), dtype="u1"),
    RANDOM.integers(65536, size=(6, 9, 4), dtype="u2"),
)


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a").mkdir()
    Path("b").mkdir()


def save(path, samples=BYTES[..., 0], **settings):
    Image.fromarray(samples).save(path, **settings)


def assert_reads(samples, white=255, index=0):
    item = tb.ImagePairs("a", "a")[index]["source"]
    assert item.dtype == torch.float32
    np.testing.assert_allclose(
        item, np.atleast_3d(samples).transpose(2, 0, 1) / white * 2 - 1, atol=1e-6
    )


def png(path, size, depth, kind, rows, *extra):
    chunks = [(b"IHDR", struct.pack(">IIBBBBB", *size, depth, kind, 0, 0, 0)), *extra]
    chunks += [(b"IDAT", zlib.compress(rows)), (b"IEND", b"")]
    packed = (
        struct.pack(">I", len(b)) + k + b + struct.pack(">I", zlib.crc32(k + b)) for k, b in chunks
    )
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(packed))


@pytest.mark.parametrize("suffix", ["png", "TIF"])
@pytest.mark.parametrize(
    ("samples", "white"),
    [
        *((BYTES[..., :channels].squeeze(), 255) for channels in (1, 2, 3, 4)),
        (BYTES[..., 0] > 127, 1),
        (WORDS[..., 0], 65535),
        (WORDS[..., 0].astype(">u2"), 65535),
    ],
)
def test_modes(samples, white, suffix):
    save(f"a/x.{suffix}", samples)
    assert_reads(samples, white)


@pytest.mark.parametrize(("channels", "kind"), [(2, 4), (3, 2), (4, 6)])
def test_sixteen_bit_colour_keeps_its_low_bytes_and_is_turned_upright(channels, kind):
    samples, exif = WORDS[..., :channels], Image.Exif()
    exif[274] = 6
    rows = samples.astype(">u2", order="C").reshape(6, -1).view("u1")
    # PNG's "up" filter stores each row less the one above.
    filtered = np.pad(
        np.diff(rows, axis=0, prepend=np.uint8(0)), [(0, 0), (1, 0)], constant_values=2
    )
    png("a/x.png", (9, 6), 16, kind, filtered.tobytes(), (b"eXIf", exif.tobytes()[6:]))
    assert_reads(np.rot90(samples, -1), 65535)


@pytest.mark.parametrize("grey", [False, True])
@pytest.mark.parametrize("transparent", [False, True])
def test_palettes(grey, transparent):
    palette = RANDOM.integers(256, size=(256, 1 if grey else 3), dtype="u1")
    image, indices = Image.fromarray(BYTES[..., 0]), BYTES[..., 0]
    image.putpalette(np.broadcast_to(palette, (256, 3)).tobytes())
    image.save("a/x.png", **({"transparency": int(indices[0, 0])} if transparent else {}))
    assert_reads(np.dstack([palette[indices], *[255 * (indices != indices[0, 0])] * transparent]))


@pytest.mark.parametrize(("samples", "white"), [(BYTES[..., 0], 255), (WORDS[..., 0], 65535)])
def test_a_transparent_grey(samples, white):
    save("a/x.png", samples, transparency=int(samples[0, 0]))
    assert_reads(np.dstack([samples, white * (samples != samples[0, 0])]), white)


def test_cmyk_and_floats_are_noted():
    Image.frombytes("CMYK", (3, 1), bytes([255, 0, 0, 0, 0, 0, 0, 255, 0, 0, 0, 0])).save("a/x.tif")
    assert_reads(np.array([[[0, 255, 255], [0, 0, 0], [255, 255, 255]]]))
    assert "CMYK" in tb.ImagePairs("a", "a").notes[0]
    save("a/x.tif", floats := np.array([[-0.25, 0.3, 1.5]], "f4"))
    assert_reads(floats, 1)
    assert "unclipped" in tb.ImagePairs("a", "a").notes[0]


def test_compressed_big_endian_floats():
    floats = RANDOM.random((6, 9), "f4")
    strip, tags = zlib.compress(floats.astype(">f4").tobytes()), ImageFileDirectory_v2(prefix=b"MM")
    tags.update({256: 9, 257: 6, 258: 32, 259: 8, 262: 1, 273: 0, 278: 6, 279: len(strip), 339: 3})
    with open("a/x.tif", "wb") as stream:
        tags.save(stream)
        stream.write(strip)
    assert_reads(floats, 1)


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
def test_exif_rotation(suffix, orientation, turns):
    exif = Image.Exif()
    exif[274] = orientation
    save(f"a/x.{suffix}", exif=exif)
    save(f"plain.{suffix}")
    with Image.open(f"plain.{suffix}") as plain:
        assert_reads(np.rot90(np.asarray(plain), turns))


def test_a_mixed_folder_has_the_fewest_channels_that_lose_nothing():
    save("a/0.png", WORDS[..., 0])
    save("a/1.png", np.dstack([BYTES[..., :3], np.full((6, 9), 255, "u1")]))
    assert_reads(WORDS[..., [0, 0, 0]], 65535)
    assert_reads(BYTES[..., :3], index=1)
    save("a/2.png", BYTES[..., :2])
    assert_reads(np.dstack([WORDS[..., [0, 0, 0]], np.full((6, 9), 65535)]), 65535)
    assert_reads(BYTES[..., [0, 0, 0, 1]], index=2)


def test_names_pair_and_the_rest_is_counted():
    for level, (source, target) in enumerate(
        [("x.1.PNG", "x.1.bmp"), ("x.tiff", "x.png"), ("é.png", "é.pgm")]
    ):
        save(f"a/{unicodedata.normalize('NFD', source)}", np.full((2, 3 + level), level, "u1"))
        save(f"b/{target}", np.full((2, 3 + level), level, "u1"))
    for name in (".DS_Store", "._x.png", "Thumbs.db"):
        Path("a", name).write_text("no image")
    Path("b/old.png").mkdir()
    pairs = tb.ImagePairs("a", "b")
    assert (
        pairs.names == ["x", "x.1", "é"]
        and [torch.equal(*item.values()) for item in pairs] == [True] * 3
    )
    assert pairs.notes == [
        "Passed over in a: 2 hidden files (.DS_Store, ._x.png), 1 stray file (Thumbs.db).",
        "Passed over in b: 1 folder (old.png).",
    ]


def test_crops_are_aligned_seeded_and_reach_every_place():
    save("a/x.png", np.arange(12, dtype="u1").reshape(3, 4))
    save(
        "b/x.png", np.arange(12, dtype="u1").reshape(3, 4, 1).repeat(3, 0).repeat(3, 1).repeat(3, 2)
    )
    pairs = tb.ImagePairs("a", "b", crop=6)
    torch.manual_seed(0)
    items = [pairs[0] for _ in range(40)]
    assert items[0]["source"].shape == (1, 2, 2) and items[0]["target"].shape == (3, 6, 6)
    assert all(
        (item["target"] == item["source"].repeat_interleave(3, 1).repeat_interleave(3, 2)).all()
        for item in items
    )
    assert len({float(item["source"][0, 0, 0]) for item in items}) == 6
    torch.manual_seed(0)
    assert all(torch.equal(pairs[0]["target"], item["target"]) for item in items)
    for crop, message in [(4, "multiple"), (12, "x.png is 12 x 9, too small"), (0, "whole number")]:
        with pytest.raises(ValueError, match=message):
            tb.ImagePairs("a", "b", crop)


def test_a_changed_file_is_read_again():
    save("a/x.png")
    pairs = tb.ImagePairs("a", "a")
    assert pairs[0]["target"].max() > -1
    save("a/x.png", np.zeros((6, 9), "u1"))
    assert pairs[0]["target"].max() == -1
    save("a/x.png", np.zeros((6, 6), "u1"))
    with pytest.raises(ValueError, match="x.png has changed"):
        pairs[0]


def cut(kind):
    save("a/y.png", RANDOM.integers(256, size=(64, 64), dtype="u1"), format=kind)
    Path("a/y.png").write_bytes(Path("a/y.png").read_bytes()[:-500])


def spoil_checksum():
    contents = bytearray(Path("a/y.png").read_bytes())
    contents[-14] ^= 1
    Path("a/y.png").write_bytes(contents)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda: save("a/z.png"), "z.png has no partner in b"),
        (lambda: save("b/z.png"), "z.png has no partner in a"),
        (lambda: save("a/y.JPG"), "y.JPG and a.y.png have the same name"),
        (lambda: save("a/y.png", BYTES[:5, :, 0]), "y.png is 9 x 5, but b.y.png is 9 x 6"),
        (
            lambda: save("b/w.png", np.zeros((12, 18), "u1")),
            "w.png is 9 x 6, but b.w.png is 18 x 12",
        ),
        (lambda: Path("a/y.png").write_bytes(b""), "y.png is damaged"),
        *(
            (lambda kind=kind: cut(kind), "y.png is damaged")
            for kind in ("PNG", "JPEG", "TIFF", "BMP", "WEBP")
        ),
        (spoil_checksum, "y.png is damaged"),
        (
            lambda: png("a/y.png", (10_000, 10_000), 8, 0, b""),
            "y.png has 10000 x 10000 pixels.*33,554,432",
        ),
        (lambda: png("a/y.png", (10**5, 10**5), 8, 0, b""), "y.png has too many pixels"),
        (lambda: Path("a/y.png").write_bytes(b"P6 1 1 65535 abcdef"), "y.png has 16-bit colour"),
        (
            lambda: save(
                "a/y.png", format="PNG", save_all=True, append_images=[Image.new("L", (9, 6))]
            ),
            "2 frames",
        ),
    ],
)
def test_a_bad_file_is_named_at_once(spoil, message):
    for name in ("a/w", "a/x", "a/y", "b/w", "b/x", "b/y"):
        save(f"{name}.png")
    spoil()
    with pytest.raises(ValueError, match=message):
        tb.ImagePairs("a", "b")


def test_a_bad_folder_is_named():
    Path("a/notes.txt").touch()
    for folder, message in [
        ("a", "a holds no .* only 1 stray file"),
        ("c", "no folder c"),
        ("a/notes.txt", "is a file"),
    ]:
        with pytest.raises((ValueError, OSError), match=message):
            tb.ImagePairs(folder, "b")
