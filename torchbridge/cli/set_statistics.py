"""Measure sets of images that have no partners: how rough they are, and how their spectra differ.

Each image is `(C, *sides)`, and sizes may differ.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torchbridge.bases import Cosine

TILE = 8
# A mode counts as having at least this share of the mean power, so that an empty one does not
# decide a distance.
_LEAST_POWER = 1e-6


def roughness(images: Iterable[Tensor]) -> float:
    """Return the RMS difference between neighbouring pixels, along every side."""
    total = 0.0
    count = 0
    for image in images:
        for axis in range(1, image.ndim):
            differences = image.double().diff(dim=axis)
            total += float(differences.square().sum())
            count += differences.numel()
    return math.sqrt(total / count) if count else 0.0


class Spectrum:
    """Gathers the mean and the variance of each cosine mode, over square tiles of this `side`."""

    def __init__(self, side: int, images: Iterable[Tensor] = ()) -> None:
        self.side = side
        self.tiles = 0
        self.total = torch.zeros((), dtype=torch.float64)
        self.squares = torch.zeros((), dtype=torch.float64)
        for image in images:
            self.add(image)

    def add(self, image: Tensor) -> None:
        sides = image.ndim - 1
        tiles = image.double()
        for axis in range(1, image.ndim):
            tiles = tiles.unfold(axis, self.side, self.side)
        modes = Cosine((self.side,) * sides).to_modes(tiles.flatten(1, sides)).flatten(2)
        self.tiles += modes.shape[1]
        self.total = self.total + modes.sum(1)
        self.squares = self.squares + modes.square().sum(1)

    @property
    def brightness(self) -> float:
        """The mean of all the values."""
        return float(self.total[:, 0].mean()) / (self.tiles * math.sqrt(self.total.shape[1]))

    @property
    def variances(self) -> Tensor:
        """The variance of each channel's modes, `(C, modes)`."""
        return (self.squares / self.tiles - (self.total / self.tiles).square()).clamp_min(0)

    def distance(self, other: "Spectrum") -> float | None:
        """Return the log-spectral distance in dB: the RMS, over the modes, of the variances' ratio.

        It is None if either set has a single tile, or if neither varies.
        """
        both = torch.stack([self.variances, other.variances])
        if min(self.tiles, other.tiles) < 2 or not both.any():
            return None
        ours, theirs = 10 * both.clamp_min(_LEAST_POWER * both.mean()).log10()
        return float((ours - theirs).square().mean().sqrt())
