"""Write an image or a volume as a TIFF, and scale a source's pixel size for a larger result."""

import warnings
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import tifffile

from torchbridge.readers.picture import Metadata

_PIXEL_SCALE = 33550
_TIE_POINTS = 33922
_TRANSFORMATION = 34264
_GEO_KEYS = 34735
_PIXEL_IS_POINT = (1025, 0, 1, 2)
_GDAL_NODATA = 42113
# A resolution is a ratio of 32-bit numbers. Past that it is given in the unit with this code.
_MOST_RESOLUTION = 2**32 - 1
_MICROMETRE = 5
_MICROMETRES = {2: 25400, 3: 10000, 4: 1000}
# These are the types that each flavour of description allows.
_TYPES = {
    "imagej": ("uint8", "uint16", "int16", "float32"),
    "ome": ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64"),
}


def _zoomed_geography(tags: Sequence[tuple[Any, ...]], zoom: np.ndarray) -> list[tuple[Any, ...]]:
    """Return GeoTIFF's tags for the same ground, with `zoom` times the pixels across and down."""
    keys = next((value for code, _, _, value, _ in tags if code == _GEO_KEYS), ())
    centred = any(tuple(keys[at : at + 4]) == _PIXEL_IS_POINT for at in range(4, len(keys), 4))
    # Where coordinates are those of pixels' centres, the first centre moves as the pixels shrink.
    shift = (zoom - 1) / 2 * centred
    zoomed = []
    for code, kind, count, value, once in tags:
        if code in (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION):
            numbers = np.array(value, float)
            if code == _PIXEL_SCALE:
                numbers[:2] /= zoom
            elif code == _TIE_POINTS:
                points = numbers.reshape(-1, 6)
                points[:, :2] = points[:, :2] * zoom + shift
            else:
                matrix = numbers.reshape(4, 4)
                matrix[:, :2] /= zoom
                matrix[:, 3] -= matrix[:, :2] @ shift
            value = numbers.ravel().tolist()
        zoomed.append((code, kind, count, value, once))
    return zoomed


def zoomed(metadata: Metadata, zoom: Sequence[float]) -> Metadata:
    """Return the metadata of a result that is larger by `zoom` along each of its sides."""
    deep, down, across = (1, 1, *zoom)[-3:]
    in_depth = deep if metadata.stacking == "Z" else 1
    in_time = deep if metadata.stacking == "T" else 1
    divisors = {
        "PhysicalSizeX": across,
        "PhysicalSizeY": down,
        "PhysicalSizeZ": in_depth,
        "spacing": in_depth,
        "finterval": in_time,
        "TimeIncrement": in_time,
        "xorigin": 1 / across,
        "yorigin": 1 / down,
        "zorigin": 1 / in_depth,
    }
    fields = dict(metadata.fields or {})
    for key, divisor in divisors.items():
        if isinstance(fields.get(key), int | float):
            fields[key] /= divisor
    resolution = metadata.resolution
    if resolution is not None:
        resolution = (resolution[0] * across, resolution[1] * down)
    geography = _zoomed_geography(metadata.geography, np.array([across, down], float))
    return metadata._replace(resolution=resolution, geography=geography, fields=fields)


def _with_storable_resolution(metadata: Metadata) -> Metadata:
    resolution = metadata.resolution
    if resolution is None or max(resolution) <= _MOST_RESOLUTION:
        return metadata
    if (length := _MICROMETRES.get(metadata.unit)) is None:
        warnings.warn("The result's pixels are too small for TIFF to state.", stacklevel=2)
        return metadata._replace(resolution=None)
    across, down = resolution
    return metadata._replace(resolution=(across / length, down / length), unit=_MICROMETRE)


def _escaped(value: object) -> str:
    """Spell a unit such as the micrometre in ASCII, as ImageJ does."""
    return "".join(c if c.isascii() else f"\\u{ord(c):04X}" for c in str(value))


def write(
    stream: BinaryIO,
    samples: np.ndarray,
    metadata: Metadata,
    rgb: bool,
    alpha: bool,
    nodata: float | None,
) -> None:
    """Write `(*sides, C)`, of which the first three bands may be `rgb`, and the last `alpha`."""
    metadata = _with_storable_resolution(metadata)
    bands = samples.shape[-1]
    flavour = metadata.flavour
    if alpha or (rgb and bands > 3) or samples.dtype.name not in _TYPES.get(flavour, ()):
        flavour = "plain"
    if flavour == "imagej" and samples.dtype != np.uint8:
        rgb = False
    axes = "YX" if samples.ndim == 3 else metadata.stacking + "YX"
    layout: dict[str, Any] = {"photometric": "rgb" if rgb else "minisblack"}
    if bands == 1:
        samples = samples[..., 0]
    elif not rgb and (flavour != "plain" or (metadata.band_axis == 1 and not alpha)):
        # ImageJ and OME keep each channel on pages of its own.
        samples = np.moveaxis(samples, -1, -3)
        axes = axes[:-2] + "CYX"
    else:
        axes += "S"
        extras = ["unspecified"] * (bands - (3 if rgb else 1) - alpha) + ["unassalpha"] * alpha
        layout |= {"planarconfig": "contig", "extrasamples": extras or None}
    fields = {**(metadata.fields or {}), "axes": axes}
    if flavour == "imagej":
        fields = {key: _escaped(value) for key, value in fields.items()}
    tags = list(metadata.geography)
    if nodata is not None:
        tags.append((_GDAL_NODATA, "s", 0, str(nodata), False))
    tifffile.imwrite(
        stream,
        samples,
        imagej=flavour == "imagej",
        ome=flavour == "ome",
        metadata=fields,
        resolution=metadata.resolution,
        resolutionunit=metadata.unit if metadata.resolution else None,
        iccprofile=metadata.profile,
        extratags=tags,
        **layout,
    )
