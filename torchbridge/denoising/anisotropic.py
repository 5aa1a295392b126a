"""A denoiser for systems whose values lose their noise at different rates."""

import math

from torch import Tensor

from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Wrapper
from torchbridge.linalg.blocks import apply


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
