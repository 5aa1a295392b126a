"""Interpret a TIFF's levels as an image or a volume: its axes, colours and missing values."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchbridge.readers import picture, tiff_files, tiff_tags
from torchbridge.readers.picture import Metadata, Picture

_TONES = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
}
_PRINTED = (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR)
_PIXEL_SIZE = ("unit", "yunit", "zunit", "spacing", "finterval", "tunit")
_KEPT_FIELDS = (*_PIXEL_SIZE, *tiff_tags.IMAGEJ_ORIGIN)


def needs_pillow(tiff: Any) -> bool:
    """Say whether this is one page of 8 bits at most, in colours or a codec that tifffile lacks."""
    first, *others = tiff_files.full_pages(tiff)
    page = first.keyframe
    if others or page.index != 0 or page.extrasamples or np.max(page.bitspersample) > 8:
        return False
    rare = (COMPRESSION.OJPEG, COMPRESSION.THUNDERSCAN)
    fax = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
    return page.photometric in _PRINTED or page.compression in (*rare, *fax)


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


def metadata(tiff: Any, stacking: str = "Z") -> Metadata:
    page = tiff_files.full_pages(tiff)[0].keyframe
    flavour, described = tiff_tags.description(tiff)
    fields = {
        key: value
        for key, value in described.items()
        if key in _KEPT_FIELDS or key.startswith(("PhysicalSize", "TimeIncrement"))
    }
    resolution = None
    if "XResolution" in page.tags and "YResolution" in page.tags and min(page.resolution) > 0:
        resolution = page.resolution[::-1] if _orientation(page) > 4 else page.resolution
    # A place on the map is that of the stored rows and columns.
    geography = tiff_tags.copied(page, tiff_tags.GEOGRAPHY) if _orientation(page) < 2 else []
    profile = page.tags.valueof("InterColorProfile")
    if page.photometric == PHOTOMETRIC.SEPARATED:
        profile = None
    unit = int(page.resolutionunit)
    items = str(page.tags.valueof("GDAL_METADATA", ""))
    calibrated = 'role="scale"' in items or 'role="offset"' in items
    return Metadata(
        profile, resolution, unit, geography, flavour, fields, stacking, None, calibrated
    )


def _bands_last(levels: np.ndarray, axes: str, path: Path) -> tuple[np.ndarray, str]:
    """Return `(*sides, C)`, and the letter of a volume's first side."""
    kept = [(axis, n) for axis, n in zip(axes, levels.shape) if n > 1 or axis in "YX"]
    axes = "".join(axis for axis, _ in kept)
    levels = levels.reshape([n for _, n in kept])
    bands = [index for index, axis in enumerate(axes) if axis in "CS"]
    # Given a bare array, tifffile makes pages of its last two axes, whatever they mean.
    if axes == "QQYX" or (axes == "QYX" and levels.shape[-1] <= picture.FEW_BANDS):
        bands = [(picture.band_axis(levels.shape) or 0) % len(axes)]
    sides = [index for index in range(len(axes)) if index not in bands]
    if len(sides) not in (2, 3):
        raise ValueError(
            f"{path} has the axes {axes}, of which {len(sides)} are not bands, and an image has 2"
            " and a volume 3. Save each as a file of its own."
        )
    samples = levels.transpose(*sides, *bands)
    stacking = "T" if axes[sides[0]] == "T" else "Z"
    return samples.reshape(*samples.shape[: len(sides)], -1), stacking


def _from_palette(samples: np.ndarray, colormap: np.ndarray) -> np.ndarray:
    """Look up the first band. A palette should have 16 bits, but some programs write 8."""
    palette = (colormap >> 8 if colormap.max() > 255 else colormap).T.astype(np.uint8)
    colours = palette[samples[..., 0].astype(np.intp)]
    if (colours[..., 1:] == colours[..., :1]).all():
        colours = colours[..., :1]
    return np.concatenate([colours, samples[..., 1:].astype(np.uint8)], -1)


def _straighten(tones: np.ndarray, alpha: np.ndarray, white: int) -> None:
    """Divide premultiplied tones by their alpha, in place."""
    if tones.dtype.kind == "f":
        np.divide(tones, alpha, out=tones, where=alpha > 0)
    else:
        straight = tones.astype(np.uint32) * white // np.maximum(alpha, 1)
        tones[:] = np.minimum(straight, white) * (alpha > 0)


