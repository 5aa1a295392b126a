"""The field's velocity: found to a cell by correlation, and refined by the likelihood."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from torchbridge.frames import spectra
from torchbridge.frames.law import Decay, growth, turn, wavenumbers
from torchbridge.frames.pairs import Pairs, Rings

# The search covers shifts of up to this share of each axis in a typical gap.
FARTHEST = 0.6
# Two frames are compared only where this share of them overlaps.
LEAST_OVERLAP = 0.15
# The search uses at most this many gaps, spread over the stack.
SEARCHED_GAPS = 24


class Motion(NamedTuple):
    """Velocities `(gaps, axes)`, the powers and the decay that go with them, and their merit."""

    velocities: np.ndarray
    rings: Rings
    decay: Decay
    information: float


def motion_at(pairs: Pairs, velocities: np.ndarray) -> Motion:
    """Fit the decay at these velocities, which may be one for all gaps."""
    velocities = np.broadcast_to(velocities, (len(pairs.gaps), len(pairs.grid)))
    rings = pairs.rings(velocities)
    decay = spectra.fit_decay(rings)
    return Motion(velocities, rings, decay, spectra.information(rings, decay))


def find_motion(pairs: Pairs) -> Motion:
    """Return the likeliest motion. It is none, or steady, unless the frames show otherwise."""
    still = motion_at(pairs, np.zeros(len(pairs.grid)))
    guesses = {tuple(_search(pairs, width)) for width in (1.5, 6.0)}
    starts = [motion_at(pairs, np.array(guess)) for guess in sorted(guesses) if any(guess)]
    refined = [_refined(pairs, start) for start in (still, *starts)]
    steady = max(refined, key=lambda motion: motion.information)
    for _ in range(2):
        steady = _refined(pairs, steady)
    # The best of many shifts gains something by chance.
    chance = spectra.EVIDENCE + math.log(math.prod(pairs.grid))
    best = steady if steady.information > still.information + chance else still
    if len(pairs.gaps) == 1:
        return best
    unsteady = steady
    for _ in range(3):
        unsteady = _refined(pairs, unsteady, steady=False)
    return unsteady if unsteady.information > best.information + chance * len(pairs.gaps) else best


def _search(pairs: Pairs, width: float) -> np.ndarray:
    """Return the velocity that best correlates the frames' details, up to `width` cells across."""
    chosen = np.unique(np.linspace(0, len(pairs.gaps) - 1, SEARCHED_GAPS).round().astype(int))
    typical = np.median(pairs.gaps[chosen])
    farthest = [int(FARTHEST * n) for n in pairs.grid]
    # Short gaps see speeds that leave no overlap in a typical one, but resolve them less finely.
    axes = [np.arange(-cells, cells + 1) / typical for cells in farthest]
    total = np.zeros([len(axis) for axis in axes])
    for j in chosen:
        scores = _correlations(pairs, j, width, farthest)
        lags = [np.round(axis * pairs.gaps[j]).astype(int) for axis in axes]
        # Whatever is out of range lands on the border of zeros.
        index = [(lag + n + 1).clip(0, 2 * n + 2) for lag, n in zip(lags, farthest, strict=True)]
        total += np.pad(scores, 1)[np.ix_(*index)]
    # Of velocities that do about as well, as along stripes, the slowest is taken.
    speeds = sum(
        np.ix_(*((axis * typical / n) ** 2 for axis, n in zip(axes, pairs.grid, strict=True)))
    )
    peak = np.unravel_index(np.argmax((total + 1e-9) * (1 - 0.1 * speeds)), total.shape)
    return np.array([axis[i] for axis, i in zip(axes, peak, strict=True)])


def _correlations(pairs: Pairs, j: int, width: float, farthest: list[int]) -> np.ndarray:
    """Score each shift of frame `j` against the next, by their correlation where they overlap."""
    shape = [fft.next_fast_len(n + far, True) for n, far in zip(pairs.grid, farthest, strict=True)]
    lags = np.ix_(*(np.arange(-far, far + 1) for far in farthest))

    def transforms(i: int) -> list[np.ndarray]:
        frame = pairs.frames[i]
        detail = ndimage.gaussian_filter(frame, width / 3) - ndimage.gaussian_filter(frame, width)
        trust = pairs.trust[i]
        weight = np.ones_like(frame) if trust is None else trust
        return [fft.rfftn(weight * detail**power, shape) for power in range(3)]

    def summed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return fft.irfftn(a.conj() * b, shape)[lags]

    a = transforms(j)
    b = transforms(j + 1)
    overlap = summed(a[0], b[0]) / math.prod(pairs.grid)
    power = (summed(a[2], b[0]) + summed(a[0], b[2])) / 2
    correlation = summed(a[1], b[1]) / (power + 1e-3 * power.max() + spectra.NOTHING)
    scores = -overlap * np.log1p(-(correlation.clip(0, 0.999) ** 2))
    return scores * (overlap > LEAST_OVERLAP * overlap.max())


def _refined(pairs: Pairs, motion: Motion, steady: bool = True) -> Motion:
    """Climb the likelihood from a motion, with one velocity or with one for each gap."""
    rate = motion.decay.at(pairs.k)
    noise = spectra.noise_spectrum(motion.rings, motion.decay).at(pairs.k, 0)
    terms = []
    for j, gap in enumerate(pairs.gaps):
        (a, b), share, _ = pairs.aligned(j, motion.velocities[j] * gap)
        weight = share * pairs.copies * np.exp(-rate * gap) / (noise * growth(rate, gap))
        terms.append((weight * a.conj() * b, gap))
    if steady:
        return motion_at(pairs, motion.velocities + _climb(pairs, terms))
    return motion_at(pairs, motion.velocities + [_climb(pairs, [term]) for term in terms])


def _climb(pairs: Pairs, terms: list[tuple[np.ndarray, float]]) -> np.ndarray:
    """Return the `v` near 0 that maximises the sum of `Re(cross exp(i k . v gap))`."""
    k = np.stack([axis.ravel() for axis in np.broadcast_arrays(*wavenumbers(pairs.shape))])
    longest = max(gap for _, gap in terms)
    merged: dict[float, np.ndarray] = {}
    for cross, gap in terms:
        merged[round(gap, 9)] = merged.get(round(gap, 9), 0) + cross.ravel()
    # An axis of one cell shows no motion.
    k = k * (np.array(pairs.grid) > 1)[:, None]
    velocity = np.zeros(len(k))
    for _ in range(8):
        turned = [
            (cross * turn(pairs.shape, -velocity * gap).ravel(), gap)
            for gap, cross in merged.items()
        ]
        slope = -k @ sum(gap * cross.imag for cross, gap in turned)
        values, vectors = np.linalg.eigh(
            k * sum(gap**2 * cross.real for cross, gap in turned) @ k.T
        )
        curvature = np.abs(values) + 1e-6 * np.abs(values).max() + spectra.NOTHING
        step = vectors @ (vectors.T @ slope / curvature)
        cells = np.linalg.norm(step) * longest
        velocity += step / max(cells, 1)
        if cells < 1e-3:
            break
    return velocity
