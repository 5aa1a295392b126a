"""Keep the scales of a model's files in its report, and say in what units they are compared."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from torchbridge.data.scales import Scale


class Scales(NamedTuple):
    """Holds the maps between a model and the files of its sources and of its targets."""

    source: Scale
    target: Scale

    @classmethod
    def stored(cls, report: Mapping[str, Any]) -> "Scales | None":
        """Return those in a model's report. A model from Python, or an older one, has none."""
        record = report.get("images", {})
        if "target_scale" not in record:
            return None
        return cls(*(Scale.from_record(record[f"{side}_scale"]) for side in cls._fields))

    def record(self) -> dict[str, Any]:
        return {f"{side}_scale": scale.record() for side, scale in self._asdict().items()}

    def source_gain(self) -> float | None:
        """Return what takes sources to the targets' units, or None if they are another quantity."""
        source, target = self
        if source.channels != target.channels and (source.channels, target.channels) != (1, 3):
            return None
        if source.by_type and target.by_type:
            return target.unit / source.unit
        overlap = source.low <= target.high and target.low <= source.high
        return 1.0 if overlap else None


def data_range(dtype: object, low: float, high: float) -> float:
    """Return the peak for PSNR and SSIM: 255 for 8 bits, and otherwise the values' own range."""
    return 255.0 if dtype == "uint8" else high - low or abs(high) or 1.0


def as_written(scale: Scale, values: np.ndarray) -> np.ndarray:
    """Return a model's values in the files' units, clipped as their type would clip them."""
    found = scale.to_file(values)
    if np.dtype(scale.dtype).kind not in "iu":
        return found
    limits = np.iinfo(scale.dtype)
    return found.clip(limits.min, limits.max)
