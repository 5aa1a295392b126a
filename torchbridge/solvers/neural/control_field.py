"""A learned control for one direction of time: its scaling, its loss and its simulator.

The path between the snapshots' means is known exactly, so the network sees states relative to it and returns
the control relative to it, both in units of their spread.
"""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._rows import joined
from torchbridge.bridges.matching import draw_times
from torchbridge.bridges.paths import interval_of
from torchbridge.linalg.blocks import apply
from torchbridge.systems.flow import Flow
from torchbridge.systems.targets import draw_targets

Pairs = tuple[Tensor, Tensor]

# How much of the target's noise the loss weight allows for. Mirrored draws cancel most of it, and allowing for all
# of it leaves the end of each interval underfitted, which blurs the next snapshot.
_NOISE_SHARE = 0.05


class Field(nn.Module):
    """`network` is trained, and `average` is its moving average, which is what gets used."""

    centres: Tensor
    state_units: Tensor
    control_units: Tensor

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.average = copy.deepcopy(network).requires_grad_(False)
        self._tracked: list[list[Tensor]] | None = None
        for name in ("centres", "state_units", "control_units"):
            self.register_buffer(name, torch.empty(0))

    def calibrate(
        self, flow: Flow, knots: Tensor, centres: Tensor, pairs: Sequence[Pairs], generator: Generator | None
    ) -> None:
        self.centres, states, controls = centres, [], []
        for j, (x0, x1) in enumerate(pairs):
            rows = _random.permutation(len(x0), x0.device, generator)[:2000].repeat(-(-2000 // len(x0)))
            t = knots[j] + 0.8 * (knots[j + 1] - knots[j]) * _random.uniform(rows.shape, knots.device, generator)
            x, control = self._draw(flow, knots, j, t, (x0[rows], x1[rows]), torch.float64, generator)
            states.append(x.square().mean(0).sqrt())
            controls.append(control.square().mean(0).sqrt())
        self.state_units, self.control_units = torch.stack(states), torch.stack(controls)

    def _draw(
        self,
        flow: Flow,
        knots: Tensor,
        j: int,
        t: Tensor,
        pairs: Pairs,
        dtype: torch.dtype,
        generator: Generator | None,
    ) -> Pairs:
        """States and controls on the pairs' bridges, relative to the mean path.

        Each pair gives two rows, one in each half, with opposite noise.
        """
        x0, x1 = ((x - centre).to(dtype).repeat(2, 1) for x, centre in zip(pairs, self.centres[j : j + 2]))
        noise = _random.normal(pairs[0].shape, x0, generator)
        t0, t1 = knots[j : j + 2].tolist()
        return draw_targets(flow, t0, t.repeat(2), t1, x0, x1, torch.cat([noise, -noise]), False)

    def _clock(self, knots: Tensor, j: int, t: Tensor) -> Tensor:
        """The network's time: each interval takes an equal share of [0, 1), and keeps off its edges."""
        within = ((t - knots[j]) / (knots[j + 1] - knots[j])).clamp(1e-4, 1 - 1e-3)
        return (j + within) / (len(knots) - 1)

    @property
    def dtype(self) -> torch.dtype:
        return next(self.average.parameters()).dtype

    def examples(self, flow: Flow, knots: Tensor, batches: dict[int, Pairs], generator: Generator) -> list[Tensor]:
        """The arguments of `loss` for the pairs of each interval, in random order, with mirrored draws side by side."""
        columns, dtype = [], self.dtype
        for j, pairs in batches.items():
            t0, t1 = knots[j : j + 2].tolist()
            t = draw_times((len(pairs[0]),), t0, t1, knots.device, generator)
            x, control = self._draw(flow, knots, j, t, pairs, torch.promote_types(dtype, torch.float32), generator)
            # The target's variance is about that of its mean plus size^2 / (t1 - t); weigh by the inverse.
            noise = _NOISE_SHARE * flow.size**2 / self.control_units[j].square().mean()
            clock, weight = self._clock(knots, j, t).repeat(2), ((t1 - t) / (t1 - t + noise)).repeat(2)
            rows = clock, x / self.state_units[j], control / self.control_units[j], weight
            columns.append([row.unflatten(0, (2, -1)).transpose(0, 1) for row in rows])
        order = _random.permutation(sum(len(column[0]) for column in columns), knots.device, generator)
        return [torch.cat(column).to(dtype)[order].flatten(0, 1) for column in zip(*columns)]

    def loss(self, t: Tensor, x: Tensor, target: Tensor, weight: Tensor) -> Tensor:
        guess = self.network(t, x)
        if guess.shape != target.shape:
            raise ValueError(
                f"network(t, x) must return one control for each state, shape {tuple(target.shape)}, but it returned"
                f" {tuple(guess.shape)}. Its width is system.noise_dim."
            )
        return (weight * (guess - target).square().mean(1)).mean()

    @torch.no_grad()
    def update_average(self, weight: float) -> None:
        if self._tracked is None:
            self._tracked = [[*self.average.parameters()], [*self.network.parameters()], [*self.average.buffers()]]
        kept, live, buffers = self._tracked
        torch._foreach_lerp_(kept, live, weight)
        for mine, theirs in zip(self.average.buffers(), self.network.buffers()) if buffers else ():
            mine.copy_(theirs)

    def control(self, flow: Flow, knots: Tensor, j: int, t: Tensor, x: Tensor) -> Tensor:
        t0, t1 = knots[j : j + 2]
        state, control = flow.targets(t0, t.clamp_max(t1 - 1e-6 * (t1 - t0)), t1)
        ends = self.centres[j : j + 2].double()
        relative = (x - state.mean(*ends)) / self.state_units[j]
        inputs = self._clock(knots, j, t).expand(len(x)).to(x.device, self.dtype), relative.to(self.dtype)
        guess = joined(map(self.average.eval(), *(part.split(2048) for part in inputs)), len(x))
        return control.mean(*ends) + guess * self.control_units[j]

    def simulate(
        self,
        flow: Flow,
        knots: Tensor,
        x: Tensor,
        start: Tensor,
        times: Tensor,
        steps: int,
        generator: Generator | None,
    ) -> Tensor:
        """Paths at `times` from `x` at `start`, with about `steps` steps for each interval.

        The linear part and the noise are exact. The control's effect is integrated by the trapezoidal rule, with
        a predictor for its far end.
        """
        wanted = times.tolist()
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
                control = self.control(flow, knots, j, grid[i], x)
                x = move.mean(x) + apply(move.factor, _random.normal(x.shape, x, generator)) + apply(early, control)
                x = x + apply(late, self.control(flow, knots, j, grid[i + 1], x + apply(late, control)))
            found[high] = x
        return torch.stack([found[time] for time in wanted])
