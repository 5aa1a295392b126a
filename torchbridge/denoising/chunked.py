"""A denoiser of any number of rows, from one that should see only so many at once."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbridge.denoising.conditioning import Conditioning
from torchbridge.denoising.denoiser import Denoiser, Wrapper
from torchbridge.denoising.operators import CopiedInferenceTensors


class Chunked(Wrapper):
    """Denoises `size` rows at a time. A derivative runs each chunk again, to bound the memory."""

    def __init__(self, inner: Denoiser, size: int) -> None:
        super().__init__(inner)
        self.size = size

    def denoise(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        if len(noisy) <= self.size:
            return self._chunk(level, noisy, given)
        parts = []
        for k, part in enumerate(noisy.split(self.size)):
            rows = slice(k * self.size, (k + 1) * self.size)
            arguments = (level[rows] if level.ndim else level, part, given.take(rows))
            if noisy.requires_grad:
                parts.append(checkpoint(self._chunk, *arguments, use_reentrant=False))
            else:
                parts.append(self._chunk(*arguments))
        return torch.cat(parts)

    def _chunk(self, level: Tensor, noisy: Tensor, given: Conditioning) -> Tensor:
        if not noisy.requires_grad:
            return self.inner.denoise(level, noisy, given)
        with CopiedInferenceTensors():
            return self.inner.denoise(level, noisy, given)
