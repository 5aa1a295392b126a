"""Three accounts of the frames, and the choice among them.

The frames cross-fade; or they are a transported field; or they are one over a fixed background.
Each account predicts a few of the given frames from their neighbours, and a simpler one stands
unless another does clearly better. The same errors then correct the size of its noise.
"""

import math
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
# One that leaps, has a background, or is told where held-out frames lay has to do this much better.
FAR_BETTER = 0.5
# A gap that strays from the gaps' average by more than this share of an axis is a leap, perhaps to
# something that only looks alike.
LEAP = 0.25
# Neighbouring cells of a sensor's noise have less than this correlation.
GRAIN = 0.25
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
    """An account's predictions of some inner frames, each from the two frames beside it.

    The background forgets what a held frame showed, and the track where it lay, unless `told`.
    """

    def __init__(
        self, account: Account, frames: np.ndarray, times: np.ndarray, told: bool = False
    ) -> None:
        self.account = account
        self.times: list[np.ndarray] = []
        self.posteriors = []
        truths = []
        for held in _folds(len(frames)):
            others = np.delete(np.arange(len(frames)), held)
            track = Track(times[others], account.law.track.at(times[others]))
            law = account.law if told else replace(account.law, track=track)
            rest = frames
            if account.background is not None:
                fixed = background.under_motion(frames[others], times[others], track)
                rest = frames - np.where(np.isnan(fixed), np.nanmean(fixed), fixed)
            for j in held:
                beside = [j - 1, j + 1]
                self.posteriors.append(Posterior(law, rest[beside], times[beside], rough=True))
                self.times.append(times[j, None])
                truths.append(rest[j])
        truth = np.stack(truths)
        self.seen = ~np.isnan(truth)
        self.means = self._predictions(None)
        self.error = float(np.square(self.means - truth[self.seen]).mean())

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


def _folds(count: int) -> list[np.ndarray]:
    """Return the inner frames to hold out, in turns that each hide at most a third of all."""
    held = np.arange(1, count - 1)
    if len(held) > MOST_HELD_OUT:
        held = held[np.linspace(0, len(held), 2 * MOST_HELD_OUT + 1)[1::2].astype(int)]
    turns = math.ceil(len(held) / (count // 3))
    return [held[turn::turns] for turn in range(turns)]


def choose(frames: np.ndarray, times: np.ndarray) -> tuple[Account, dict[str, float]]:
    """Return the best account of frames that all hold values, and each one's held-out RMS error.

    Where successive frames show different cells, it is learned from frames that are further apart.
    """
    for stride in range(1, len(frames)):
        pairs = Pairs(frames[::stride], times[::stride])
        rings = pairs.rings(np.zeros((len(pairs.gaps), frames.ndim - 1)))
        if rings.counts.any():
            return _best(frames[::stride], pairs, rings, is_whole=stride == 1)
    raise ValueError(
        "The frames show different cells, with too few in common to learn how the field changes."
    )


def _best(
    frames: np.ndarray, pairs: Pairs, rings: Rings, is_whole: bool
) -> tuple[Account, dict[str, float]]:
    """`rings` are those of no motion. Only a whole stack has a background in every cell seen."""
    times = pairs.times
    motion = find_motion(pairs)
    fade = Account("cross-fade", _law(track_of(times, 0 * motion.velocities), rings, Decay()))
    transport = Account("transport", _moving_law(times, motion))
    moves = motion.velocities.any()
    if len(frames) == 2:
        return (transport if moves else fade), {}
    accounts = [fade, transport, *([_over_background(frames, times)] if is_whole else [])]
    trials = [Trial(account, frames, times) for account in accounts]
    best = trials[0]
    for trial in trials[1:]:
        if trial.error < CLEARLY * best.error - ROUNDING and _is_sure(trial, trials[0], frames):
            best = trial
    # A field that sways is carried, though its neighbours do not say where a frame lies.
    sways = np.ptp(motion.velocities, axis=0).any() and not _leaps(transport.law.track, pairs.grid)
    if sways and best.account is not transport:
        told = Trial(transport, frames, times, told=True)
        if told.error < FAR_BETTER * best.error - ROUNDING:
            best = trials[1] = told
    return best.calibrated(), {trial.account.name: trial.error**0.5 for trial in trials}


def _is_sure(trial: Trial, fade: Trial, frames: np.ndarray) -> bool:
    """Whether a win over two gaps, which is what a trial bridges, should also hold over one."""
    account = trial.account
    # One held-out frame cannot tell a decay from a field that passes through its mean.
    if len(frames) == 3 and not account.law.track.positions.any():
        return False
    # Over two gaps, things that blink in place are nearer to their average than to a cross-fade.
    may_blink = account.background is not None and not _is_grain(frames - account.background)
    if may_blink or _leaps(account.law.track, frames.shape[1:]):
        return trial.error < FAR_BETTER * fade.error
    return True


def _is_grain(rest: np.ndarray) -> bool:
    """Whether neighbouring cells are all but unrelated, as in a sensor's noise."""
    rest = np.nan_to_num(rest).swapaxes(-1, 1 + int(np.argmax(rest.shape[1:])))
    return bool(abs((rest[..., 1:] * rest[..., :-1]).sum()) < GRAIN * np.square(rest).sum())


def _leaps(track: Track, grid: tuple[int, ...]) -> bool:
    strays = np.abs(track.velocities - track.velocities.mean(0)) * np.diff(track.times)[:, None]
    return bool((strays / grid > LEAP).any())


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
