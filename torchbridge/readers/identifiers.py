"""Read names, labels and groups so that they keep every digit.

Whole numbers are int64 where they fit, and otherwise Python integers.
"""

import math
import re
from collections.abc import Sequence

import numpy as np

# From here on, a float stands for several whole numbers.
EXACT_BELOW = 2**53
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,99})(\.0+)?")
# Among whole numbers these are gaps. Words such as "none" and "-" may well name a condition.
_GAPS = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null"})


def is_missing(value: object) -> bool:
    return value is None or str(value) in ("nan", "<NA>", "NaT", "")


def is_long(array: np.ndarray) -> bool:
    """Return whether any number is too large for a float to tell from its neighbours."""
    sizes = np.abs(array.astype(np.float64))
    return bool(((sizes >= EXACT_BELOW) & (sizes < math.inf)).any())


def rounding_note(subject: str) -> str:
    return (
        f"{subject} are floats past 2^53, which may have lost their last digits."
        " Store them as integers or text."
    )


def as_array(given: object) -> np.ndarray:
    """Convert like `np.asarray`, but never round integers to floats.

    NumPy does that beside a gap or an integer of another width.
    """
    array = np.asarray(given)
    if array.dtype.kind != "f" or isinstance(given, np.ndarray) or not is_long(array):
        return array
    if getattr(getattr(given, "dtype", None), "kind", None) == "f":
        return array
    # A categorical with gaps goes through floats even on its way to objects.
    return np.array(given.tolist() if hasattr(given, "tolist") else given, dtype=object)


def joined(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Join arrays like `np.concatenate`, but never round integers to floats."""
    alike = len({array.dtype.kind for array in arrays}) == 1
    return np.concatenate(arrays if alike else [array.astype(object) for array in arrays])


def whole(value: object) -> int | None:
    """Return a number as an integer if it is whole, and otherwise None."""
    if isinstance(value, str | bool) or not hasattr(value, "__int__") or is_missing(value):
        return None
    try:
        return int(value) if int(value) == value else None
    except OverflowError:
        return None


def spelled_whole(text: str) -> int | None:
    """Parse a whole number that is spelled plainly, as 12 or 12.0.

    Leading zeros make a code, not a number.
    """
    match = _WHOLE.fullmatch(text)
    return int(match[1]) if match else None


def integers(numbers: Sequence[int]) -> np.ndarray:
    fits = not numbers or (min(numbers) >= -(2**63) and max(numbers) < 2**63)
    return np.array(numbers, np.int64 if fits else object)


def normalised(values: np.ndarray) -> np.ndarray:
    """Convert whole numbers to integers, however they were held, with NaN for any gaps.

    Anything else is left as it is.
    """
    if values.dtype.kind == "i":
        return values.astype(np.int64)
    if values.dtype.kind not in "ufO":
        return values
    numbers: list[int | None] = []
    for value in values.tolist():
        numbers.append(whole(value))
        if numbers[-1] is None and not is_missing(value):
            return values
    return _with_gaps(numbers)


def from_cells(cells: Sequence[str]) -> np.ndarray:
    """Return whole numbers if the cells hold nothing else but gaps, and otherwise the cells."""
    numbers = {cell: spelled_whole(cell) for cell in set(cells)}
    others = [cell for cell, number in numbers.items() if number is None]
    if len(others) == len(numbers) or any(cell.casefold() not in _GAPS for cell in others):
        return np.array(cells, object)
    # A gap makes pandas write 1 as 1.0. With no gap and one spelling for each, 1.0 is what the user
    # chose.
    one_spelling_each = len(set(numbers.values())) == len(numbers)
    if not others and one_spelling_each and any("." in cell for cell in numbers):
        return np.array(cells, object)
    return _with_gaps([numbers[cell] for cell in cells])


def _with_gaps(numbers: Sequence[int | None]) -> np.ndarray:
    known = [number for number in numbers if number is not None]
    if len(known) == len(numbers):
        return integers(known)
    return np.array([math.nan if number is None else number for number in numbers], object)
