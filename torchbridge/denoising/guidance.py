"""Classifier-free guidance (Ho and Salimans, 2022)."""

from torch import Tensor

from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper


class Guided(Wrapper):
    """Moves a prediction away from the one without the condition, as `scale` passes 1.

    `scale` is a number, or a column with one for each row.
    """

    def __init__(self, inner: Denoiser, scale: Tensor | float) -> None:
        super().__init__(inner)
        self.scale = scale

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        unconditional = self.inner.denoise(level, noisy, given.without_condition())
        conditional = self.inner.denoise(level, noisy, given)
        return unconditional + self.scale * (conditional - unconditional)
