"""Real orthonormal transforms along the last axes of a tensor, in time `n log n`."""

import math

import torch
from torch import Tensor

# Up to this length an axis is quicker to transform by a matrix, which is then smaller than a field.
_LONGEST_BY_MATRIX = 256


def hartley(
    x: Tensor, axes: int, before: Tensor | None = None, after: Tensor | None = None
) -> Tensor:
    """Return the Hartley transform, which is its own inverse.

    The Fourier transform behind it is multiplied by any complex phases, `before` or `after`.
    """
    if before is not None:
        x = x * before
    spectrum = torch.fft.fftn(x, dim=tuple(range(-axes, 0)), norm="ortho")
    if after is not None:
        spectrum = spectrum * after
    return spectrum.real - spectrum.imag


def cosine(x: Tensor, axes: int) -> Tensor:
    """Return the DCT-II."""
    size = math.prod(x.shape[-axes:])
    for axis in range(-axes, 0):
        x = x.transpose(axis, -1)
        side = x.shape[-1]
        if _by_matrix(side, size):
            x = x @ _matrix(side).to(x)
        else:
            # Makhoul (1980) reorders the values so that one FFT of the same length does.
            reordered = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
            spectrum = torch.fft.fft(reordered)
            x = (spectrum * _twiddles(side).to(spectrum)).real
        x = x.transpose(axis, -1)
    return x


def inverse_cosine(z: Tensor, axes: int) -> Tensor:
    """Return the transpose of `cosine`."""
    size = math.prod(z.shape[-axes:])
    for axis in range(-axes, 0):
        z = z.transpose(axis, -1)
        side = z.shape[-1]
        if _by_matrix(side, size):
            z = z @ _matrix(side).to(z).mT
        else:
            twiddles = _twiddles(side).to(z.device, z.dtype.to_complex())
            reordered = torch.fft.fft(z * twiddles).real
            places = torch.arange(side, device=z.device)
            z = reordered[..., torch.where(places % 2 == 0, places // 2, side - 1 - places // 2)]
        z = z.transpose(axis, -1)
    return z


def _by_matrix(side: int, size: int) -> bool:
    return side <= _LONGEST_BY_MATRIX and side**2 <= 4 * size


def _norms(side: int) -> Tensor:
    norms = torch.full((side,), math.sqrt(2 / side), dtype=torch.float64)
    norms[0] = math.sqrt(1 / side)
    return norms


def _matrix(side: int) -> Tensor:
    """Return the cosines, with a column for each mode."""
    counts = torch.arange(side, dtype=torch.float64)
    return _norms(side) * (math.pi / side * torch.outer(counts + 0.5, counts)).cos()


def _twiddles(side: int) -> Tensor:
    return torch.polar(_norms(side), -math.pi / (2 * side) * torch.arange(side).double())
