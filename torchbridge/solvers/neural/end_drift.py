"""Networks that predict the end of the interval. They sample by exact bridge steps towards their guess."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import cast

import torch
from torch import Generator, Tensor, nn

from torchbridge import _derivatives, _random
from torchbridge._layout import Layout
from torchbridge.bridges import free_ends
from torchbridge.denoising import sampler
from torchbridge.denoising.pacing import Pacing
from torchbridge.denoising.sampler import Move
from torchbridge.denoising.variance import Errors
from torchbridge.linalg.blocks import affine, apply, eye, flat, join
from torchbridge.linalg.factors import solve, thin_qr, tria
from torchbridge.linalg.pinning import Pinned
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.control_drift import ControlField
from torchbridge.solvers.neural.drift_model import Examples, Field
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.systems.slots import Memo

# Noise levels that generation trains on.
_LEVELS = 1024
# The weight of an example is the inverse of the variance still unknown, up to about this much.
_MOST_WEIGHT = 5.0


class _Guessing(Field):
    def guess(self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        """The first `outputs` components of the state at the end of interval `j`."""
        raise NotImplementedError

    def _grid(self, timeline: Timeline, j: int, steps: int) -> tuple[Tensor, Tensor]:
        """The times at which to guess, then the end; and how far to carry each guess on, as in `Pacing.leads`."""
        raise NotImplementedError

    def _move(self, timeline: Timeline, move: Move, last: bool, group: int | None) -> Move:
        """A step that begins with a new guess."""
        return move

    def control(self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        flow, (t0, t1) = timeline.flow, timeline.knots[j : j + 2]
        rule = free_ends.feedback(flow, self.outputs // flow.copies, t.clamp_max(t1 - 1e-6 * (t1 - t0)), t1)
        return rule.control(x, self.guess(timeline, j, t, x, group))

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
        flow = timeline.flow
        wanted = _derivatives.constant(times, "the times of simulated paths").tolist()
        now = float(start)
        found, last, observed = {now: x}, max(wanted), self.outputs // flow.copies
        for j in [j for j, (t0, t1) in enumerate(pairwise(timeline.knots.tolist())) if t1 > now and t0 < last]:
            (grid, leads), stops, moves = self._grid(timeline, j, steps), [], []
            for (low, high), lead in zip(pairwise(grid.tolist()), leads):
                if high > now and low < last:
                    for k, stop in enumerate(sorted({min(high, last), *(t for t in wanted if now < t < high)})):
                        law = free_ends.pin(flow, observed, flow.time(now), flow.time(stop), grid[-1])
                        moves.append(
                            Move(None, law)
                            if k
                            else self._move(timeline, Move(flow.time(now), law, lead), high == grid[-1], group)
                        )
                        stops.append(now := stop)
            for stop, x in zip(stops, sampler.walk(partial(self.guess, timeline, j, group=group), x, moves, generator)):  # noqa: B020
                if stop in wanted:
                    found[stop] = x
        return torch.stack([found[time] for time in wanted])


class EndField(_Guessing, ControlField):
    """For any pairs, relative to the path of the means. `control_units` are those of what is predicted.

    At first the network guesses the whole end. As the noise that is left dwindles, the guess hands over to the state's
    free motion and the network's part shrinks with that noise, so that its errors never outgrow a bridge's reach.
    """

    def _handover(self, timeline: Timeline, j: int, t: Tensor, relative: Tensor) -> tuple[Tensor, Tensor]:
        """The part of the guess that free motion gives, and the scale of the rest."""
        flow, (t0, t1) = timeline.flow, timeline.knots[j : j + 2]
        ahead = flow.step(t.clamp_max(t1 - 1e-6 * (t1 - t0)), t1)
        left = ahead.factor.norm(dim=-1, keepdim=True) / flow.step(t0, t1).factor.norm(dim=-1, keepdim=True)
        scale = flat(left.clamp_max(1), flow.copies)[..., : self.outputs].to(relative)
        return (1 - scale**2) * apply(ahead.matrix, relative)[:, : self.outputs], scale

    def _draw(
        self, timeline: Timeline, j: int, t: Tensor, pairs: Pairs, dtype: torch.dtype, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        x = super()._draw(timeline, j, t, pairs, torch.float64, generator)[0]
        free, scale = self._handover(timeline, j, t.repeat(2), x)
        end = (pairs.x1 - self.centres[j + 1])[:, : self.outputs].repeat(2, 1)
        return x.to(dtype), ((end - free) / scale).to(dtype)

    def _weight(self, timeline: Timeline, j: int, t: Tensor) -> Tensor:
        return torch.ones_like(t)

    def guess(self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        relative = self._about_the_means(timeline, j, t, x)[0]
        free, scale = self._handover(timeline, j, t, relative)
        return self.centres[j + 1, : self.outputs] + free + scale * self._learned(timeline, j, t, relative, group)

    def _grid(self, timeline: Timeline, j: int, steps: int) -> tuple[Tensor, Tensor]:
        # The end is revealed like the square root of the time left, so steps shorten towards it.
        left = torch.linspace(1, 0, steps + 1).to(timeline.knots).square()
        return torch.lerp(timeline.knots[j + 1], timeline.knots[j], left), 0 * left[1:]


class NoiseField(_Guessing):
    """For starts of noise that are independent of the end.

    The state then bears on the end only through one statistic: the standardised end plus white noise, scaled to unit
    variance. The network sees that in place of the positions, and its time is the progress of `Pacing`. So it has the
    same task under every system.
    """

    units = ("centre", "unit")
    ahead, needs_states = 1, False
    centre: Tensor
    unit: Tensor

    def __init__(
        self, network: nn.Module, layout: Layout, outputs: int, inputs: int, groups: int, images: bool
    ) -> None:
        """The statistic is padded with zeros to `inputs` values."""
        super().__init__(network, layout, outputs)
        self.inputs, self.errors, self.of_images = inputs, Errors(max(1, groups), outputs).to(self.place), images
        self._memo: Memo[tuple[Pacing, Tensor, Tensor, Tensor]] = Memo()

    def calibrate(
        self, timeline: Timeline, clouds: Sequence[Cloud], pairs: Sequence[Pairs], generator: Generator
    ) -> None:
        x, mass = clouds[1][0][:, : self.outputs], clouds[1][1]
        self.centre = (mass.to(x) @ x).to(timeline.knots)
        unit = (mass.to(x) @ (x - self.centre.to(x)).square()).mean().sqrt().to(timeline.knots)
        self.unit = unit.where(unit > 0, 1.0)

    def _levels(self, timeline: Timeline) -> tuple[Pacing, Tensor, Tensor, Tensor]:
        """The clock; and for each level its progress, and how the statistic responds to the end and to noise."""

        def build() -> tuple[Pacing, Tensor, Tensor, Tensor]:
            observed = self.outputs // timeline.system.copies
            t0, t1 = timeline.knots.tolist()
            pacing = Pacing(timeline.system, observed, t0, t1, float(self.unit))
            progress = (torch.arange(_LEVELS).to(timeline.knots) + 0.5) / _LEVELS
            return pacing, progress, *self._statistic(pacing, pacing.time(progress))[:2]

        return self._memo.get([self.unit, *(timeline.system.flow_inputs() or [])], build)

    def _statistic(self, pacing: Pacing, t: Tensor) -> tuple[Tensor, Tensor, Tensor, Pinned]:
        """Its responses to the standardised end, to its own noise and to the state; and the state's law."""
        law = pacing.state_given_end(t)
        whitener = solve(law.factor, eye(pacing.flow.size, t))
        directions, signal = thin_qr(self.unit.double() * whitener @ law.end)
        identity = eye(pacing.observed, t)
        scale = solve(tria(join([identity, signal])), identity)
        return scale @ signal, scale, scale @ directions.mT @ whitener, law

    def _padded(self, statistic: Tensor) -> Tensor:
        extra = self.inputs - self.outputs
        return torch.nn.functional.pad(statistic, (0, extra)) if extra else statistic

    def examples(self, timeline: Timeline, parts: Mapping[int, Pairs | Taught], generator: Generator) -> Examples:
        (_, progress, signal, noise), (_, x1, groups) = self._levels(timeline), cast(Pairs, parts[0])
        target = (x1[:, : self.outputs].to(self.dtype) - self.centre.to(self.dtype)).div_(float(self.unit))
        # Each batch covers the levels evenly.
        spaced = torch.arange(len(x1), device=x1.device) + _random.uniform((), x1.device, generator)
        levels = (spaced * (_LEVELS / len(x1))).long()
        statistic = apply(signal[levels], target, apply(noise[levels], _random.normal(target.shape, target, generator)))
        t = progress[levels].to(target)
        weight = 1 / ((math.pi / 2 * t).cos().square() + 1 / _MOST_WEIGHT)
        return Examples(t, self._padded(statistic), target, weight, groups)

    def guess(self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None) -> Tensor:
        pacing, progress, *_ = self._levels(timeline)
        now = pacing.progress(t).clamp(progress[0], progress[-1])
        inner = t.clamp(pacing.times[1], pacing.times[-1] - 1e-6)
        *_, reader, law = self._statistic(pacing, inner)
        statistic = apply(reader, x - affine(law.shift, (law.end, self.centre.double())))
        return self.centre + self.unit * self.predict(now, self._padded(statistic), group).double()

    def _grid(self, timeline: Timeline, j: int, steps: int) -> tuple[Tensor, Tensor]:
        pacing = self._levels(timeline)[0]
        # Even steps: these networks err most near the end, and shorter steps there would add those errors up.
        times = pacing.steps(steps)
        return times, pacing.leads(times)

    def _observe(self, examples: Examples, squares: Tensor, steps: int) -> None:
        self.errors.add(examples.t, squares, examples.groups, steps)

    def _move(self, timeline: Timeline, move: Move, last: bool, group: int | None) -> Move:
        """Images get no noise after the last guess, where it would show as grain."""
        progress = float(self._levels(timeline)[0].progress(cast(Tensor, move.t)))
        plain = last and (self.of_images or not progress)
        return move if plain else self.errors.doubting(move, progress, group, float(self.unit), 1.0)
