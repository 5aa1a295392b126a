"""Read one file of a signal, an image or a volume, upright and in its own type and units."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageOps
from PIL.ImageFile import ImageFile

from torchbridge import _limits
from torchbridge.readers import numpy_files, picture, tiff_files, tiff_images
from torchbridge.readers.picture import Depth, Metadata, Picture

__all__ = ["CHANNELS", "FORMATS", "Depth", "Picture", "read"]

CHANNELS = {1: "grey", 2: "grey with alpha", 3: "RGB", 4: "RGBA"}
FORMATS = {
    ".png": "PNG",
    ".bmp": "BMP",
    ".gif": "GIF",
    ".webp": "WEBP",
    **dict.fromkeys((".jpg", ".jpeg", ".jpe", ".jfif"), "JPEG"),
    **dict.fromkeys((".tif", ".tiff"), "TIFF"),
    **dict.fromkeys((".pbm", ".pgm", ".ppm", ".pnm"), "PPM"),
    ".npy": "NPY",
}
_PILLOW_FORMATS = [kind for kind in dict.fromkeys(FORMATS.values()) if kind != "NPY"]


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
    except Image.DecompressionBombError:
        raise ValueError(
            f"{path} has too many pixels, and the limit is {_limits.MOST_PIXELS:,}."
            " Cut it into tiles."
        ) from None
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    except Image.UnidentifiedImageError:
        raise ValueError(
            f"{path} is damaged, or of a kind that cannot be read."
            " Replace it, or save it again as PNG or TIFF."
        ) from None
    except Exception as error:  # decoders report damage through many unrelated types
        if isinstance(error, ValueError) and str(error).startswith(str(path)):
            raise
        raise ValueError(
            f"{path} is damaged or truncated ({error}). Replace or remove it."
        ) from None


@contextmanager
def _open(path: Path) -> Iterator[ImageFile]:
    """Open an image in the format that its contents show, whatever the extension says."""
    # Given a name in place of a stream, Pillow maps the file into memory, which scrambles a rotated
    # grey TIFF.
    with path.open("rb") as stream, Image.open(stream, formats=_PILLOW_FORMATS) as image:
        yield image


def _check(path: Path, image: ImageFile) -> None:
    picture.check_size(path, image.width, image.height)
    # The further frames of a camera's JPEG, and of any TIFF that comes here, are previews.
    if image.format not in ("MPO", "TIFF") and (frames := getattr(image, "n_frames", 1)) > 1:
        raise ValueError(f"{path} holds {frames} frames. Save each as a file of its own.")
    if image.format == "PPM" and image.mode == "RGB":
        arguments = image.tile[0].args
        if isinstance(arguments, tuple) and arguments[-1] > 255:
            raise ValueError(
                f"{path} has 16-bit colour in a layout that would be cut to 8 bits."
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


def _needs_libpng(image: ImageFile) -> bool:
    """Say whether Pillow would cut a PNG's colours to 8 bits, or miss its transparent grey."""
    if image.format != "PNG":
        return False
    stored = str(image.tile[0].args)
    keyed = "transparency" in image.info and stored in ("L;2", "L;4", "I;16B")
    return keyed or stored in ("LA;16B", "RGB;16B", "RGBA;16B")


def _decode(image: ImageFile) -> np.ndarray:
    ImageOps.exif_transpose(image, in_place=True)
    if image.mode == "F":
        return np.asarray(image, np.float32)[..., None]
    if image.mode.startswith("I"):
        return np.asarray(image, np.uint16)[..., None]
    return _eight_bits(image)


def _read_photograph(path: Path, verify: bool = False) -> Picture:
    with _open(path) as image:
        _check(path, image)
        mode = image.mode
        profile = None if mode == "CMYK" else image.info.get("icc_profile")
        dpi = tuple(map(float, image.info.get("dpi", (0, 0))))
        # Reading a PNG's EXIF data loads it, after which its layout is no longer known.
        by_libpng = _needs_libpng(image)
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        if orientation in (5, 6, 7, 8):
            dpi = dpi[::-1]
        if by_libpng:
            stored = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            samples = picture.turned(stored, orientation)
        else:
            samples = _decode(image)
    if verify:
        with _open(path) as image:
            image.verify()
    metadata = Metadata(profile, (dpi[0], dpi[1]) if min(dpi) > 0 else None)
    has_alpha = samples.shape[-1] % 2 == 0
    white = picture.white_of(samples.dtype)
    return Picture(samples, white, mode, has_alpha, picture.missing_in(samples), None, metadata)


def _read_tiff(path: Path) -> Picture:
    with tiff_files.opened(path) as tiff:
        if not tiff_images.needs_pillow(tiff):
            return tiff_images.read(tiff, path)
        metadata = tiff_images.metadata(tiff)
        colours = tiff.pages.first.photometric.name
    try:
        return _read_photograph(path)._replace(metadata=metadata)
    except (Image.UnidentifiedImageError, ValueError) as error:
        if isinstance(error, ValueError) and "raw mode" not in str(error):
            raise
        raise ValueError(
            f"{path} is in {colours} colour, in a layout that cannot be read. Save it as RGB."
        ) from None


def _read_npy(path: Path) -> Picture:
    array = numpy_files.read_arrays(path)["x"]
    if array.dtype.kind not in "biuf" or array.itemsize > 8:
        raise ValueError(f"{path} holds {array.dtype}. Save real numbers of up to 64 bits.")
    if not 1 <= array.ndim <= 4 or array.size == 0:
        raise ValueError(
            f"{path} has the shape {array.shape}, which is not that of a signal, an image or a"
            " volume. Save each as a file of its own."
        )
    if array.dtype.kind == "b":
        array = array * np.uint8(255)
    axis = picture.band_axis(array.shape)
    samples = array[..., None] if axis is None else np.moveaxis(array, axis, -1)
    samples = np.ascontiguousarray(samples, samples.dtype.newbyteorder("="))
    white = picture.white_of(samples.dtype)
    missing = picture.missing_in(samples)
    mode = "RGB" if samples.shape[-1] == 3 else "L"
    return Picture(samples, white, mode, missing=missing, metadata=Metadata(band_axis=axis))


def read(path: Path, verify: bool = False) -> Picture:
    """Read one file whole. `verify` also tests a PNG's checksums, which decoding does not."""
    with _named(path):
        with path.open("rb") as stream:
            signature = stream.read(4)
        if signature in tiff_files.SIGNATURES:
            return _read_tiff(path)
        if signature == b"\x93NUM" and path.suffix.lower() == ".npy":
            return _read_npy(path)
        return _read_photograph(path, verify)
