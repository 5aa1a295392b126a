"""Carry a TIFF's pixel size and time stamps over to another, in ImageJ's, OME's or plain tags."""

from typing import Any, NamedTuple

import numpy as np
import tifffile

from torchbridge.data.timeline import Timeline
from torchbridge.readers import tiff_tags

# Beside the geography, these are the orientation, the colour profile and GDAL's mark for no data.
_KEPT_TAGS = (*tiff_tags.GEOGRAPHY, 274, 34675, 42113)
_INTERVALS = ("finterval", "TimeIncrement")


class TiffMetadata(NamedTuple):
    """`tags` are arguments of tifffile's `write`, and `fields` are those of the description.

    The `flavour` is "imagej", "ome" or "plain". `interval_key` names the field for the time
    between frames.
    """

    flavour: str
    tags: dict[str, Any]
    fields: dict[str, Any]
    times: np.ndarray | None
    interval_key: str

    def described(self, axes: str, shape: tuple[int, ...], timeline: Timeline) -> dict[str, Any]:
        """Return the description of a stack with these axes, at these times."""
        shown = " ".join(map(timeline.show, timeline.times))
        fields = self.fields | {"axes": axes}
        seconds = timeline.numbers(timeline.times)
        if timeline.in_days:
            seconds = seconds * 86_400
            fields |= {"tunit": "sec"} if self.flavour == "imagej" else {}
        gaps = np.diff(seconds)
        even = np.allclose(gaps, gaps[0], rtol=1e-6, atol=0)
        if self.flavour == "ome":
            planes = int(np.prod([n for n, axis in zip(shape[1:], axes[1:]) if axis not in "YXS"]))
            stamps = np.repeat(seconds, planes).tolist()
            unit = "s" if timeline.in_days else fields.get("TimeIncrementUnit", "s")
            fields["TimeIncrementUnit"] = unit
            fields["Plane"] = {"DeltaT": stamps, "DeltaTUnit": [unit] * len(stamps)}
            return fields | ({"TimeIncrement": float(gaps[0])} if even else {})
        if even:
            fields[self.interval_key] = float(gaps[0])
        if self.flavour == "imagej":
            return fields | {"times": shown}
        return fields | {"times": shown.split() if timeline.in_days else seconds.tolist()}


def _page_dates(tiff: Any, count: int) -> np.ndarray | None:
    """Return the dates of the pages, if each frame is a page with a date of its own."""
    if len(tiff.pages) != count:
        return None
    dates = [page.aspage().datetime for page in tiff.pages]
    if None in dates or len(set(dates)) < count:
        return None
    return np.array(dates, "datetime64[us]")


def _tags(page: Any) -> dict[str, Any]:
    coloured = page.photometric in (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
    tags = {"photometric": "rgb" if coloured else page.photometric}
    if page.samplesperpixel > 1:
        tags["planarconfig"] = page.planarconfig
    if page.colormap is not None:
        tags["colormap"] = page.colormap
    if "XResolution" in page.tags and "YResolution" in page.tags:
        tags["resolution"] = (page.tags["XResolution"].value, page.tags["YResolution"].value)
        tags["resolutionunit"] = page.resolutionunit
    tags["extratags"] = tiff_tags.copied(page, _KEPT_TAGS)
    return tags


def read(tiff: Any, count: int) -> TiffMetadata:
    """Read the metadata of an open file of `count` frames."""
    flavour, fields = tiff_tags.description(tiff)
    listed = fields.pop("times", None)
    key = next((key for key in _INTERVALS if key in fields), "finterval")
    interval = fields.pop(key, None)
    if listed is not None:
        times = np.array(listed.split() if isinstance(listed, str) else listed)
    elif interval:
        times = float(interval) * np.arange(count)
    else:
        times = _page_dates(tiff, count)  # type: ignore[assignment]
    return TiffMetadata(flavour, _tags(tiff.pages.first), fields, times, key)
