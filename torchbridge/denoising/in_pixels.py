"""A denoiser of modes, from one that sees pixels or nodes."""

from torch import Tensor

from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Wrapper


class InPixels(Wrapper):
    """Shows a network the field that a noisy end's modes make, so that it can use locality."""

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        field = given.frame.from_modes(noisy, 1.0)
        return given.in_modes(self.inner.denoise(level, field, given))
