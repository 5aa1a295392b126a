"""Generated fields, cut from a larger one so that their edges are not periodic."""

import numpy as np


def field(times, grid, velocity, damping=0.0, diffusivity=0.0, slope=3.0, seed=0):
    """Return a stationary Gaussian field of unit variance that is carried, damped and diffused."""
    rng = np.random.default_rng(seed)
    span = times[-1] - times[0]
    whole = [int(2 * n + abs(v) * span) | 1 for n, v in zip(grid, velocity, strict=True)]
    k = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in whole), indexing="ij", sparse=True)
    squares = sum(axis**2 for axis in k)
    size = (squares + 0.15**2) ** (-slope / 4)
    size /= np.sqrt((size**2).mean())
    rate = damping + diffusivity * squares
    angle = sum(axis * v for axis, v in zip(k, velocity, strict=True))
    modes = size * np.fft.fftn(rng.normal(size=whole))
    frames = []
    for gap in np.diff(times, prepend=times[0]):
        fresh = size * np.sqrt(-np.expm1(-2 * rate * gap)) * np.fft.fftn(rng.normal(size=whole))
        modes = np.exp(-(rate + 1j * angle) * gap) * modes + fresh
        frames.append(np.fft.ifftn(modes).real[tuple(slice(n) for n in grid)])
    return np.stack(frames)


def blob(times, grid, start, velocity, width=3.0):
    """Return a Gaussian bump that moves at a steady velocity."""
    cells = np.stack(np.indices(grid), -1)
    centres = np.array(start) + np.outer(times, velocity)
    return np.stack([np.exp(-((cells - c) ** 2).sum(-1) / (2 * width**2)) for c in centres])


def rms(x):
    """Return the root mean square."""
    return float(np.sqrt(np.mean(np.square(np.asarray(x)))))
