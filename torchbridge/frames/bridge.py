"""The bridge through a stack of frames, in the data's units."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks, _derivatives, _limits, bases
from torchbridge.frames import background
from torchbridge.frames.choice import Account
from torchbridge.frames.law import magnitudes
from torchbridge.frames.posterior import Posterior
from torchbridge.frames.report import report_of
from torchbridge.frames.stack import Stack
from torchbridge.systems.heat import Heat


class FrameBridge:
    """A learned field pinned to frames, as `fill_frames` returns it.

    Results have the frames' units, grid, device and floating dtype, and carry no gradients.

    Attributes:
        report: What was learned, as plain data in cells and in the units of the frames and times.
            `velocity` has an entry for each axis, and `velocities` has those of each gap. The
            mode of wavenumber `k`, in radians a cell, decays at the rate
            `damping + diffusivity * |k| ** (2 * power)`. `spectrum` lists the noise's `variance`
            per unit of time at each `wavenumber`. `model` is the account that was chosen, and
            `held_out` has each account's RMS error on given frames that it did not see.
            `padding` is the cells added to each axis, `missing` is the share of NaN, and `notes`
            is a list of sentences.
    """

    def __init__(self, stack: Stack, account: Account, held_out: dict[str, float]) -> None:
        self._stack = stack
        self._law = account.law
        values = stack.values()
        self._background = None
        if account.background is not None:
            values -= account.background
            self._background = background.pinned(account.background)
        # An empty frame says nothing, so it is kept only to mark an end of the range.
        kept = ~np.isnan(values).reshape(len(values), -1).all(1)
        kept[[0, -1]] = True
        self._posterior = Posterior(account.law, values[kept], stack.ticks(stack.times)[kept])
        self.report: dict[str, Any] = report_of(stack, account, held_out, self._posterior.shape)

    @cached_property
    def system(self) -> Heat:
        """The learned reference, on the Fourier basis of the grid with its padding at the end.

        Its state is the frames less their mean and any fixed background. If the gaps have
        velocities of their own, it has their mean.
        """
        law = self._law
        shape = self._posterior.shape
        tick = self._stack.tick
        k = magnitudes(shape, half=False)
        basis = bases.Fourier(shape)
        # What second differences leave of the rate, all of it at a fractional power, is damping.
        diffusivity = law.decay.diffusivity if law.decay.power == 1 else 0.0
        damping = np.maximum(law.decay.at(k) - diffusivity * basis.eigenvalues.numpy(), 0)
        sigma = self._stack.scale * np.sqrt(law.noise.at(k, math.prod(shape)) / tick)
        return Heat(
            basis,
            diffusivity=diffusivity / tick,
            damping=torch.from_numpy(damping / tick),
            velocity=torch.from_numpy(law.track.velocity / tick),
            sigma=torch.from_numpy(sigma),
        )

    def mean(self, t: _checks.Time | _checks.Times) -> Tensor:
        """Return the expected field `(*grid)` at a time, or `(len(t), *grid)` at several."""
        return self._at(t, None)

    def sample(self, ts: _checks.Times, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw one history of the field, `(len(ts), *grid)`, at times in any order."""
        times = _checks.grid(ts, increasing=False)
        return self._at(times, torch.default_generator if generator is None else generator)

    def _at(self, t: Any, generator: torch.Generator | None) -> Tensor:
        stack = self._stack
        grid = stack.frames.shape[1:]
        asked = _checks.within(_derivatives.constant(t, "The time"), stack.times, "the frames")
        _limits.check_values(asked.numel() * grid.numel(), "The result", "Ask for fewer times.")
        if not asked.numel():
            return stack.frames.new_empty((*asked.shape, *grid))
        asked = asked.detach()
        ticks, order = np.unique(stack.ticks(asked.flatten()), return_inverse=True)
        fields = self._posterior.at(ticks, generator)
        if self._background is not None:
            fields += self._background.at(np.zeros(1), generator)
        fields = fields.mul_(stack.scale).add_(stack.level).to(stack.frames)
        # Changing units and back rounds, so observed cells are copied.
        knots = stack.ticks(stack.times)
        for row in np.flatnonzero(np.isin(ticks, knots)):
            frame = stack.frames[np.searchsorted(knots, ticks[row])]
            fields[row] = torch.where(frame.isnan(), fields[row], frame)
        return fields[torch.from_numpy(order)].reshape(*asked.shape, *grid)
