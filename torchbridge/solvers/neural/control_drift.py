"""A network that predicts the control, and its simulator.

The path between the snapshots' means is known exactly, so the network sees states relative to it and returns
the control relative to it, both in units of their spread.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import ClassVar

import torch
from torch import Generator, Tensor

from torchbridge import _derivatives, _random
from torchbridge.bridges.matching import draw_times
from torchbridge.bridges.paths import interval_of
from torchbridge.linalg.blocks import apply
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.drift_model import Examples, Field
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.solvers.trainable import wide_states
from torchbridge.systems.targets import draw_targets

# How much of the target's noise the loss weight allows for. Mirrored draws cancel most of it, and allowing for all
# of it leaves the end of each interval underfitted, which blurs the next snapshot.
_NOISE_SHARE = 0.05
# Bridges that are drawn in each interval to set the units.
_DRAWS, _LEAST_DRAWS = 2000, 64


class ControlField(Field):
    units: ClassVar[tuple[str, ...]] = ("centres", "state_units", "control_units")
    mirrored = 2
    centres: Tensor
    state_units: Tensor
    control_units: Tensor

    def calibrate(
        self, timeline: Timeline, clouds: Sequence[Cloud], pairs: Sequence[Pairs], generator: Generator
    ) -> None:
        self.centres, states, targets = torch.stack([mass @ x for x, mass in clouds]).to(timeline.knots), [], []
        width = timeline.system.state_dim
        draws = wide_states.sample_rows(_DRAWS, width, _LEAST_DRAWS)
        for j, some in enumerate(pairs):
            (t0, t1), count = timeline.knots[j : j + 2], len(some.x1)
            rows = _random.permutation(count, some.x1.device, generator)[:draws].repeat(-(-draws // count))
            t = t0 + (t1 - t0) * 0.8 * self._fractions(len(rows), t0.device, generator)
            size = max(1, wide_states.block_rows(self.mirrored * len(rows), width) // self.mirrored)
            state = control = t0.new_zeros(())
            for block, times in zip(rows.split(size), t.split(size)):
                x, target = self._draw(timeline, j, times, some.take(block), torch.float64, generator)
                share = len(block) / len(rows)
                state, control = state + share * x.square().mean(0), control + share * target.square().mean(0)
            states.append(state.sqrt())
            targets.append(control.sqrt())
        self.state_units, self.control_units = torch.stack(states), torch.stack(targets)

    def _fractions(self, count: int, device: torch.device, generator: Generator) -> Tensor:
        return _random.uniform((count,), device, generator)

    def _times(self, count: int, t0: float, t1: float, device: torch.device, generator: Generator) -> Tensor:
        return draw_times((count,), t0, t1, device, generator)

    def _draw(
        self, timeline: Timeline, j: int, t: Tensor, pairs: Pairs, dtype: torch.dtype, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """States and targets on the pairs' bridges, relative to the mean path.

        Each pair gives two rows, one in each half, with opposite noise.
        """
        x0, x1 = ((x - centre).to(dtype).repeat(2, 1) for x, centre in zip(pairs.ends(), self.centres[j : j + 2]))
        noise = _random.normal(pairs.x1.shape, x0, generator)
        t0, t1 = timeline.knots[j : j + 2].tolist()
        return draw_targets(timeline.flow, t0, t.repeat(2), t1, x0, x1, torch.cat([noise, -noise]), False)

    def _rows(self, timeline: Timeline, j: int, some: Pairs | Taught, generator: Generator) -> tuple[Tensor, ...]:
        """Times, and states and targets as in `_draw`."""
        dtype = torch.promote_types(self.dtype, torch.float32)
        if isinstance(some, Taught):
            relative, mean = self._about_the_means(timeline, j, some.t, some.x)
            return (
                some.t,
                relative.to(dtype),
                self._unknown(timeline, j, some.t, relative, some.control - mean).to(dtype),
            )
        t0, t1 = timeline.knots[j : j + 2].tolist()
        t = self._times(len(some.x1), t0, t1, timeline.knots.device, generator)
        return t.repeat(2), *self._draw(timeline, j, t, some, dtype, generator)

    def _unknown(self, timeline: Timeline, j: int, t: Tensor, relative: Tensor, control: Tensor) -> Tensor:
        """What the network has to learn of a control relative to the mean path's."""
        return control

    def _weight(self, timeline: Timeline, j: int, t: Tensor) -> Tensor:
        # The target's variance is about that of its mean plus size^2 / (t1 - t); weigh by the inverse.
        left = timeline.knots[j + 1] - t
        noise = _NOISE_SHARE * timeline.flow.size**2 / self.control_units[j].square().mean()
        return left / (left + noise)

    def _clock(self, knots: Tensor, j: int, t: Tensor) -> Tensor:
        """The network's time: each interval takes an equal share of [0, 1), and keeps off its edges."""
        within = ((t - knots[j]) / (knots[j + 1] - knots[j])).clamp(1e-4, 1 - 1e-3)
        return (j + within) / (len(knots) - 1)

    def examples(self, timeline: Timeline, parts: Mapping[int, Pairs | Taught], generator: Generator) -> Examples:
        """Mirrored draws stay side by side."""
        knots, dtype, columns = timeline.knots, self.dtype, []
        for j, some in parts.items():
            t, x, target = self._rows(timeline, j, some, generator)
            x, target = x / self.state_units[j].to(x), target / self.control_units[j].to(x)
            rows = self._clock(knots, j, t), x, target, self._weight(timeline, j, t)
            columns.append([row.unflatten(0, (2, -1)).transpose(0, 1) for row in rows])
        order = _random.permutation(sum(len(column[0]) for column in columns), knots.device, generator)
        t, x, target, weight = (torch.cat(column).to(dtype)[order].flatten(0, 1) for column in zip(*columns))
        groups = [some.groups for some in parts.values() if isinstance(some, Pairs) and some.groups is not None]
        return Examples(t, x, target, weight, torch.cat(groups)[order].repeat_interleave(2) if groups else None)

    def _about_the_means(self, timeline: Timeline, j: int, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """The states relative to the mean path, and that path's control."""
        t0, t1 = timeline.knots[j : j + 2]
        state, control = timeline.flow.targets(t0, t.clamp_max(t1 - 1e-6 * (t1 - t0)), t1)
        ends = self.centres[j : j + 2].double()
        return x - state.mean(*ends), control.mean(*ends)

    def _learned(self, timeline: Timeline, j: int, t: Tensor, relative: Tensor, group: int | None) -> Tensor:
        guess = self.predict(self._clock(timeline.knots, j, t), relative / self.state_units[j], group)
        return guess * self.control_units[j].double()

    def control(self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None) -> Tensor:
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

        The control's effect is integrated by the trapezoidal rule, with a predictor for its far end.
        """
        flow = timeline.flow
        knots = timeline.knots
        wanted = _derivatives.constant(times, "the times of simulated paths").tolist()
        stops = sorted({float(start), *wanted, *(t for t in knots.tolist() if start < t < max(wanted))})
        found = {stops[0]: x}
        for low, high in pairwise(stops):
            j = int(interval_of(knots, flow.time(low)))
            count = max(1, math.ceil(steps * (high - low) / float(knots[j + 1] - knots[j]) - 1e-6))
            grid = torch.linspace(low, high, count + 1, dtype=knots.dtype, device=knots.device)
            moves, half = flow.step(grid[:-1], grid[1:]), (high - low) / count / 2
            for i in range(count):
                move = moves.at(i)
                early, late = move.matrix @ flow.coefficients(grid[i]).B * half, flow.coefficients(grid[i + 1]).B * half
                control = self.control(timeline, j, grid[i], x, group)
                x = move.mean(x) + apply(move.factor, _random.normal(x.shape, x, generator)) + apply(early, control)
                x = x + apply(late, self.control(timeline, j, grid[i + 1], x + apply(late, control), group))
            found[high] = x
        return torch.stack([found[time] for time in wanted])
