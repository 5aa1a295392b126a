"""The variance of each pixel or node of a field whose modes are independent.

It is the sum of the modes' variances, weighted by the squares of their waves. The square of a wave
is a constant plus a wave of twice the frequency, so on a grid an FFT does the sum.
"""

import math

import torch
from torch import Tensor

from torchbridge.bases import Fourier, Graph
from torchbridge.systems.frames import Frame


def state_variances(frame: Frame, variances: Tensor) -> Tensor:
    """Return the variances `(*, n)` of states, from those of their modes.

    Advection mixes only modes of equal variance, so the time does not matter.
    """
    basis = frame.basis
    if basis is None or not variances.numel():
        return variances
    fields = variances.unflatten(-1, (-1, *basis.shape))
    axes = tuple(range(-len(basis.shape), 0))
    if isinstance(basis, Graph):
        fields = fields @ basis.vectors.to(fields).square().mT
    elif isinstance(basis, Fourier):
        fields = _periodic(fields, axes)
    else:
        for axis in axes:
            fields = _reflecting(fields.transpose(axis, -1)).transpose(axis, -1)
    return fields.reshape(variances.shape).clamp_min(0)


def _periodic(variances: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Sum with the weights `(1 + sin(2 k x)) / n`."""
    sines = -torch.fft.fftn(variances, dim=axes, norm="forward").imag
    for axis in axes:
        side = variances.shape[axis]
        sines = sines.index_select(axis, 2 * torch.arange(side, device=sines.device) % side)
    return variances.mean(axes, keepdim=True) + sines


def _reflecting(variances: Tensor) -> Tensor:
    """Sum along the last axis with the weights `(1 + cos(pi k (2 x + 1) / n)) / n`.

    The constant mode has no cosine.
    """
    side = variances.shape[-1]
    counts = torch.arange(side).to(variances)
    phases = torch.polar(counts.sign(), -math.pi / side * counts)
    cosines = torch.fft.fft(variances * phases, norm="forward").real
    return variances.mean(-1, keepdim=True) + cosines
