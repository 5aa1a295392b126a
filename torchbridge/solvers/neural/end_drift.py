"""Networks that predict the end of the interval. They sample by exact bridge steps towards it."""

from functools import partial
from itertools import pairwise

import torch
from torch import Generator, Tensor

from torchbridge import _derivatives
from torchbridge.bridges import free_ends
from torchbridge.denoising import sampler
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.linalg.blocks import apply, flat
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.control_drift import ControlDrift, before_the_end
from torchbridge.solvers.neural.drift_model import DriftModel
from torchbridge.solvers.neural.pairs import Pairs


class TowardsEnd(DriftModel):
    """Steers along the bridge to the end that a subclass predicts."""

    def predict_end(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
        """Return the first `outputs` components of the state at the end of interval `j`."""
        raise NotImplementedError

    def _grid(self, timeline: Timeline, j: int, steps: int) -> tuple[Tensor, Tensor]:
        """Return the times at which to predict, then the end; and how far to extrapolate each."""
        raise NotImplementedError

    def _widened(
        self, timeline: Timeline, step: SamplerStep, last: bool, group: int | None
    ) -> SamplerStep:
        """Give a step that begins with a new prediction any variance that is known of that."""
        return step

    def control(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
        kernel = timeline.kernel
        t0, t1 = timeline.knots[j : j + 2]
        rule = free_ends.feedback(
            kernel, self.outputs // kernel.copies, before_the_end(t, t0, t1), t1
        )
        return rule.control(x, self.predict_end(timeline, j, t, x, group))

    def _steps(
        self,
        timeline: Timeline,
        j: int,
        now: float,
        wanted: list[float],
        count: int,
        group: int | None,
    ) -> dict[float, SamplerStep]:
        """Return the steps of interval `j` from `now` on, by the time that each reaches.

        A wanted time cuts a step in two, and the second part reuses the prediction of the first.
        """
        kernel = timeline.kernel
        observed = self.outputs // kernel.copies
        last = max(wanted)
        grid, extrapolations = self._grid(timeline, j, count)
        steps = {}
        for (low, high), extrapolation in zip(pairwise(grid.tolist()), extrapolations):
            if high <= now or low >= last:
                continue
            stops = sorted({min(high, last), *(t for t in wanted if now < t < high)})
            for stop in stops:
                law = free_ends.pin(kernel, observed, kernel.time(now), kernel.time(stop), grid[-1])
                steps[stop] = SamplerStep(None, law)
                if stop == stops[0]:
                    first = SamplerStep(kernel.time(now), law, extrapolation)
                    steps[stop] = self._widened(timeline, first, bool(high == grid[-1]), group)
                now = stop
        return steps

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
        wanted = _derivatives.constant(times, "the times of simulated paths").tolist()
        now = float(start)
        found = {now: x}
        for j, (t0, t1) in enumerate(pairwise(timeline.knots.tolist())):
            if t1 <= now or t0 >= max(wanted):
                continue
            by_stop = self._steps(timeline, j, now, wanted, steps, group)
            predict = partial(self.predict_end, timeline, j, group=group)
            for stop, state in zip(by_stop, sampler.walk(predict, x, by_stop.values(), generator)):
                now = stop
                x = state
                if stop in wanted:
                    found[stop] = state
        return torch.stack([found[time] for time in wanted])


class EndDrift(TowardsEnd, ControlDrift):
    """Predicts the ends of any pairs, relative to the path of the means.

    At first the network predicts the whole end. As the noise that is left dwindles, the prediction
    hands over to the state's free motion, and the network's part shrinks with that noise. So its
    errors never outgrow a bridge's reach. `control_units` are those of the network's part.
    """

    def _handover(
        self, timeline: Timeline, j: int, t: Tensor, relative: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the part of the prediction that free motion gives, and the scale of the rest."""
        kernel = timeline.kernel
        t0, t1 = timeline.knots[j : j + 2]
        ahead = kernel.step(before_the_end(t, t0, t1), t1)
        whole = kernel.step(t0, t1).factor.norm(dim=-1, keepdim=True)
        left = ahead.factor.norm(dim=-1, keepdim=True) / whole
        scale = flat(left.clamp_max(1), kernel.copies)[..., : self.outputs].to(relative)
        return (1 - scale**2) * apply(ahead.matrix, relative)[:, : self.outputs], scale

    def _draw(
        self,
        timeline: Timeline,
        j: int,
        t: Tensor,
        pairs: Pairs,
        dtype: torch.dtype,
        generator: Generator,
    ) -> tuple[Tensor, Tensor]:
        x = super()._draw(timeline, j, t, pairs, torch.float64, generator)[0]
        free, scale = self._handover(timeline, j, t.repeat(2), x)
        end = (pairs.x1 - self.centres[j + 1])[:, : self.outputs].repeat(2, 1)
        return x.to(dtype), ((end - free) / scale).to(dtype)

    def _weight(self, timeline: Timeline, j: int, t: Tensor) -> Tensor:
        return torch.ones_like(t)

    def predict_end(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
        relative = self._about_the_means(timeline, j, t, x)[0]
        free, scale = self._handover(timeline, j, t, relative)
        learned = self._learned(timeline, j, t, relative, group)
        return self.centres[j + 1, : self.outputs] + free + scale * learned

    def _grid(self, timeline: Timeline, j: int, steps: int) -> tuple[Tensor, Tensor]:
        # The end is revealed like the square root of the time left, so steps shorten towards it.
        left = torch.linspace(1, 0, steps + 1).to(timeline.knots).square()
        return torch.lerp(timeline.knots[j + 1], timeline.knots[j], left), 0 * left[1:]
