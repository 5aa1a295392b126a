"""A student, which goes straight to where its teacher's probability flow ends.

It starts from one of a few levels, its *stages*. Its network is told the stage and the guidance
through its time, so that any network can be a student.
"""

import warnings
from collections.abc import Iterator, Sequence

from torch import Tensor

from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.linalg.pinning import Pinned

MOST_GUIDANCE = 4.0
# A network ignores its input at the time 0, so the first stage has a later one.
_FIRST_TIME = 0.12
# Guidance adds up to this much to the time.
_GUIDED_TIME = 0.16


def _usable(stages: Sequence[float], guidance: Tensor | float, noise: float) -> Sequence[float]:
    if not noise:
        return stages[:1]
    return stages if guidance == 1 else [stages[0], stages[-1]]


def warn_of_unused_dials(
    stages: Sequence[float], evaluations: int | None, guidance: float, noise: float
) -> None:
    """Say what a student cannot do as asked. `evaluations` is None if it was left as it is."""
    most = len(_usable(stages, guidance, noise))
    if evaluations is not None and evaluations > most:
        warnings.warn(
            f"With guidance={guidance:g} and noise={noise:g}, a distilled model takes at most"
            f" {most} of the {evaluations} evaluations.",
            stacklevel=3,
        )
    if 0 < noise < 1:
        warnings.warn(f"A distilled model takes noise={noise:g} for noise=1.", stacklevel=3)


class Distilled(Wrapper):
    """`guidance` is a number, or in training a vector with one for each row."""

    def __init__(self, inner: Denoiser, stages: Sequence[float], guidance: Tensor | float) -> None:
        super().__init__(inner)
        if not isinstance(guidance, Tensor) and not 1 <= guidance <= MOST_GUIDANCE:
            raise ValueError(
                f"A distilled model takes guidance from 1 to {MOST_GUIDANCE:g}, not {guidance}."
            )
        self.stages = stages
        self.guidance = guidance

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        time = level.clamp_min(_FIRST_TIME) + _GUIDED_TIME * (1 - 1 / self.guidance)
        return self.inner.denoise(time, noisy, given)

    def steps(self, given: Conditioning, evaluations: int, noise: float) -> Iterator[SamplerStep]:
        """Each further evaluation starts from the last end with fresh noise.

        So without noise there is only one. A guided flow does not pass through such states, so it
        only polishes its end, from the last stage.
        """
        used = _usable(self.stages, self.guidance, noise)[:evaluations]
        levels = self.schedule.like.new_tensor([*used, 1.0])
        for k, (signal, spread) in enumerate(zip(*self.schedule.at(levels[1:]))):
            law = Pinned(0 * signal, signal, None, spread)
            yield SamplerStep(levels[k], law, noisy=k + 1 < len(used))
