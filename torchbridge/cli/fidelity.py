"""Score a result against the truth with PSNR and SSIM.

Both are arrays `(C, *sides)` in one unit, and `span` is the data's range in that unit. The work is
done in float64, a slab of one channel at a time, so that a large image takes little memory.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

# These are the side of SSIM's uniform window, and its two stabilising constants.
WINDOW = 7
_LUMINANCE = 0.01**2
_CONTRAST = 0.03**2
_SLAB_VALUES = 2**20


class Fidelity(NamedTuple):
    """Holds the `psnr` in dB and the `ssim`. A score is None if there is nothing to measure."""

    psnr: float | None = None
    ssim: float | None = None

    @property
    def exact(self) -> bool:
        return self.psnr == math.inf

    def record(self) -> dict[str, float | None]:
        """Return the scores for JSON, which has no infinity."""
        return {"psnr": None if self.exact else self.psnr, "ssim": self.ssim}

    def __str__(self) -> str:
        psnr = "none" if self.psnr is None else f"{self.psnr:.2f} dB"
        ssim = "none" if self.ssim is None else f"{self.ssim:.4f}"
        return f"PSNR {psnr}, SSIM {ssim}"


def _slabs(
    result: np.ndarray, truth: np.ndarray, span: float, missing: np.ndarray | None, overlap: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield overlapping slabs of both in units of the span, with NaN where the truth is missing."""
    rows = max(_SLAB_VALUES // math.prod(truth.shape[2:]), WINDOW)
    for channel in range(len(truth)):
        for first in range(0, truth.shape[1] - overlap, rows):
            place = (channel, slice(first, first + rows + overlap))
            x = result[place].astype(np.float64) / span
            y = truth[place].astype(np.float64) / span
            if missing is not None:
                x[missing[place]] = np.nan
                y[missing[place]] = np.nan
            yield x, y


def _mean_of_known(parts: Iterator[np.ndarray]) -> float | None:
    total = 0.0
    count = 0
    for part in parts:
        known = part[~np.isnan(part)]
        total += float(known.sum())
        count += known.size
    return total / count if count else None


def _window_means(x: np.ndarray) -> np.ndarray:
    """Average over each window that lies wholly inside."""
    for axis in range(x.ndim):
        lines = x.swapaxes(0, axis)
        count = len(lines) - WINDOW + 1
        total = lines[:count].copy(order="K")
        for shift in range(1, WINDOW):
            total += lines[shift : shift + count]
        x = total.swapaxes(0, axis)
    return x / WINDOW**x.ndim


def _similarities(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return each window's structural similarity, from its sample variances."""
    size = WINDOW**x.ndim
    unbiased = size / (size - 1)
    # Without this shift, the variances of data far from zero would cancel.
    level = np.fmax.reduce(y, axis=None)
    x = x - level
    y = y - level
    mean_x = _window_means(x)
    mean_y = _window_means(y)
    variances = unbiased * (_window_means(x * x + y * y) - mean_x**2 - mean_y**2)
    covariance = unbiased * (_window_means(x * y) - mean_x * mean_y)
    mean_x += level
    mean_y += level
    luminance = (2 * mean_x * mean_y + _LUMINANCE) / (mean_x**2 + mean_y**2 + _LUMINANCE)
    return luminance * (2 * covariance + _CONTRAST) / (variances + _CONTRAST)


def measure(
    result: np.ndarray, truth: np.ndarray, span: float, missing: np.ndarray | None = None
) -> Fidelity:
    """Score the values that are not `missing`. SSIM needs a whole window of them."""
    error = _mean_of_known((x - y) ** 2 for x, y in _slabs(result, truth, span, missing, 0))
    if error is None:
        return Fidelity()
    psnr = -10 * math.log10(error) if error else math.inf
    if min(truth.shape[1:]) < WINDOW:
        return Fidelity(psnr)
    slabs = _slabs(result, truth, span, missing, WINDOW - 1)
    return Fidelity(psnr, _mean_of_known(_similarities(x, y) for x, y in slabs))


def mean(scores: Sequence[Fidelity]) -> Fidelity:
    """Average over the files. An exact one, such as a blank tile, counts only if all are exact."""
    counted = [score for score in scores if not score.exact] or scores
    psnrs = [score.psnr for score in counted if score.psnr is not None]
    ssims = [score.ssim for score in counted if score.ssim is not None]
    return Fidelity(fmean(psnrs) if psnrs else None, fmean(ssims) if ssims else None)
