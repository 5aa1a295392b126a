"""A network that predicts the control, and its simulator.

The path between the snapshots' means is known exactly, so the network sees states relative to it
and returns the control relative to it, both in units of their spread.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Generator, Tensor

from torchbridge import _derivatives, _devices, _random
from torchbridge.bridges.matching import draw_times
from torchbridge.bridges.paths import interval_of
from torchbridge.linalg.blocks import apply
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.drift_model import DriftModel, Regression
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.solvers.trainable import wide_states
from torchbridge.systems.targets import draw_targets

# How much of the target's noise the loss weight allows for. Mirrored draws cancel most of it, and
# allowing for all of it leaves the end of each interval underfitted, which blurs the next snapshot.
_NOISE_SHARE = 0.05
# This many bridges are drawn in each interval to set the units.
_DRAWS = 2000
_LEAST_DRAWS = 64


def before_the_end(t: Tensor, t0: Tensor, t1: Tensor) -> Tensor:
    """Keep times off the end of an interval, where a bridge's control is unbounded."""
    return t.clamp_max(t1 - 1e-6 * (t1 - t0))


class ControlDrift(DriftModel):
    """Regresses on the controls of exact bridges."""

    units: ClassVar[tuple[str, ...]] = ("centres", "state_units", "control_units")
    mirrored = 2
    centres: Tensor
    state_units: Tensor
    control_units: Tensor

    def calibrate(
        self,
        timeline: Timeline,
        clouds: Sequence[Cloud],
        pairs: Sequence[Pairs],
        generator: Generator,
    ) -> None:
        self.centres = torch.stack([mass @ x for x, mass in clouds]).to(timeline.knots)
        spreads = [self._spreads(timeline, j, some, generator) for j, some in enumerate(pairs)]
        self.state_units, self.control_units = map(torch.stack, zip(*spreads))

    def _spreads(
        self, timeline: Timeline, j: int, pairs: Pairs, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Return the root mean squares of the states and of the targets in one interval."""
        t0, t1 = timeline.knots[j : j + 2]
        width = timeline.system.state_dim
        draws = wide_states.sample_rows(_DRAWS, width, _LEAST_DRAWS)
        count = len(pairs.x1)
        rows = _random.permutation(count, pairs.x1.device, generator)[:draws]
        rows = rows.repeat(math.ceil(draws / count))
        t = t0 + (t1 - t0) * 0.8 * self._fractions(len(rows), t0.device, generator)
        size = max(1, wide_states.block_rows(self.mirrored * len(rows), width) // self.mirrored)
        state = control = t0.new_zeros(())
        for block, times in zip(rows.split(size), t.split(size)):
            x, target = self._draw(timeline, j, times, pairs.take(block), torch.float64, generator)
            share = len(block) / len(rows)
            state = state + share * x.square().mean(0)
            control = control + share * target.square().mean(0)
        return state.sqrt(), control.sqrt()

    def _fractions(self, count: int, device: torch.device, generator: Generator) -> Tensor:
        return _random.uniform((count,), device, generator)

    def _times(
        self, count: int, t0: float, t1: float, device: torch.device, generator: Generator
    ) -> Tensor:
        return draw_times((count,), t0, t1, device, generator)

    def _draw(
        self,
        timeline: Timeline,
        j: int,
        t: Tensor,
        pairs: Pairs,
        dtype: torch.dtype,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        """Draw states and targets on the pairs' bridges, relative to the mean path.

        Each pair gives two rows, one in each half, with opposite noise.
        """
        ends = zip(pairs.ends(), self.centres[j : j + 2])
        relative = ((x - centre).to(dtype) for x, centre in ends)
        x0, x1 = (_devices.moved(x, self.like.device).repeat(2, 1) for x in relative)
        noise = _random.normal(pairs.x1.shape, x0, _random.beside(generator, x0.device))
        mirrored = torch.cat([noise, -noise])
        t0, t1 = timeline.times[j : j + 2]
        return draw_targets(timeline.kernel, t0, t.repeat(2), t1, x0, x1, mirrored, False)

    def _rows(
        self, timeline: Timeline, j: int, some: Pairs | Taught, generator: Generator
    ) -> tuple[Tensor, ...]:
        """Return times, and states and targets as `_draw` does."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        if isinstance(some, Taught):
            relative, mean = self._about_the_means(timeline, j, some.t, some.x)
            target = self._unknown(timeline, j, some.t, relative, some.control - mean)
            return some.t, relative.to(dtype), target.to(dtype)
        t0, t1 = timeline.times[j : j + 2]
        t = self._times(len(some.x1), t0, t1, timeline.knots.device, generator)
        return t.repeat(2), *self._draw(timeline, j, t, some, dtype, generator)

    def _unknown(
        self, timeline: Timeline, j: int, t: Tensor, relative: Tensor, control: Tensor
    ) -> Tensor:
        """Return what the network has to learn of a control relative to the mean path's."""
        return control

    def _weight(self, timeline: Timeline, j: int, t: Tensor) -> Tensor:
        """Invert the target's variance, which is about that of its mean plus size^2 / (t1 - t)."""
        left = timeline.knots[j + 1] - t
        noise = _NOISE_SHARE * timeline.kernel.size**2 / self.control_units[j].square().mean()
        return left / (left + noise)

    def _clock(self, knots: Tensor, j: int, t: Tensor) -> Tensor:
        """Return the network's time. Each interval has an equal share of [0, 1), off its edges."""
        within = ((t - knots[j]) / (knots[j + 1] - knots[j])).clamp(1e-4, 1 - 1e-3)
        return (j + within) / (len(knots) - 1)

    def examples(
        self, timeline: Timeline, parts: Mapping[int, Pairs | Taught], generator: Generator
    ) -> Regression:
        """Mirrored draws stay side by side."""
        knots = timeline.knots
        intervals = []
        labels = []
        for j, some in parts.items():
            t, x, target = self._rows(timeline, j, some, generator)
            x = x / self.state_units[j].to(x)
            target = target / self.control_units[j].to(x)
            columns = self._clock(knots, j, t), x, target, self._weight(timeline, j, t)
            intervals.append([column.unflatten(0, (2, -1)).transpose(0, 1) for column in columns])
            if isinstance(some, Pairs) and some.groups is not None:
                labels.append(some.groups)
        count = sum(len(interval[0]) for interval in intervals)
        order = _random.permutation(count, knots.device, generator)
        like = self.like
        t, x, target, weight = (
            torch.cat([part.to(like) for part in column])[order].flatten(0, 1)
            for column in zip(*intervals)
        )
        groups = torch.cat(labels)[order].repeat_interleave(2) if labels else None
        return Regression(t, x, target, weight, groups)

    def _about_the_means(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the states relative to the mean path, and that path's control."""
        t0, t1 = timeline.knots[j : j + 2]
        state, control = timeline.kernel.targets(t0, before_the_end(t, t0, t1), t1)
        ends = self.centres[j : j + 2].double()
        return x - state.mean(*ends), control.mean(*ends)

    def _learned(
        self, timeline: Timeline, j: int, t: Tensor, relative: Tensor, group: int | None
    ) -> Tensor:
        time = self._clock(timeline.knots, j, t)
        prediction = self.predict(time, relative / self.state_units[j], group)
        return prediction * self.control_units[j].double()

    def control(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
        relative, mean = self._about_the_means(timeline, j, t, x)
        return mean + self._learned(timeline, j, t, relative, group)

    def simulate(
        self,
        timeline: Timeline,
        x: Tensor,
        start: Tensor,
        times: Tensor,
        steps: int,
        group: int | None,
        generator: Generator | None,
    ) -> Tensor:
        """The linear part and the noise are exact.

        The control's effect is integrated by the trapezoidal rule, predicting its far end.
        """
        kernel = timeline.kernel
        knots = timeline.knots
        wanted = _derivatives.constant(times, "the times of simulated paths").tolist()
        crossed = [t for t in knots.tolist() if start < t < max(wanted)]
        stops = sorted({float(start), *wanted, *crossed})
        found = {stops[0]: x}
        for low, high in pairwise(stops):
            j = int(interval_of(knots, kernel.time(low)))
            count = max(1, math.ceil(steps * (high - low) / float(knots[j + 1] - knots[j]) - 1e-6))
            grid = torch.linspace(low, high, count + 1, dtype=knots.dtype, device=knots.device)
            moves = kernel.step(grid[:-1], grid[1:])
            half = (high - low) / count / 2
            for i in range(count):
                move = moves.at(i)
                early = move.matrix @ kernel.coefficients(grid[i]).B * half
                late = kernel.coefficients(grid[i + 1]).B * half
                control = self.control(timeline, j, grid[i], x, group)
                noise = _random.normal(x.shape, x, generator)
                x = move.mean(x) + apply(move.factor, noise) + apply(early, control)
                predicted = x + apply(late, control)
                x = x + apply(late, self.control(timeline, j, grid[i + 1], predicted, group))
            found[high] = x
        return torch.stack([found[time] for time in wanted])
