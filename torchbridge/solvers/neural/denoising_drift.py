"""The drift of a generative model: towards the end that a denoiser expects."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from torchbridge import _random
from torchbridge._layout import Layout
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import NetworkDenoiser
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.denoising.schedule import NoiseSchedule, Scales, loss_weight
from torchbridge.denoising.timed_steps import timed_steps
from torchbridge.denoising.variance import ErrorVariance
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.solvers.neural.drift_model import Regression
from torchbridge.solvers.neural.end_drift import TowardsEnd
from torchbridge.solvers.neural.pairing import Cloud
from torchbridge.solvers.neural.pairs import Pairs
from torchbridge.solvers.neural.teacher import Taught
from torchbridge.systems.slots import Memo

_LEVELS = 1024
_MOST_WEIGHT = 5.0


class _TrainingLevels(NamedTuple):
    """Holds the schedule, the levels that the network trains on, and their scales."""

    schedule: NoiseSchedule
    levels: Tensor
    scales: Scales


class DenoisingDrift(TowardsEnd):
    """Serves starts of noise that are independent of the end.

    The network sees the noisy end of `denoising.schedule` in place of the positions, padded with
    zeros to `inputs` values, and its time is the noise level. So it has the same task under every
    system.
    """

    units = ("centre", "unit")
    ahead = 1
    needs_states = False
    centre: Tensor
    unit: Tensor

    def __init__(
        self,
        network: nn.Module,
        layout: Layout,
        outputs: int,
        inputs: int,
        groups: int,
        of_images: bool,
        schedule_type: type[NoiseSchedule],
    ) -> None:
        super().__init__(network, layout, outputs)
        self.inputs = inputs
        self.of_images = of_images
        self.schedule_type = schedule_type
        self.errors = ErrorVariance(max(1, groups), outputs).to(self.place)
        self._memo: Memo[_TrainingLevels] = Memo()

    def calibrate(
        self,
        timeline: Timeline,
        clouds: Sequence[Cloud],
        pairs: Sequence[Pairs],
        generator: Generator,
    ) -> None:
        points, mass = clouds[1]
        x = points[:, : self.outputs]
        self.centre = (mass.to(x) @ x).to(timeline.knots)
        unit = (mass.to(x) @ (x - self.centre.to(x)).square()).mean().sqrt().to(timeline.knots)
        self.unit = unit.where(unit > 0, 1.0)
        schedule = self._levels(timeline).schedule
        if schedule.observed > 1 and not schedule.is_isotropic:
            warnings.warn(
                "From noise to several components of each state, the system's feedback magnifies a"
                " network's errors, and more so at a higher resolution. DiffusionBridge does not.",
                stacklevel=2,
            )

    def _levels(self, timeline: Timeline) -> _TrainingLevels:
        system = timeline.system

        def build() -> _TrainingLevels:
            t0, t1 = timeline.times
            observed = self.outputs // system.copies
            schedule = self.schedule_type(system, observed, float(self.unit), interval=(t0, t1))
            levels = (torch.arange(_LEVELS).to(timeline.knots) + 0.5) / _LEVELS
            scales = schedule.statistic(schedule.time(levels)).scales
            return _TrainingLevels(schedule, levels, scales)

        return self._memo.get([self.unit, *(system.flow_inputs() or [])], build)

    def _padded(self, noisy: Tensor) -> Tensor:
        extra = self.inputs - self.outputs
        return nn.functional.pad(noisy, (0, extra)) if extra else noisy

    def _denoiser(self, schedule: NoiseSchedule, group: int | None) -> NetworkDenoiser:
        def network(t: Tensor, noisy: Tensor) -> Tensor:
            return self.predict(t, self._padded(noisy), group)

        return NetworkDenoiser(network, self.like, schedule, self.errors, self.of_images)

    def examples(
        self, timeline: Timeline, parts: Mapping[int, Pairs | Taught], generator: Generator
    ) -> Regression:
        _, levels, scales = self._levels(timeline)
        pairs = parts[0]
        assert isinstance(pairs, Pairs)
        x1 = pairs.x1[:, : self.outputs].to(self.like)
        end = (x1 - self.centre.to(x1)).div_(self.unit.to(x1))
        # Each batch covers the levels evenly.
        offset = _random.uniform((), levels.device, generator)
        spaced = torch.arange(len(x1), device=levels.device) + offset
        places = (spaced * (_LEVELS / len(x1))).long()
        chosen = Scales(scales.signal[places], scales.noise[places])
        noisy = chosen.noised(end, _random.beside(generator, end.device))
        level = levels[places].to(end)
        weight = loss_weight(level, _MOST_WEIGHT)
        return Regression(level, self._padded(noisy), end, weight, pairs.groups)

    def _observe(self, examples: Regression, squares: Tensor, steps: int) -> None:
        self.errors.add(examples.t, squares, examples.groups, steps)

    def predict_end(
        self, timeline: Timeline, j: int, t: Tensor, x: Tensor, group: int | None
    ) -> Tensor:
        schedule, levels, _ = self._levels(timeline)
        given = Conditioning((self.outputs,), self.centre.double(), self.unit)
        level = schedule.level(t).clamp(levels[0], levels[-1])
        statistic = schedule.statistic(t.clamp(schedule.earliest, schedule.t1 - 1e-6))
        end = self._denoiser(schedule, group).denoise(level, statistic.of(x, given.base), given)
        return given.in_data_units(end)

    def _grid(self, timeline: Timeline, j: int, steps: int) -> tuple[Tensor, Tensor]:
        schedule = self._levels(timeline).schedule
        # These networks err most near the end, and shorter steps there would add those errors up.
        return timed_steps(schedule, steps, self.dtype)

    def _widened(
        self, timeline: Timeline, step: SamplerStep, last: bool, group: int | None
    ) -> SamplerStep:
        assert step.t is not None
        schedule = self._levels(timeline).schedule
        level = float(schedule.level(step.t))
        denoiser = self._denoiser(schedule, group)
        widened = denoiser.widened(step, level, last, group, unit=float(self.unit))
        separate = schedule.observed == 1 or schedule.is_isotropic
        # A model from a file of format 3 or earlier keeps the samples that it gave.
        if widened.posterior_std is None or separate or self.schedule_type is not NoiseSchedule:
            return widened
        # Noise on each component alone would also fall on combinations that are already known.
        scale = self.unit * self.errors.ratio(level, group) ** 0.5
        factor = scale * schedule.posterior_factor(schedule.inside(step.t))
        return step._replace(extrapolation=0.0, posterior_factor=factor)
