"""Decay and spectra, by the Whittle likelihood of each frame given the one before it."""

import numpy as np
from scipy import optimize

from torchbridge.frames.law import Decay, Spectrum, growth
from torchbridge.frames.pairs import Rings

# A spectrum spans no more than this, and no mode is taken to be more predictable than this share
# of its variance. Past either, conditioning slows down and gains nothing.
RANGE = 1e-7
LEAST_CHANGE = 1e-5
# The variance of frames that are constant, in their own units.
NOTHING = 1e-40
# What a further parameter must add to the log likelihood.
EVIDENCE = 10.0


def start_spectrum(rings: Rings) -> Spectrum:
    """Return the spectrum of a frame."""
    variances = _pooled(rings, (rings.earlier + rings.later) / 2)
    return Spectrum(rings.k, _floored(variances), float((rings.levels**2).mean()))


def noise_spectrum(rings: Rings, decay: Decay) -> Spectrum:
    """Return the likeliest spectrum of the noise under this decay."""
    drift = np.diff(rings.levels) ** 2 / rings.gaps
    return Spectrum(rings.k, _floored(_noise(rings, decay)), float(drift.mean()))


def information(rings: Rings, decay: Decay) -> float:
    """Return how much the log likelihood of the frames gains from knowing the frame before."""
    gained = _noise(rings, decay) * growth(decay.at(rings.k), rings.gaps)
    alone = _pooled(rings, rings.later) + NOTHING
    return float((rings.counts * np.log(alone / gained)).sum() / 2)


def gap_information(rings: Rings, decay: Decay, pooled: Rings) -> np.ndarray:
    """Return each gap's part of the information, under the spectra of the `pooled` rings."""
    gained = _noise(pooled, decay) * growth(decay.at(rings.k), rings.gaps)
    alone = _pooled(pooled, pooled.later) + NOTHING
    gains = np.log(alone / gained) + rings.later / alone - _change(rings, decay) / gained
    return (rings.counts * gains).sum(1) / 2


def fit_decay(rings: Rings) -> Decay:
    """Return the likeliest decay. Its power is 1, plain diffusion, unless the frames object."""

    def decay(x: np.ndarray) -> Decay:
        return Decay(*np.exp(x[:2]).tolist(), *x[2:].tolist())

    def loss(x: np.ndarray) -> float:
        return -information(rings, decay(x))

    bounds = [(-14.0, 3.0), (-14.0, 7.0), (0.25, 1.5)]
    starts = [np.array([a, b]) for a in (-8.0, -3.0, -1.0, 1.0) for b in (-8.0, -3.0, 0.0, 3.0)]
    plain = optimize.minimize(loss, min(starts, key=loss), method="L-BFGS-B", bounds=bounds[:2])
    free = optimize.minimize(loss, np.append(plain.x, 1.0), method="L-BFGS-B", bounds=bounds)
    return decay(free.x if free.fun < plain.fun - EVIDENCE else plain.x)


def _change(rings: Rings, decay: Decay) -> np.ndarray:
    """Return the power of what the earlier frames do not predict of the later ones."""
    kept = np.exp(-decay.at(rings.k) * rings.gaps)
    change = rings.later - 2 * kept * rings.cross + kept**2 * rings.earlier
    return np.maximum(change, 0) + LEAST_CHANGE * rings.later * np.minimum(rings.gaps, 1)


def _noise(rings: Rings, decay: Decay) -> np.ndarray:
    return _pooled(rings, _change(rings, decay) / growth(decay.at(rings.k), rings.gaps)) + NOTHING


def _pooled(rings: Rings, powers: np.ndarray) -> np.ndarray:
    return (rings.counts * powers).sum(0) / np.maximum(rings.counts.sum(0), 1e-12)


def _floored(variances: np.ndarray) -> np.ndarray:
    return variances + RANGE * variances.max() + NOTHING
