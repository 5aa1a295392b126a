"""What was learned from a stack of frames, as plain data in the user's units."""

from typing import Any

import numpy as np

from torchbridge.frames.choice import Account
from torchbridge.frames.law import Shape
from torchbridge.frames.stack import Stack

# Above this share of missing values, the rough patches that learning puts in them pass for noise.
_SPARSE = 0.4


def report_of(
    stack: Stack, account: Account, held_out: dict[str, float], padded: Shape
) -> dict[str, Any]:
    """Return the report that `FrameBridge` documents."""
    law = account.law
    ticks = stack.ticks(stack.times)
    velocities = np.diff(law.track.at(ticks), axis=0) / np.diff(ticks)[:, None]
    variances = law.noise.variances * stack.scale * stack.scale / stack.tick
    return {
        "model": account.name,
        "velocity": (law.track.velocity / stack.tick).tolist(),
        "velocities": (velocities / stack.tick).tolist(),
        "diffusivity": law.decay.diffusivity / stack.tick,
        "power": law.decay.power,
        "damping": law.decay.damping / stack.tick,
        "spectrum": {"wavenumber": law.noise.knots.tolist(), "variance": variances.tolist()},
        "padding": [size - n for size, n in zip(padded, stack.frames.shape[1:], strict=True)],
        "missing": int(stack.frames.isnan().sum()) / stack.frames.numel(),
        "held_out": {name: error * stack.scale for name, error in held_out.items()},
        "notes": _notes(stack, account, held_out),
    }


def _notes(stack: Stack, account: Account, held_out: dict[str, float]) -> list[str]:
    notes = []
    track = account.law.track
    if account.law.is_cross_fade:
        notes.append("No motion or decay was found that beats a cross-fade, so the mean is one.")
    if account.background is not None:
        notes.append(
            "The frames share a fixed background, which neither moves nor counts as noise."
        )
    if not np.allclose(track.velocities, track.velocity):
        notes.append("The velocity changes from gap to gap; the one reported is the mean.")
    if not held_out:
        notes.append("With two frames, none could be held out to check what was learned.")
    unseen = int(stack.frames.isnan().all(0).sum())
    if unseen:
        notes.append(f"{unseen} cells are missing in every frame, and are filled all the same.")
    share = float(stack.frames.isnan().flatten(1).double().mean(1).median())
    if share > _SPARSE:
        notes.append(
            f"A typical frame lacks {share:.0%} of its values. If the holes are scattered, the"
            " spread is several times too wide, and from about 90% the motion is missed."
        )
    return notes
