"""Read and write PNG and TIFF files with sixteen bits in each of several channels.

Pillow has no mode for these. It decodes them, but keeps only each sample's high byte, and it cannot
write them.
"""

import struct
import sys
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageOps
from PIL import TiffImagePlugin as tiff
from PIL.ImageFile import ImageFile

_OTHER_ORDER = {"B": "L", "L": "B", "N": "B" if sys.byteorder == "little" else "L"}


def _unpacking(image: ImageFile) -> str:
    """Return Pillow's raw mode, which says how the file's samples are stored.

    It is known only until the image is loaded.
    """
    arguments = image.tile[0].args
    return str(arguments[0] if isinstance(arguments, tuple) else arguments)


def unpack_as(image: ImageFile, unpacking: str) -> None:
    image.tile = [
        tile._replace(
            args=(unpacking, *tile.args[1:]) if isinstance(tile.args, tuple) else unpacking
        )
        for tile in image.tile
    ]


def holds(image: ImageFile) -> bool:
    """Return whether loading this opened file would cut its samples to 8 bits."""
    if image.mode not in ("RGB", "RGBA", "CMYK"):
        return False
    if isinstance(image, tiff.TiffImageFile):
        return max(image.tag_v2.get(tiff.BITSPERSAMPLE, (1,))) > 8
    if image.format == "PPM":
        arguments = image.tile[0].args
        return isinstance(arguments, tuple) and arguments[-1] > 255
    return image.format == "PNG" and ";16" in _unpacking(image)


def readable(image: ImageFile) -> bool:
    if (
        isinstance(image, tiff.TiffImageFile)
        and image.tag_v2.get(tiff.PLANAR_CONFIGURATION, 1) != 1
    ):
        return False
    return _unpacking(image)[:-1] in ("RGB;16", "RGBA;16", "RGBX;16", "LA;16")


def _bytes(path: Path, unpacking: str) -> np.ndarray:
    with path.open("rb") as stream, Image.open(stream) as image:
        unpack_as(image, unpacking)
        return np.asarray(ImageOps.exif_transpose(image)).astype(np.uint16)


def read(path: Path, image: ImageFile) -> np.ndarray:
    """Return upright samples `(H, W, C)`.

    Decoding once more, as if in the other byte order, gives the low bytes.
    """
    unpacking = _unpacking(image)
    if unpacking == "LA;16B":
        both = _bytes(path, "RGBA")
        return both[..., ::2] << 8 | both[..., 1::2]
    high = _bytes(path, unpacking)
    low = _bytes(path, unpacking[:-1] + _OTHER_ORDER[unpacking[-1]])
    return high << 8 | low


def write_png(stream: BinaryIO, samples: np.ndarray, profile: bytes | None) -> None:
    height, width, channels = samples.shape
    rows = np.ascontiguousarray(samples, ">u2").reshape(height, -1).view(np.uint8)
    colour_type = {2: 4, 3: 2, 4: 6}[channels]
    chunks = [(b"IHDR", struct.pack(">IIBBBBB", width, height, 16, colour_type, 0, 0, 0))]
    if profile:
        chunks.append((b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile)))
    # Each row starts with the number of its filter, and 0 is none.
    chunks += [(b"IDAT", zlib.compress(np.pad(rows, [(0, 0), (1, 0)]).tobytes())), (b"IEND", b"")]
    stream.write(b"\x89PNG\r\n\x1a\n")
    for kind, body in chunks:
        stream.write(
            struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        )


def write_tiff(stream: BinaryIO, samples: np.ndarray, profile: bytes | None) -> None:
    """Write RGB or RGBA samples in one uncompressed strip."""
    height, width, channels = samples.shape
    tags = tiff.ImageFileDirectory_v2()
    tags[tiff.IMAGEWIDTH] = width
    tags[tiff.IMAGELENGTH] = height
    tags[tiff.ROWSPERSTRIP] = height
    tags[tiff.SAMPLESPERPIXEL] = channels
    tags[tiff.BITSPERSAMPLE] = (16,) * channels
    tags[tiff.COMPRESSION] = 1  # none
    tags[tiff.PHOTOMETRIC_INTERPRETATION] = 2  # RGB
    # Pillow counts this offset from the end of the tags.
    tags[tiff.STRIPOFFSETS] = 0
    tags[tiff.STRIPBYTECOUNTS] = 2 * samples.size
    if channels == 4:
        tags[tiff.EXTRASAMPLES] = 2
    if profile:
        tags[tiff.ICCPROFILE] = profile
    tags.save(stream)
    stream.write(samples.astype("<u2").tobytes())
