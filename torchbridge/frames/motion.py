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
# The search looks at details of these sizes, in cells.
WIDTHS = (1.5, 6.0)
# What a velocity of its own must add to a gap's log likelihood.
GAP_EVIDENCE = 3.0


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
    searches = [_search(pairs, width) for width in WIDTHS]
    guesses = {tuple(common) for common, _ in searches if common.any()}
    starts = [still, *(motion_at(pairs, np.array(guess)) for guess in sorted(guesses))]
    steady = max((_refined(pairs, start, rounds=1) for start in starts), key=_merit)
    steady = _refined(pairs, steady, rounds=5)
    # The best of many shifts gains something by chance.
    chance = GAP_EVIDENCE + math.log(math.prod(pairs.grid)) / 2
    best = steady if steady.information > still.information + chance else still
    if len(pairs.gaps) == 1:
        return best
    unsteady = best
    for _, own in searches:
        unsteady = _where_better(pairs, unsteady, own)
    unsteady = _refined(pairs, unsteady, rounds=3, steady=False)
    # Gaps that say little stay with the rest, so each must earn a velocity of its own.
    gains = _gains(unsteady, best.rings)
    leaps = np.abs(unsteady.velocities - best.velocities).max(1) * pairs.gaps > WIDTHS[-1]
    earned = gains > np.where(leaps, chance, GAP_EVIDENCE)
    mixed = motion_at(pairs, np.where(earned[:, None], unsteady.velocities, best.velocities))
    needed = best.information + chance + GAP_EVIDENCE * earned.sum()
    return mixed if mixed.information > needed else best


def _merit(motion: Motion) -> float:
    return motion.information


def _gains(motion: Motion, other: Rings) -> np.ndarray:
    """Return how much better each gap is explained by a motion than in the other alignment."""
    own = spectra.gap_information(motion.rings, motion.decay, motion.rings)
    return own - spectra.gap_information(other, motion.decay, motion.rings)


def _where_better(pairs: Pairs, motion: Motion, velocities: np.ndarray) -> Motion:
    """Give a motion these velocities in the gaps that they explain better."""
    better = _gains(motion, pairs.rings(velocities)) < 0
    return motion_at(pairs, np.where(better[:, None], velocities, motion.velocities))


def _search(pairs: Pairs, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the velocities that best correlate details of about `width` cells.

    The first is one for all gaps, and the second has one for each.
    """
    typical = np.quantile(pairs.gaps, 0.5, method="lower")
    farthest = [int(FARTHEST * n) for n in pairs.grid]
    shifts = [np.arange(-cells, cells + 1) for cells in farthest]
    # Of shifts that do about as well, as along stripes, the shortest is taken.
    lengths = sum(np.ix_(*((axis / n) ** 2 for axis, n in zip(shifts, pairs.grid, strict=True))))

    def peak(scores: np.ndarray) -> np.ndarray:
        index = np.argmax((scores + 1e-9) * (1 - 0.1 * lengths))
        return np.subtract(np.unravel_index(index, scores.shape), farthest)

    total = np.zeros([len(axis) for axis in shifts])
    own = []
    for j, gap in enumerate(pairs.gaps):
        scores = _correlations(pairs, j, width, farthest)
        own.append(peak(scores) / gap)
        lags = [np.round(axis * gap / typical).astype(int) for axis in shifts]
        # Whatever is out of range lands on the border of zeros.
        index = [(lag + n + 1).clip(0, 2 * n + 2) for lag, n in zip(lags, farthest, strict=True)]
        total += np.pad(scores, 1)[np.ix_(*index)]
    return peak(total) / typical, np.array(own)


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


def _refined(pairs: Pairs, motion: Motion, rounds: int, steady: bool = True) -> Motion:
    """Climb the likelihood from a motion, with one velocity or with one for each gap."""
    for _ in range(rounds):
        step = _step(pairs, motion, steady)
        if np.abs(step).max() * pairs.gaps.max() < 1e-3:
            break
        motion = motion_at(pairs, motion.velocities + step)
        # The windows move with the guess and hold it back, so the step may be far too short.
        for _ in range(6 * steady):
            further = motion_at(pairs, motion.velocities + step)
            if further.information < motion.information + 0.1:
                break
            motion = further
            step = 2 * step
    return motion


def _step(pairs: Pairs, motion: Motion, steady: bool) -> np.ndarray:
    """Return the best change of velocity, while the windows and the decay stay as they are."""
    rate = motion.decay.at(pairs.k)
    noise = spectra.noise_spectrum(motion.rings, motion.decay).at(pairs.k, 0)
    terms = []
    for j, gap in enumerate(pairs.gaps):
        (a, b), share, _ = pairs.aligned(j, motion.velocities[j] * gap)
        weight = share * pairs.copies * np.exp(-rate * gap) / (noise * growth(rate, gap))
        terms.append((weight * a.conj() * b, gap))
    if steady:
        return _climb(pairs, terms)
    return np.array([_climb(pairs, [term]) for term in terms])


def _climb(pairs: Pairs, terms: list[tuple[np.ndarray, float]]) -> np.ndarray:
    """Return the `v` near 0 that maximises the sum of `Re(cross exp(i k . v gap))`."""
    k = np.stack([axis.ravel() for axis in np.broadcast_arrays(*wavenumbers(pairs.shape))])
    longest = max((gap for cross, gap in terms if cross.any()), default=0.0)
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
