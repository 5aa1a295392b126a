"""A denoiser for systems whose values lose their noise at different rates."""

import math
import warnings
from collections.abc import Iterator

from torch import Tensor

from torchbridge.denoising import gaussian_steps
from torchbridge.denoising.angles import SHORT_TURN, Ruler
from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Wrapper
from torchbridge.denoising.sampler import SamplerStep
from torchbridge.errors import PrecisionWarning
from torchbridge.linalg.blocks import apply

# Long steps are good enough while the ends' not being Gaussian moves a value by less than this.
_MOST_MISFIT = 0.08


class Anisotropic(Wrapper):
    """Carries a prediction, made as if all values had the same noise, to the noise that each has.

    It stays exact for standard normal ends, and its errors shrink with the noise.
    """

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        prediction = self.inner.denoise(level, noisy, given)
        angle = (math.pi / 2 * level).to(noisy)[..., None]
        departure = (prediction - angle.sin() * noisy) / angle.cos().clamp_min(1e-4)
        signal, noise = self.schedule.at(level)
        return apply(signal, noisy, apply(noise, departure))

    def steps(self, given: Conditioning, evaluations: int, noise: float) -> Iterator[SamplerStep]:
        """Yield steps that each turn the fastest value alike, and warn if they were too long."""
        if evaluations == 1:
            yield from self.inner.steps(given, evaluations, noise)
            return
        ruler = Ruler.of(self.schedule)
        ruler.warn_of_gaps()
        misfits: list[Tensor] = []
        levels = ruler.divided(evaluations)
        yield from gaussian_steps.steps_through(self, given, levels, noise, misfits)
        # How few evaluations to spend is the user's choice. What the system adds to that is not.
        stretched = ruler.length > 1.5 * math.pi / 2
        long = ruler.length / evaluations > SHORT_TURN
        if stretched and long and any(misfit > _MOST_MISFIT for misfit in misfits):
            warnings.warn(
                "This system reveals its values one after another, which leaves each too few of"
                f" the {evaluations} evaluations. The samples' spread may be off; pass"
                f" evaluations={math.ceil(ruler.length / SHORT_TURN)} or more.",
                PrecisionWarning,
                stacklevel=2,
            )
