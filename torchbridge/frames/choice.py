"""Three accounts of the frames, and the choice among them.

The frames cross-fade; or they are a transported field; or they are one over a fixed background.
Each account predicts a few of the given frames from their neighbours, and a simpler one stands
unless another does clearly better. The same errors then correct the size of its noise.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from torchbridge.frames import background, spectra
from torchbridge.frames.law import Decay, FieldLaw, Track, track_of
from torchbridge.frames.motion import Motion, find_motion, motion_at
from torchbridge.frames.pairs import Pairs, Rings
from torchbridge.frames.posterior import Posterior

MOST_HELD_OUT = 8
# An account replaces a simpler one if its squared error is less than this share of that one's.
CLEARLY = 0.97
# Held-out errors rescale the noise's variance within these bounds, and by half as much, in the
# logarithm, when they are only so few.
RESCALING = (1 / 16, 4.0)
FEW_ERRORS = 1000
# A squared error that is only rounding.
ROUNDING = 1e-20


class Account(NamedTuple):
    """A law, and the fixed background that its field lies over, if there is one."""

    name: str
    law: FieldLaw
    background: np.ndarray | None = None


class Trial:
    """An account's predictions of the `held` frames, each from the two frames beside it."""

    def __init__(
        self, account: Account, frames: np.ndarray, times: np.ndarray, held: np.ndarray
    ) -> None:
        self.account = account
        others = np.delete(np.arange(len(frames)), held)
        # The track forgets where the held frames were, and the background what they showed.
        track = Track(times[others], account.law.track.positions[others])
        law = replace(account.law, track=track)
        if account.background is not None:
            fixed = background.under_motion(frames[others], times[others], track)
            frames = frames - np.where(np.isnan(fixed), np.nanmean(fixed), fixed)
        self.times = times[held, None]
        self.posteriors = [
            Posterior(law, frames[[j - 1, j + 1]], times[[j - 1, j + 1]], rough=True) for j in held
        ]
        self.seen = ~np.isnan(frames[held])
        self.means = self._predictions(None)
        self.error = float(np.square(self.means - frames[held][self.seen]).mean())

    def calibrated(self) -> Account:
        """Return the account, with noise whose spread is nearer to the errors that it made."""
        draws = self._predictions(torch.Generator().manual_seed(0))
        spread = float(np.square(draws - self.means).mean())
        ratio = np.clip((self.error + ROUNDING) / (spread + ROUNDING), *RESCALING)
        factor = float(ratio ** (len(draws) / (len(draws) + FEW_ERRORS)))
        law = self.account.law
        return self.account._replace(law=replace(law, noise=law.noise.scaled(factor)))

    def _predictions(self, generator: torch.Generator | None) -> np.ndarray:
        asked = zip(self.posteriors, self.times, strict=True)
        return torch.cat([posterior.at(t, generator) for posterior, t in asked]).numpy()[self.seen]


def choose(frames: np.ndarray, times: np.ndarray) -> tuple[Account, dict[str, float]]:
    """Return the best account of frames that all hold values, and each one's held-out RMS error."""
    pairs = Pairs(frames, times)
    still = np.zeros((len(times) - 1, frames.ndim - 1))
    fade = Account("cross-fade", _law(track_of(times, still), pairs.rings(still), Decay()))
    motion = find_motion(pairs)
    transport = Account("transport", _moving_law(times, motion))
    if len(frames) == 2:
        return (transport if motion.velocities.any() else fade), {}
    accounts = [fade, transport, _over_background(frames, times)]
    count = min(MOST_HELD_OUT, max(len(frames) // 3, 1))
    held = np.linspace(0, len(frames) - 1, 2 * count + 1)[1::2].round().astype(int)
    trials = [Trial(account, frames, times, held) for account in accounts]
    best = trials[0]
    for trial in trials[1:]:
        if trial.error < CLEARLY * best.error - ROUNDING:
            best = trial
    return best.calibrated(), {trial.account.name: trial.error**0.5 for trial in trials}


def _law(track: Track, rings: Rings, decay: Decay) -> FieldLaw:
    noise = spectra.noise_spectrum(rings, decay)
    return FieldLaw(track, decay, noise, spectra.start_spectrum(rings))


def _moving_law(times: np.ndarray, motion: Motion) -> FieldLaw:
    return _law(track_of(times, motion.velocities), motion.rings, motion.decay)


def _over_background(frames: np.ndarray, times: np.ndarray) -> Account:
    motion = find_motion(Pairs(frames - background.average(frames), times))
    fixed = background.under_motion(frames, times, track_of(times, motion.velocities))
    law = _moving_law(times, motion_at(Pairs(frames - fixed, times), motion.velocities))
    # The background has taken one frame's worth of the noise, and errs by as much again.
    inflation = (len(frames) + 1) / (len(frames) - 1)
    noise = law.noise.scaled(inflation)
    return Account("transport over a background", replace(law, noise=noise), fixed)
