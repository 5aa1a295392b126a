"""Read all of a TIFF's stored levels through tifffile, or refuse the file with the cause."""

import logging
import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

ONE_PAGE = ("YX", "YXS", "SYX")
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"MM*\0", b"II\0*")
_DAMAGE = re.compile("series|missing|offset|reshape|corrupt|failed to read")
# These tags name the maker, the date and the like, or are a vendor's own. No sample rests on them.
_HARMLESS = re.compile(r"TiffTag (269|271|272|285|305|306|315|316|700|3[37]4\d\d|[56]\d{4}) ")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Open a TIFF. Where tifffile would log the damage and read on in part, refuse the file."""
    damage = []

    def intercept(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        grave = record.levelno >= logging.ERROR or _DAMAGE.search(message)
        if grave and not _HARMLESS.search(message):
            damage.append(re.sub(r"<.*?> ", "", message))
        return False

    tifffile.logger().addFilter(intercept)
    try:
        with tifffile.TiffFile(path) as tiff:
            try:
                yield tiff
            finally:
                if damage:
                    raise tifffile.TiffFileError(damage[0])
    except NotImplementedError as error:
        raise ValueError(f"{path} is stored in a way that cannot be read ({error}).") from None
    finally:
        tifffile.logger().removeFilter(intercept)


def _is_full(page: Any) -> bool:
    return not (page.keyframe.is_reduced or page.keyframe.is_mask)


def full_pages(tiff: Any) -> list[Any]:
    """Return the pages that are not previews, overviews or masks of others."""
    pages = list(tiff.pages)
    nested = [child for child in pages[0].pages or () if _is_full(child)]
    return list(filter(_is_full, pages)) or nested or pages


def _stands_alone(tiff: Any, page: Any) -> bool:
    """Say whether a file's only page is all of it. Some programs put more planes behind one page.

    A description alone does not tell, since editors copy it from a stack to one of its planes.
    """
    if tiff.is_stk or '"truncated": true' in page.description:
        return False
    claims_more = tiff.is_imagej and tiff.imagej_metadata.get("images", 1) > 1
    if not (claims_more and page.is_contiguous):
        return True
    start = page.dataoffsets[0]
    end = page.offset if page.offset > start else tiff.filehandle.size
    # Padding may align what follows the plane.
    return end - start < page.nbytes + 16


def decodable(page: Any) -> bool:
    return page.compression in tifffile.TIFF.DECOMPRESSORS


def _described(series: Any) -> str:
    return f"{' x '.join(map(str, series.shape))} of {series.dtype}"


def whole(
    tiff: Any, path: Path, check_size: Callable[[Sequence[int]], None]
) -> tuple[np.ndarray, str]:
    """Return every full page in one array, with a letter for each of its axes."""
    pages = full_pages(tiff)
    page = pages[0].keyframe
    if not decodable(page):
        name = getattr(page.compression, "name", page.compression)
        raise ValueError(f"{path} has the compression {name}, which cannot be read. Use Deflate.")
    if page.dtype is None or page.dtype.kind == "c":
        kind = "complex numbers" if page.sampleformat in (5, 6) else f"{page.bitspersample} bits"
        raise ValueError(f"{path} has samples of {kind}, which cannot be read. Save real floats.")
    for mark in nodata_marks(page)[:1]:
        if page.dtype.kind == "f":
            # tifffile fills absent tiles with this.
            for each in pages:
                each.keyframe.nodata = mark
    if len(pages) == 1 and _stands_alone(tiff, page):
        check_size(page.shape)
        return page.asarray(), page.axes
    if tiff.is_shaped and not all(_is_full(p) or p.keyframe.is_shaped for p in tiff.pages):
        # tifffile takes a preview that another program added for damage to its own layout.
        tiff.is_shaped = False
    parts = [series for series in tiff.series if _is_full(series.keyframe)] or tiff.series
    first, *others = parts
    for other in others:
        if (other.shape, other.dtype) != (first.shape, first.dtype):
            raise ValueError(
                f"{path} holds images that are unlike: {_described(first)},"
                f" and {_described(other)}. Save the frames alone, in one size."
            )
    if others and first.axes not in ONE_PAGE:
        raise ValueError(f"{path} holds {len(parts)} stacks. Save each as a file of its own.")
    shape = (len(parts), *first.shape) if others else first.shape
    check_size(shape)
    if len(pages) * page.size > math.prod(shape):
        raise ValueError(
            f"{path} has {len(pages)} pages, but they do not all belong to its stack of"
            f" {_described(first)}. Save the frames alone, in one size."
        )
    if others:
        return np.stack([series.asarray() for series in parts]), "I" + first.axes
    return first.asarray().reshape(shape), first.axes


def nodata_marks(page: Any) -> list[float]:
    """Return the levels that stand for no data, the declared one first.

    GDAL's mark is read from its text, since tifffile gives 0 for some that are in use.
    """
    tag = page.tags.get("GDAL_NODATA")
    if tag is None or not tag.value.strip():
        return []
    text = tag.value.replace(",", ".").strip()
    if page.dtype.kind != "f" and text.lstrip("-").isdigit():
        return [int(text)]
    # GDAL on Windows has written such texts as 1.#QNAN and -1.#INF.
    mark = float(re.sub(r"1\.#(INF)?.*", lambda found: "inf" if found[1] else "nan", text))
    if page.dtype.kind != "f" or not np.isfinite(mark):
        return [mark]
    largest = float(np.finfo(page.dtype).max)
    marks = [np.clip(mark, -largest, largest)]
    # The largest number is often written to a few digits.
    if abs(mark) > 0.9999 * largest:
        marks.append(np.sign(mark) * largest)
    return np.array(marks, page.dtype).tolist()
