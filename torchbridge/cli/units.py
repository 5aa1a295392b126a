"""Say in what units a model's results are compared."""

import numpy as np

from torchbridge.data.scales import Scale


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
