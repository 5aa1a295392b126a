"""Read a TIFF's description, in ImageJ's, OME's or tifffile's manner, and copy its tags."""

import json
from collections.abc import Container
from contextlib import suppress
from typing import Any

import tifffile

# These are GeoTIFF's pixel size, tie points, transformation and projection.
GEOGRAPHY = (33550, 33922, 34264, 34735, 34736, 34737)
IMAGEJ_ORIGIN = ("xorigin", "yorigin", "zorigin")
_IMAGEJ_KEYS = ("unit", "yunit", "zunit", "tunit", "spacing", "mode", "min", "max", "Info", "LUTs")


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _ome(tiff: Any) -> dict[str, Any]:
    pixels = _listed(tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"])[0]["Pixels"]
    fields = {key: pixels[key] for key in pixels if key.startswith(("PhysicalSize", "TimeIncr"))}
    names = [channel.get("Name") for channel in _listed(pixels.get("Channel", {}))]
    if all(names):
        fields["Channel"] = {"Name": list(map(str, names))}
    stamps: dict[int, float] = {}
    for plane in _listed(pixels.get("Plane", [])):
        if "DeltaT" in plane:
            stamps.setdefault(plane["TheT"], plane["DeltaT"])
            fields["TimeIncrementUnit"] = plane.get("DeltaTUnit", "s")
    if len(stamps) > 1:
        fields["times"] = [stamps[index] for index in sorted(stamps)]
    return fields


def _plain(tiff: Any) -> dict[str, Any]:
    """Return the fields of a description in JSON, as tifffile writes it."""
    with suppress(ValueError, AttributeError):
        fields = json.loads(tiff.pages.first.description)
        return {key: value for key, value in fields.items() if key not in ("shape", "truncated")}
    return {}


def description(tiff: Any) -> tuple[str, dict[str, Any]]:
    """Return the description's flavour, which is "imagej", "ome" or "plain", and its fields."""
    if tiff.is_ome:
        # Some files of a set have only a pointer to the file that describes them.
        with suppress(KeyError, SyntaxError):
            return "ome", _ome(tiff)
    if tiff.is_imagej:
        keys = (*_IMAGEJ_KEYS, *IMAGEJ_ORIGIN, "finterval", "times")
        return "imagej", {key: value for key, value in tiff.imagej_metadata.items() if key in keys}
    return "plain", _plain(tiff)


def copied(page: Any, codes: Container[int]) -> list[tuple[Any, ...]]:
    """Return the page's tags of these codes, as tifffile takes them for writing."""
    kept = [tag for tag in page.tags if tag.code in codes]
    # tifffile writes text beyond ASCII only if it is given as bytes.
    values = [tag.value.encode() if isinstance(tag.value, str) else tag.value for tag in kept]
    return [(tag.code, tag.dtype, tag.count, value, False) for tag, value in zip(kept, values)]
