"""Turn values into the levels that a file stores, and back."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Packing(NamedTuple):
    """A value is stored as `(value - offset) / scale`, in `dtype` and within the `valid` range.

    The `reserved` levels mark missing values.
    """

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] = (-math.inf, math.inf)
    reserved: Sequence[float] = ()

    def unpack(self, levels: np.ndarray) -> np.ndarray:
        if levels.dtype.kind not in "biuf":
            raise ValueError(f"Frames have to hold real numbers, but these hold {levels.dtype}.")
        values = levels.astype(np.float64)
        low, high = self.valid
        values[np.isin(levels, self.reserved) | (values < low) | (values > high)] = np.nan
        values *= self.scale
        values += self.offset
        return values

    def pack(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the levels to store, and how many had to be clipped."""
        exact = (values - self.offset) / self.scale
        levels = exact if self.dtype.kind == "f" else np.rint(exact)
        low, high = self._range()
        clipped = np.count_nonzero((levels < low) | (levels > high))
        levels = levels.clip(low, high)
        if self.dtype.kind != "f":
            taken = np.isin(levels, self.reserved)
            away = np.where(exact[taken] < levels[taken], -1, 1)
            while (still := np.isin(levels, self.reserved)).any():
                levels[still] += away[still[taken]]
        return levels.astype(self.dtype), int(clipped)

    def _range(self) -> tuple[float, float]:
        if self.dtype.kind == "b":
            return 0, 1
        if self.dtype.kind == "f":
            high = float(np.finfo(self.dtype).max)
            return max(-high, self.valid[0]), min(high, self.valid[1])
        limits = np.iinfo(self.dtype)
        # As a float, the largest 64-bit integer would round up and wrap.
        top = math.floor(np.nextafter(float(limits.max + 1), 0))
        low = max(limits.min, self.valid[0])
        high = min(top, self.valid[1])
        for _ in self.reserved:
            low += low in self.reserved
            high -= high in self.reserved
        return low, high
