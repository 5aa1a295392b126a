"""The law of a field that is carried, diffused, damped and stirred by noise.

The Fourier mode of wavenumber `k`, in radians a cell, follows `dz = -(r + i k . v) z dt + s dw`.
Its rate is `r = damping + diffusivity |k|^(2 power)`, and `s^2` is the noise's spectrum. Over a
time `u` it is multiplied by `exp(-r u)`, turned, and gains the variance `s^2 growth(r, u)`.
Transforms are orthonormal, so white noise of unit variance has the spectrum 1.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

Shape = tuple[int, ...]


def wavenumbers(shape: Shape, half: bool = True) -> list[np.ndarray]:
    """Return each axis's wavenumbers, to broadcast over the modes of `rfftn`, or else `fftn`."""
    axes = [np.fft.fftfreq(n) for n in shape]
    if half:
        axes[-1] = np.fft.rfftfreq(shape[-1])
    return list(np.meshgrid(*(2 * np.pi * k for k in axes), indexing="ij", sparse=True))


def magnitudes(shape: Shape, half: bool = True) -> np.ndarray:
    """Return `|k|` for each mode."""
    return np.sqrt(sum(k**2 for k in wavenumbers(shape, half)))


def turn(shape: Shape, shift: np.ndarray) -> np.ndarray:
    """Return the factors on the modes of `rfftn` that move a field by `shift` cells."""
    factors = np.ones((), complex)
    for k, cells in zip(wavenumbers(shape), shift, strict=True):
        factors = factors * np.exp(-1j * k * cells)
    return factors


def growth(rate: np.ndarray, duration: np.ndarray | float) -> np.ndarray:
    """Return the variance that unit noise leaves in a mode after `duration`."""
    return duration * special.exprel(-2 * rate * duration)


def odd_size(least: float) -> int:
    """Return the next odd size with a quick transform. It has no Nyquist mode, so all can turn."""
    size = math.ceil(least) | 1
    while pow(3 * 5 * 7 * 11, 32, size):
        size += 2
    return size


@dataclass(frozen=True)
class Spectrum:
    """A variance for each mode: straight between knots in the logarithms, and level beyond them.

    `uniform` is the variance of a further part that is the same in every cell.
    """

    knots: np.ndarray
    variances: np.ndarray
    uniform: float = 0.0

    def at(self, k: np.ndarray, cells: int) -> np.ndarray:
        """Return the variances at the magnitudes `k`, on a grid of that many cells."""
        logs = np.log(np.maximum(k, self.knots[0]))
        variances = np.exp(np.interp(logs, np.log(self.knots), np.log(self.variances)))
        return variances + (k == 0) * cells * self.uniform

    def scaled(self, factor: float) -> "Spectrum":
        """Return the spectrum with every variance multiplied by a factor."""
        return Spectrum(self.knots, factor * self.variances, factor * self.uniform)


@dataclass(frozen=True)
class Decay:
    """How quickly each mode is forgotten. The field's mean never is."""

    damping: float = 0.0
    diffusivity: float = 0.0
    power: float = 1.0

    def at(self, k: np.ndarray) -> np.ndarray:
        """Return the rates at the magnitudes `k`."""
        return self.damping * (k > 0) + self.diffusivity * k ** (2 * self.power)


@dataclass(frozen=True)
class Track:
    """Where the flow has carried the field, `(T, axes)` in cells, at increasing times `(T,)`."""

    times: np.ndarray
    positions: np.ndarray

    @property
    def velocities(self) -> np.ndarray:
        """The velocity in each gap."""
        return np.diff(self.positions, axis=0) / np.diff(self.times)[:, None]

    @property
    def velocity(self) -> np.ndarray:
        """The mean velocity."""
        return (self.positions[-1] - self.positions[0]) / (self.times[-1] - self.times[0])

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the positions at any times. The first and last gaps' velocities go on outside."""
        gap = (np.searchsorted(self.times, times) - 1).clip(0, len(self.times) - 2)
        return self.positions[gap] + self.velocities[gap] * (times - self.times[gap])[:, None]

    def paused(self, times: np.ndarray, farthest: np.ndarray) -> "Track":
        """Return a track that waits in the middle of any gap in which it would go too far.

        What the frames at either end show is out of sight by then, so no mean depends on it.
        """
        velocities = np.diff(self.at(times), axis=0) / np.diff(times)[:, None]
        excesses = (np.abs(velocities) / farthest).max(1) * np.diff(times)
        if (excesses <= 1).all():
            return self
        knots = [times[0]]
        pieces = []
        for end, velocity, excess in zip(times[1:], velocities, excesses, strict=True):
            if excess > 1:
                moving = (end - knots[-1]) / (2 * excess)
                knots += [knots[-1] + moving, end - moving]
                pieces += [velocity, 0 * velocity]
            knots.append(end)
            pieces.append(velocity)
        return track_of(np.array(knots), np.array(pieces))


def track_of(times: np.ndarray, velocities: np.ndarray) -> Track:
    """Return the track that has these velocities `(T - 1, axes)` in its gaps."""
    steps = velocities * np.diff(times)[:, None]
    return Track(times, np.concatenate([np.zeros_like(steps[:1]), steps.cumsum(0)]))


@dataclass(frozen=True)
class FieldLaw:
    """A field's motion, decay and noise, and the spectrum of a frame before any is seen."""

    track: Track
    decay: Decay
    noise: Spectrum
    start: Spectrum

    @property
    def is_cross_fade(self) -> bool:
        """Whether the mean between two frames is their cross-fade."""
        return self.decay == Decay() and not self.track.positions.any()
