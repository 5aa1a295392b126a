"""A fixed background, under something that moves or flickers."""

from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from torchbridge.frames import spectra
from torchbridge.frames.conjugate import solve
from torchbridge.frames.law import Decay, FieldLaw, Track, odd_size, track_of, turn
from torchbridge.frames.pairs import Pairs
from torchbridge.frames.posterior import Posterior

STEPS = 20


def average(frames: np.ndarray) -> np.ndarray:
    """Return each cell's mean over the frames, and NaN where none has a value."""
    counts = (~np.isnan(frames)).sum(0)
    return np.nansum(frames, axis=0) / np.where(counts, counts, np.nan)


def under_motion(frames: np.ndarray, times: np.ndarray, track: Track) -> np.ndarray:
    """Return the background that leaves the rest most predictable along the track.

    An average keeps a smear of what moves. This is generalised least squares instead, for a rest
    that is an autoregression along each trajectory.
    """
    mean = average(frames)
    shifts = np.diff(track.at(times), axis=0)
    if not shifts.any():
        return mean
    grid = frames.shape[1:]
    shape = tuple(odd_size(n + 4 * (n > 1)) for n in grid)
    axes = tuple(range(-len(grid), 0))
    inside = (..., *(slice(n) for n in grid))
    turns = torch.from_numpy(np.stack([turn(shape, shift) for shift in shifts]))
    seen = ~np.isnan(frames)
    # A cell is followed if the frame before shows where it came from, which excludes wrapping.
    sources = [
        ndimage.shift(before.astype(float), shift, order=1) > 0.999
        for before, shift in zip(seen, shifts, strict=False)
    ]
    followed = torch.from_numpy(seen[1:] & np.stack(sources)).double()
    observed = torch.from_numpy(seen).double()

    def moved(x: Tensor, factors: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(x, shape, axes) * factors, shape, axes)[inside]

    def normal(rest: Tensor, kept: float) -> Tensor:
        rest = rest * observed
        change = followed * (rest[1:] - kept * moved(rest[:-1], turns))
        earlier = observed[:-1] * moved(change, turns.conj())
        alone = rest.sum(0) - (followed * rest[1:]).sum(0)
        return (change - kept * earlier).sum(0) + (1 - kept**2) * alone

    rest = torch.from_numpy(np.nan_to_num(frames - mean))
    correction = torch.zeros_like(rest[0])
    for _ in range(2):
        left = (rest - correction) * observed
        before = followed * moved(left[:-1], turns)
        after = followed * left[1:]
        power = float((before**2 + after**2).sum()) / 2 + spectra.NOTHING
        kept = min(max(float((before * after).sum()) / power, 0), 0.995)
        right = normal(left, kept)
        enough = 1e-4 * float(right.square().sum())
        correction += solve(partial(normal, kept=kept), right, torch.clone, enough, STEPS)
    return mean + correction.numpy()


def pinned(background: np.ndarray) -> Posterior:
    """Return the law of a background, whose holes are filled according to its own spectrum."""
    times = np.arange(2.0)
    still = np.zeros((1, background.ndim))
    spectrum = spectra.start_spectrum(Pairs(np.stack([background] * 2), times).rings(still))
    law = FieldLaw(track_of(times, still), Decay(), spectrum, spectrum)
    return Posterior(law, background[None], times[:1])
