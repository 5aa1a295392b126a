"""The spectra of successive frames, seen through windows that move with the field.

A window covers only what both frames show, so neither the edges nor the holes count as change.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import fft, ndimage

from torchbridge.frames.law import magnitudes, odd_size, turn, wavenumbers

# The share of a window that rises at each edge.
RAMP = 0.15
# Each ring of wavenumbers is at least this much wider than the last.
RING_RATIO = 1.15
# Above this wavenumber every octave counts alike. The finest modes are the most numerous, and
# would otherwise decide everything though they hold little of the field and most of its artefacts.
FINE = 0.5


@dataclass(frozen=True)
class Rings:
    """The mean powers `(gaps, rings)` of the earlier and later frames, and their cross power.

    `counts` is how many independent real modes each is worth. `levels` `(gaps, 2)` holds the two
    frames' means, which are left out of the powers.
    """

    k: np.ndarray
    gaps: np.ndarray
    counts: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    cross: np.ndarray
    levels: np.ndarray


class Pairs:
    """Successive frames `(T, *grid)`, NaN where they are missing, ready to be compared."""

    def __init__(self, frames: np.ndarray, times: np.ndarray) -> None:
        self.times = times
        self.gaps = np.diff(times)
        self.grid = frames.shape[1:]
        self.frames = [_patched(frame) for frame in frames]
        self.trust = [_trust(frame) for frame in frames]
        self.shape = tuple(odd_size(max(n, 3 * (frames[0].size == 1))) for n in self.grid)
        k = magnitudes(self.shape)
        self.k = k
        # A mode of `rfftn` stands for its mirror image too, unless that is listed.
        self.copies = (1.0 + (wavenumbers(self.shape)[-1] > 0)) * (k > 0)
        self.copies /= 1 + (k / FINE) ** sum(n > 1 for n in self.grid)
        lowest = k[k > 0].min()
        rungs = np.floor(np.log(np.maximum(k / lowest, 1) + 2) / np.log(RING_RATIO))
        self.ring = np.unique(rungs.ravel(), return_inverse=True)[1]
        self.sizes = np.bincount(self.ring, self.copies.ravel())

    def aligned(self, j: int, shift: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Compare frame `j`, moved by `shift` cells, with the next.

        Returns the modes of both `(2, *modes)`, the share of the modes that are independent, and
        the two means.
        """
        windows = [self._window(j, j + 1, shift), self._window(j + 1, j, -shift)]
        modes = np.zeros((2, *self.k.shape), complex)
        levels = np.zeros(2)
        if min(window.sum() for window in windows) < 1e-3:
            return modes, 0.0, levels
        for side, window in enumerate(windows):
            frame = self.frames[j + side]
            levels[side] = (window * frame).sum() / window.sum()
            tapered = window * (frame - levels[side]) / np.sqrt((window**2).sum())
            modes[side] = fft.rfftn(tapered, self.shape)
        modes[0] *= turn(self.shape, shift)
        squares = windows[0] ** 2
        return modes, squares.sum() ** 2 / (squares**2).sum() / np.prod(self.shape), levels

    def rings(self, velocities: np.ndarray) -> Rings:
        """Return the powers in each ring, when the gaps have these velocities."""
        rows = []
        for j, velocity in enumerate(velocities):
            (a, b), share, levels = self.aligned(j, velocity * self.gaps[j])
            powers = [self._ring_means((x.conj() * y).real) for x, y in ((a, a), (b, b), (a, b))]
            rows.append((share * self.sizes, *powers, levels))
        columns = (np.array(column) for column in zip(*rows, strict=True))
        return Rings(self._ring_means(self.k), self.gaps[:, None], *columns)

    def _ring_means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.ring, (values * self.copies).ravel()) / self.sizes

    def _window(self, own: int, other: int, shift: np.ndarray) -> np.ndarray:
        """Return weights on the cells of one frame, which the other shows `shift` further on."""
        tapers = [_taper(n, cells) for n, cells in zip(self.grid, shift, strict=True)]
        window = reduce(np.multiply.outer, tapers)
        if self.trust[own] is not None:
            window = window * self.trust[own]
        if self.trust[other] is not None:
            window = window * ndimage.shift(self.trust[other], -shift, order=1, mode="nearest")
        return window


def _taper(size: int, shift: float) -> np.ndarray:
    """Return a window over the cells of an axis that stay on it when they move by `shift`."""
    cells = np.arange(size) + 0.5
    depth = np.minimum(cells - max(0, -shift), size - max(0, shift) - cells)
    return _rise(depth / max(RAMP * (size - abs(shift)), min(3, size / 2)))


def _rise(x: np.ndarray) -> np.ndarray:
    return np.sin(np.pi / 2 * x.clip(0, 1)) ** 2


def _patched(frame: np.ndarray) -> np.ndarray:
    """Fill the holes roughly, each from the narrowest neighbourhood that has values."""
    seen = ~np.isnan(frame)
    patched = frame.copy()
    for width in (0.6, 1.5, 4):
        holes = np.isnan(patched)
        if not holes.any():
            break
        weight = ndimage.gaussian_filter(seen.astype(float), width)
        total = ndimage.gaussian_filter(np.nan_to_num(frame), width)
        near = holes & (weight > 0.02)
        patched[near] = total[near] / weight[near]
    return np.where(np.isnan(patched), frame[seen].mean(), patched)


def _trust(frame: np.ndarray) -> np.ndarray | None:
    """Return weights that fall to zero in holes too wide to patch, or None if there are none."""
    holes = np.isnan(frame)
    if not holes.any():
        return None
    deep = ndimage.distance_transform_edt(holes) > 2.5
    if not deep.any():
        return None
    return _rise((ndimage.distance_transform_edt(~deep) - 2) / 6)