def _masked(tiff: Any, sides: Sequence[int]) -> np.ndarray | None:
    """Return where a page of the kind that GDAL adds marks the pixels as having no data."""
    for page in tiff.pages:
        if page.keyframe.is_mask and page.shape == sides:
            return page.asarray()[..., None] == 0
    return None


def _tones(page: Any, path: Path) -> int:
    """Count the bands that hold grey, colour or an index, before any extra ones."""
    jpeg = page.compression == COMPRESSION.JPEG and page.planarconfig == 1
    if jpeg and page.photometric == PHOTOMETRIC.YCBCR and not page.extrasamples:
        return 3  # The JPEG decoder gives RGB.
    if page.photometric not in _TONES:
        name = getattr(page.photometric, "name", page.photometric)
        name = {"SEPARATED": "CMYK", "CIELAB": "Lab"}.get(name, name)
        raise ValueError(
            f"{path} is in {name} colour, in a layout that cannot be read. Save it as RGB."
        )
    return _TONES[page.photometric]


def read(tiff: Any, path: Path) -> Picture:
    """Read an open TIFF."""
    page = tiff_files.full_pages(tiff)[0].keyframe
    tones = _tones(page, path)

    def check_size(shape: Sequence[int]) -> None:
        picture.check_size(path, page.imagewidth, page.imagelength, math.prod(shape))

    levels, axes = tiff_files.whole(tiff, path, check_size)
    samples, stacking = _bands_last(levels, axes, path)
    if samples.dtype.kind == "b":
        samples = samples.astype(np.uint8)
    marks = tiff_files.nodata_marks(page)
    missing = picture.missing_in(samples, marks)
    masked = _masked(tiff, samples.shape[:-1])
    if masked is not None and masked.any():
        missing = np.broadcast_to(masked, samples.shape) | (False if missing is None else missing)

    # tifffile stretches bands of unequal depths to 8 bits.
    bits = page.bitspersample if isinstance(page.bitspersample, int) else None
    white = picture.white_of(samples.dtype, bits)
    extras = list(page.extrasamples)
    if tones == 3 and page.samplesperpixel == 4 and not extras:
        extras = [EXTRASAMPLE.UNASSALPHA]
    # ImageJ's palette is only a way to show the levels of a stack.
    shown_only = tiff.is_imagej and (samples.size > page.size or samples.itemsize > 1)
    if page.photometric == PHOTOMETRIC.PALETTE and not shown_only:
        if extras and bits != 8:
            raise ValueError(f"{path} has a palette and extra bands of {bits} bits. Save as RGB.")
        samples = _from_palette(samples, page.colormap)
        white = 255
        marks = []
        if missing is not None:
            missing = np.broadcast_to(missing[..., :1], samples.shape)
    elif white in (1, 3, 15) and samples.dtype.kind == "u":
        samples *= 255 // white
        white = 255
    colours = samples[..., : samples.shape[-1] - len(extras)]
    if EXTRASAMPLE.ASSOCALPHA in extras and white is not None:
        alpha = samples[..., extras.index(EXTRASAMPLE.ASSOCALPHA) - len(extras), None]
        _straighten(colours, alpha, white)
    # Without the tag, zero is white as in a fax, but not in deeper samples.
    declared = "PhotometricInterpretation" in page.tags or samples.itemsize == 1
    if page.photometric == PHOTOMETRIC.MINISWHITE and declared:
        colours[:] = ~colours if white is None else white - colours

    has_alpha = bool(extras) and extras[-1] != EXTRASAMPLE.UNSPECIFIED
    has_alpha = has_alpha and samples.shape[-1] in (2, 4) and white is not None
    # tifffile calls the last of any four bands alpha, so floats are taken for data unless they are
    # premultiplied.
    has_alpha = has_alpha and (white != 1 or extras[-1] == EXTRASAMPLE.ASSOCALPHA)
    samples = picture.turned(samples, _orientation(page))
    if missing is not None:
        missing = picture.turned(missing, _orientation(page))
    mode = "RGB" if tones == 3 or page.photometric == PHOTOMETRIC.PALETTE else "L"
    nodata = marks[0] if marks else None
    described = metadata(tiff, stacking)
    if axes in ("QQYX", "ZCYX") and levels.shape[1] == samples.shape[-1] != levels.shape[0]:
        described = described._replace(band_axis=1)
    return Picture(samples, white, mode, has_alpha, missing, nodata, described)
