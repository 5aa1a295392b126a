"""Parse numbers as tables spell them.

They may have either decimal mark and thousands separators, and words may stand for a missing value.
"""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from datetime import timedelta
from decimal import Decimal
from typing import Any

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "<na>", "-", "?", "."})
TRUTHS = {"true": 1.0, "false": 0.0}

_TYPOGRAPHY = {0x2212: "-", 0x2013: "-", 0xFF0D: "-", 0xFF0E: "."}
_SPACERS = " '\u2019\u00a0\u202f\u2009"
_PATTERNS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{2,3}})*"
        rf"[{other}{_SPACERS}]\d{{3}})(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    )
    for decimal, other in (".,", ",.")
}
_PLAIN = {
    decimal: str.maketrans({**dict.fromkeys(other + _SPACERS), decimal: "."})
    for decimal, other in (".,", ",.")
}
_UNUSUAL = re.compile(r"[^\d.eE+\- ]")


class Typed(str):
    """This is a cell that its source holds as a number.

    It is spelled as Python spells it, and no decimal mark applies.
    """


def as_cell(value: Any) -> str:
    """Spell any value as a cell. A duration counts hours."""
    if isinstance(value, timedelta | np.timedelta64):
        hour = timedelta(hours=1) if isinstance(value, timedelta) else np.timedelta64(1, "h")
        hours = value / hour
        return "" if np.isnan(hours) else f"{float(hours)!r} h"
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        return Typed(value) if math.isfinite(value) else str(value)
    if value is None:
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace").strip()
    return str(value).strip()


def option(name: str) -> str:
    """Spell an option's name for both the command line and Python."""
    return f"--{name.replace('_', '-')} ({name}= in Python)"


def to_number(text: str, decimal: str) -> float | None:
    if isinstance(text, Typed):
        return float(text)
    text = text.translate(_TYPOGRAPHY)
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    return float(text.translate(_PLAIN[decimal])) if _PATTERNS[decimal].fullmatch(text) else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark of the first number that can be read only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            readings = [decimal for decimal in ".," if to_number(cell, decimal) is not None]
            if len(readings) == 1:
                return readings[0]
    return None


def first_ambiguous(cells: Sequence[str], mark: str) -> int | None:
    """Find the first cell in which `mark` could be a decimal mark or a thousands separator."""
    both = (
        i
        for i, cell in enumerate(cells)
        if mark in cell
        and not isinstance(cell, Typed)
        and None not in (to_number(cell, "."), to_number(cell, ","))
    )
    return next(both, None)


def to_numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """Parse stripped cells into float64, with NaN wherever one is not a number."""
    if decimal == "." and not _UNUSUAL.search("".join(cells)):
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    return np.array([to_number(cell, decimal) for cell in cells], dtype=np.float64)
