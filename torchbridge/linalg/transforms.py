"""Real orthonormal transforms along the last axes of a tensor, in time `n log n`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

# Up to this length an axis is quicker to transform by a matrix, which is then smaller than a field.
_LONGEST_BY_MATRIX = 128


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
    sides = x.shape[-axes:]
    if _by_matrix(sides):
        return _multiplied(x, [_matrix(side) for side in sides])
    # Makhoul (1980) reorders the values so that one real FFT of the same size does.
    for axis in range(-axes, -1):
        x = x.index_select(axis, _order(x.shape[axis]).to(x.device))
    x = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    spectrum = torch.fft.rfftn(x, dim=tuple(range(-axes, 0)))
    for axis in range(-axes, -1):
        twiddles = _along(_twiddles(x.shape[axis]) / 2, axis, spectrum)
        mirrored = _mirrored(spectrum, axis) * twiddles.conj().resolve_conj()
        spectrum = torch.addcmul(mirrored, spectrum, twiddles)
    last = sides[-1]
    spectrum = spectrum * _twiddles(last)[: last // 2 + 1].to(spectrum)
    return torch.cat([spectrum.real, -spectrum.imag[..., 1 : (last + 1) // 2].flip(-1)], -1)


def inverse_cosine(z: Tensor, axes: int) -> Tensor:
    """Return the transpose of `cosine`."""
    sides = z.shape[-axes:]
    if _by_matrix(sides):
        return _multiplied(z, [_matrix(side).mT for side in sides])
    last = sides[-1]
    upper = torch.nn.functional.pad(-z[..., (last + 1) // 2 :].flip(-1), (1, 0))
    spectrum = torch.complex(z[..., : last // 2 + 1], upper)
    spectrum = spectrum * (1 / _twiddles(last)[: last // 2 + 1]).to(spectrum)
    for axis in range(-axes, -1):
        own = 1 / _twiddles(z.shape[axis])
        # The first mode has no partner.
        partner = -1j * own * (torch.arange(len(own)) > 0)
        mirrored = _mirrored(spectrum, axis) * _along(partner, axis, spectrum)
        spectrum = torch.addcmul(mirrored, spectrum, _along(own, axis, spectrum))
    x = torch.fft.irfftn(spectrum, tuple(sides), dim=tuple(range(-axes, 0)))
    for axis in range(-axes, -1):
        x = x.index_select(axis, _order(x.shape[axis]).argsort().to(x.device))
    return x.gather(-1, _order(last).argsort().to(x.device).expand_as(x))


def _by_matrix(sides: Sequence[int]) -> bool:
    return max(sides) <= _LONGEST_BY_MATRIX and max(sides) ** 2 <= 4 * math.prod(sides)


def _multiplied(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Multiply each of the last axes by its matrix."""
    for axis, matrix in enumerate(matrices, -len(matrices)):
        x = (x.transpose(axis, -1) @ matrix.to(x)).transpose(axis, -1)
    return x


def _order(side: int) -> Tensor:
    """Return the even places, and then the odd ones backwards."""
    places = torch.arange(side)
    return torch.cat([places[::2], places[1::2].flip(0)])


def _mirrored(spectrum: Tensor, axis: int) -> Tensor:
    """Put the frequency `-k` in the place of `k`."""
    side = spectrum.shape[axis]
    return spectrum.index_select(axis, -torch.arange(side, device=spectrum.device) % side)


def _along(values: Tensor, axis: int, like: Tensor) -> Tensor:
    return values.to(like).view(-1, *[1] * (-1 - axis))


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
