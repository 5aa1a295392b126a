"""Read delimited text, and detect its encoding and its delimiter."""

import codecs
import csv
import gzip
import io
import zlib
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from torchbridge import _limits
from torchbridge.readers.number_text import option
from torchbridge.readers.table import Options, Table, from_rows

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _contents(path: Path) -> bytes:
    too_large = (
        f"{path} holds more than {_limits.MOST_TEXT // 2**20} MiB of text, the limit."
        " Save it as NPZ or Parquet."
    )
    if path.stat().st_size > _limits.MOST_TEXT:
        raise ValueError(too_large)
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(_limits.MOST_TEXT + 1)
        except (EOFError, OSError, zlib.error):
            raise ValueError(f"{path} is a truncated or damaged gzip file.") from None
    if len(raw) > _limits.MOST_TEXT:
        raise ValueError(too_large)
    return raw


def _decode(raw: bytes, encoding: str | None, path: Path) -> tuple[str, list[str]]:
    encoding = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and 3 * raw[:1000].count(0) > len(raw[:1000]):
        encoding = "utf-16-be" if raw[:1000:2].count(0) > raw[1:1000:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8"), []
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(
                f"Cannot read {path} as {encoding}: {error}. Set {option('encoding')}."
            ) from None
    # Code pages agree on digits, so a wrong guess can change names but never a number.
    note = f"Read {path} as Windows-1252; if names look wrong, set --encoding."
    return raw.decode("cp1252", "replace"), [note]


def _reader(text: str, delimiter: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """Return the delimiter that gives the most rows the same number of cells.

    Commas may be decimal marks, so they lose a tie.
    """

    def agreement(delimiter: str) -> int:
        widths = Counter(
            len(row) for row in islice(_reader(text[: 2**21], delimiter), 200) if len(row) > 1
        )
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;|,"}
    best = max(scores.values())
    if not best:
        return " " if agreement(" ") > 1 else ","
    # A title or R's shorter header may cost the true delimiter a row or two.
    return next(
        delimiter for delimiter, score in scores.items() if score >= max(best - 2, best / 2 + 0.1)
    )


def read_text(path: Path, options: Options) -> Table:
    text, notes = _decode(_contents(path), options.encoding, path)
    text = (
        text.lstrip("\ufeff")
        .rstrip("\x1a")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    if "\0" in text:
        raise ValueError(
            f"{path} is not a text table."
            " CSV, TSV, NPZ, NPY, xlsx, Parquet and h5ad files can be read."
        )
    delimiter = "\t" if options.delimiter in ("tab", "\\t") else options.delimiter
    if text[:4].lower() == "sep=" and text[5:6] == "\n":
        delimiter = delimiter or text[4]
        text = text[5:]
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"The delimiter must be one character or 'tab', not {delimiter!r}.")
    rows = []
    lines = []
    try:
        delimiter = delimiter or _delimiter(text)
        for line, row in enumerate(_reader(text, delimiter), 1):
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
    except csv.Error as error:
        raise ValueError(
            f"Cannot read {path} after row {len(rows)}: {error}. Is a quote left open?"
        ) from None
    table = from_rows(str(path), rows, lines, options.time, delimiter)
    table.notes += notes
    return table
