"""Read one image file into upright pixels, with black at -1 and white at 1.

One channel is grey, two are grey and alpha, three are RGB and four are RGBA.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from PIL import Image, ImageOps
from PIL import TiffImagePlugin as tiff
from PIL.ImageFile import ImageFile

from torchbridge import _limits
from torchbridge.readers import deep_colour

Depth = Literal["8", "16", "float"]
CHANNELS = {1: "grey", 2: "grey with alpha", 3: "RGB", 4: "RGBA"}
FORMATS = {
    ".png": "PNG",
    ".bmp": "BMP",
    ".gif": "GIF",
    ".webp": "WEBP",
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), "PPM"),
}


class Picture(NamedTuple):
    """A picture holds `samples` `(H, W, C)` as they are stored.

    `white` is their full scale, and `profile` is their ICC profile.
    """

    samples: np.ndarray
    white: int
    mode: str
    profile: bytes | None

    @property
    def depth(self) -> Depth:
        if self.samples.dtype.kind == "f":
            return "float"
        return "8" if self.white == 255 else "16"

    @property
    def coloured(self) -> bool:
        return self.samples.shape[2] > 2

    @property
    def has_alpha(self) -> bool:
        return self.samples.shape[2] % 2 == 0

    @property
    def transparent(self) -> bool:
        return self.has_alpha and bool((self.samples[..., -1] != self.white).any())

    def loss_in(self, channels: int) -> str | None:
        """Name what `pixels` would lose with so many channels, if anything."""
        if (
            self.coloured
            and channels < 3
            and (self.samples[..., 1:3] != self.samples[..., :1]).any()
        ):
            return "colour"
        return "transparency" if channels % 2 and self.transparent else None

    def window(self, top: int, left: int, height: int, width: int) -> "Picture":
        return self._replace(samples=self.samples[top : top + height, left : left + width])

    def pixels(self, channels: int) -> np.ndarray:
        """Return `(channels, H, W)` in float32.

        Grey is repeated for colour, and a missing alpha is opaque.
        """
        planes = self.samples.transpose(2, 0, 1)
        pixels = np.full((channels, *planes.shape[1:]), self.white, np.float32)
        tones = 3 if channels > 2 else 1
        pixels[:tones] = planes[: tones if self.coloured else 1]
        if channels > tones and self.has_alpha:
            pixels[-1] = planes[-1]
        pixels /= self.white / 2
        pixels -= 1
        return pixels


class _Refusal(ValueError):
    """An intact file cannot be read. The message continues a sentence that starts with its name."""


def _too_large(size: str) -> _Refusal:
    return _Refusal(
        f"has {size} pixels, and the limit is {_limits.MOST_PIXELS:,}. Cut it into tiles."
    )


@contextmanager
def _named(path: Path) -> Iterator[None]:
    """Turn any failure to read an image into an error that names the file and a remedy."""
    try:
        with warnings.catch_warnings():
            # Pillow warns of odd metadata, and of sizes that are refused here anyway.
            warnings.filterwarnings("ignore", module=r"PIL\.")
            yield
    except MemoryError:
        raise
    except (_Refusal, Image.DecompressionBombError) as error:
        reason = error if isinstance(error, _Refusal) else _too_large("too many")
        raise ValueError(f"{path} {reason}") from None
    except (FileNotFoundError, PermissionError) as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    except Image.UnidentifiedImageError:
        raise ValueError(
            f"{path} is damaged, or of a kind that cannot be read,"
            " such as a TIFF of 64-bit or coloured floats."
            " Replace it, or save it again as PNG."
        ) from None
    except Exception as error:  # decoders report damage through many unrelated types
        raise ValueError(
            f"{path} is damaged or truncated ({error}). Replace or remove it."
        ) from None


@contextmanager
def _open(path: Path) -> Iterator[ImageFile]:
    """Open an image in the format that its contents show, whatever the extension says."""
    # Given a name in place of a stream, Pillow maps the file into memory, which scrambles a rotated
    # grey TIFF.
    with (
        path.open("rb") as stream,
        Image.open(stream, formats=list(dict.fromkeys(FORMATS.values()))) as image,
    ):
        if image.mode == "F" and image.tile[0].codec_name == "libtiff":
            # libtiff gives the machine's byte order, and Pillow would swap big-endian floats once
            # more.
            deep_colour.unpack_as(image, "F;32NF")
        yield image


def _check(image: ImageFile) -> None:
    if image.width * image.height > _limits.MOST_PIXELS:
        raise _too_large(f"{image.width} x {image.height}")
    # A camera's JPEG may carry previews after the photograph.
    if image.format != "MPO" and (frames := getattr(image, "n_frames", 1)) > 1:
        raise _Refusal(f"holds {frames} frames or pages. Save each as a file of its own.")
    signed = isinstance(image, tiff.TiffImageFile) and 2 in image.tag_v2.get(tiff.SAMPLEFORMAT, ())
    if signed or (image.mode == "I" and image.format != "PPM"):
        raise _Refusal(
            "has signed or 32-bit integers, whose white is unknown."
            " Save it as unsigned 16-bit or float."
        )
    if image.mode == "LAB":
        raise _Refusal("is in Lab colour. Save it as RGB.")
    if deep_colour.holds(image) and not deep_colour.readable(image):
        raise _Refusal(
            "has 16-bit colour in a layout that would be cut to 8 bits."
            " Save it as a 16-bit RGB PNG."
        )


def _from_cmyk(image: Image.Image) -> Image.Image:
    if not (profile := image.info.get("icc_profile")):
        return image.convert("RGB")
    from PIL import ImageCms

    converted = ImageCms.profileToProfile(
        image, io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
    )
    assert converted is not None
    return converted


def _eight_bits(image: Image.Image) -> np.ndarray:
    if image.mode == "CMYK":
        return np.asarray(_from_cmyk(image))
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        mode += "A"
    samples = np.atleast_3d(np.asarray(image.convert(mode)))
    if image.mode in ("P", "PA") and (samples[..., 1:3] == samples[..., :1]).all():
        return samples[..., ::3]
    return samples


def _decode(path: Path, image: ImageFile) -> tuple[np.ndarray, int]:
    """Return the samples, and the value that stands for white."""
    tags: dict[int, object] = dict(image.tag_v2) if isinstance(image, tiff.TiffImageFile) else {}
    if deep_colour.holds(image):
        samples = deep_colour.read(path, image)
        white = 65535
    else:
        ImageOps.exif_transpose(image, in_place=True)
        if image.mode != "F" and not image.mode.startswith("I"):
            return _eight_bits(image), 255
        if image.mode == "F":
            white = 1
            samples = np.asarray(image, np.float32)[..., None]
        else:
            white = 4095 if tags.get(tiff.BITSPERSAMPLE) == (12,) else 65535
            samples = np.asarray(image, np.uint16)[..., None]
    if white == 1 and not np.isfinite(samples).all():
        raise _Refusal("holds NaN or infinity. Fill those pixels first.")
    # Pillow applies "zero is white" and a transparent colour only to 8 bits.
    if tags.get(tiff.PHOTOMETRIC_INTERPRETATION) == 0:
        samples = white - samples
    if (key := image.info.get("transparency")) is not None:
        samples = np.dstack([samples, (samples != key).any(2) * np.uint16(white)])
    return samples, white


def read(path: Path, verify: bool = False) -> Picture:
    """Read one image. `verify` also tests a PNG's checksums, which decoding does not."""
    with _named(path):
        with _open(path) as image:
            _check(image)
            mode = image.mode
            profile = None if image.mode == "CMYK" else image.info.get("icc_profile")
            picture = Picture(*_decode(path, image), mode, profile)
        if verify:
            with _open(path) as image:
                image.verify()
    return picture
