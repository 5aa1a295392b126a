"""The pairs of images that training starts with, and the rule that chooses them.

Bridge matching arrives at the law of its pairs' ends only if it sets out from the law of their
starts. The Gaussian bridge's coupling is nearly the right one, but one of its ends is drawn and not
real. So it is used only where the drawn images pass for real ones. Otherwise real images are
matched with real ones.
"""

import math
from collections.abc import Sequence

import torch
from torch import Generator, Tensor

from torchbridge import _transport
from torchbridge.data.crops import cut
from torchbridge.data.image_sets import ImageSets
from torchbridge.solvers.neural.spectra import Spectra

# The ways to pair in which the Gaussian bridge draws one end.
DRAWN = ("drawn sources", "drawn targets")
_LAGS = (1, 2, 4)
_QUANTILES = 64
_MOST_VALUES = 2**20
# Drawn starts pass if they close the gap between the two sets to this share. A network learns to
# make whatever its ends are, so drawn ends have to come closer.
_GAP_OF_STARTS = 0.75
_GAP_OF_ENDS = 0.25
# Neither passes if its brightnesses are off by this share of the real ones' spread.
_GAP_OF_BRIGHTNESS = 0.35


def _contrasts(x: Tensor) -> Tensor:
    """Return quantiles of the differences between near pixels, for each lag, axis and channel."""
    found = []
    for axis in range(2, x.ndim):
        along = x.movedim(axis, -1).transpose(0, 1)
        for lag in (lag for lag in _LAGS if lag < x.shape[axis]):
            steps = (along[..., lag:] - along[..., :-lag]).flatten(1).sort().values
            places = (torch.arange(_QUANTILES) + 0.5) * (steps.shape[1] / _QUANTILES)
            found.append(steps[:, places.long()])
    return torch.cat(found) if found else x.new_zeros(1)


def _gap(x: Tensor, y: Tensor) -> float:
    """Return the mean Wasserstein distance between the contrasts of two sets."""
    return float((_contrasts(x) - _contrasts(y)).abs().mean())


def _has_brightnesses_of(real: Tensor, drawn: Tensor) -> bool:
    """Contrasts do not show how the images' own means vary, as between day and night."""
    levels = (torch.arange(_QUANTILES).double() + 0.5) / _QUANTILES
    means = (x.flatten(2).double().mean(2) for x in (real, drawn))
    ours, theirs = ((x - x.mean(0)).quantile(levels, 0) for x in means)
    spread = real.transpose(0, 1).flatten(1).std(1, correction=0)
    return bool(((ours - theirs).abs().mean(0) <= _GAP_OF_BRIGHTNESS * spread).all())


def gaps_left(
    sets: Sequence[Tensor], spectra: Spectra, noise: float, generator: Generator
) -> list[float]:
    """Return the share of the gap between the sets that drawn sources leave, and drawn targets.

    What also lies between the two halves of a set is put down to chance.
    """
    sets = [x[:: max(1, x.numel() // _MOST_VALUES)] for x in sets]
    between = max(_gap(*sets), 1e-30)
    shares = []
    for real, other, own in zip(sets, sets[::-1], (spectra.turned(), spectra)):
        chance = _gap(*real.chunk(2)) if len(real) > 1 else 0.0
        drawn = own.partners(other, noise, generator)
        share = (_gap(drawn, real) - chance) / between
        shares.append(share if _has_brightnesses_of(real, drawn) else math.inf)
    return shares


def choose(
    coupling: str, sets: Sequence[Tensor], spectra: Spectra, noise: float, generator: Generator
) -> tuple[str, str]:
    """Return for each direction of time one of `DRAWN`, or a coupling of real images."""
    if coupling in ("minibatch", "independent"):
        return coupling, coupling
    if coupling == "gaussian":
        return DRAWN
    shares = gaps_left(sets, spectra, noise, generator)

    def best(own: int, other: int) -> str:
        if shares[own] <= _GAP_OF_STARTS:
            return DRAWN[own]
        return DRAWN[other] if shares[other] <= _GAP_OF_ENDS else "minibatch"

    return best(0, 1), best(1, 0)


def draw(
    pairs: str,
    sets: ImageSets,
    spectra: Spectra,
    noise: float,
    count: int,
    side: int,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Return crops of sources and of targets, paired in this way."""
    read = {"drawn sources": sets[1:], "drawn targets": sets[:1]}.get(pairs, sets)
    like = spectra.means.shape[1:]
    crops = [x for own in read for x in own.draw(count, side, like, generator)]
    real = widened(cut(crops, side, generator))
    if pairs == "drawn sources":
        return spectra.turned().partners(real, noise, generator), real
    if pairs == "drawn targets":
        return real, spectra.partners(real, noise, generator)
    starts, ends = real.chunk(2)
    if pairs == "minibatch":
        cost = torch.cdist(starts.flatten(1), ends.flatten(1)).square().cpu().double()
        ends = ends[_transport.assignment(cost, torch.ones(count, dtype=torch.long))]
    return starts, ends


def widened(x: Tensor) -> Tensor:
    """Return images in single precision at least."""
    return x.to(torch.promote_types(x.dtype, torch.float32))
