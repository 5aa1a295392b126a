"""Triangular factors `L` of covariances `L L'`, with gradients that survive singular ones."""

import warnings

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge.errors import PrecisionWarning, UncontrollableError
from torchbridge.linalg.blocks import eye, product

# Bounds on the condition number of a factor with unit rows. Errors stay below about 1e-15 times it.
_DOUBTFUL = 1e6
_SINGULAR = 1e15
# Pivoting one column at a time is differentiable, but too slow for more than this many.
_MOST_PIVOTED = 64


def _widen(M: Tensor) -> Tensor:
    rows, columns = M.shape[-2:]
    return M if columns >= rows else torch.nn.functional.pad(M, (0, rows - columns))


def _signs(R: Tensor) -> Tensor:
    return torch.where(R.diagonal(dim1=-2, dim2=-1) < 0, -1.0, 1.0)[..., None, :].to(R)


def thin_qr(M: Tensor) -> tuple[Tensor, Tensor]:
    """Return the QR factors with a non-negative diagonal, so that both vary smoothly with `M`."""
    rows, columns = M.shape[-2:]
    if rows and columns == 1:
        Q = _direction(M)
        return Q, (Q * M).sum(-2, keepdim=True)
    Q, R = (torch.ones_like(M[..., :1]), M) if rows == 1 else torch.linalg.qr(M)
    return Q * _signs(R), R * _signs(R).mT


def _direction(column: Tensor) -> Tensor:
    """Return the unit vector along each column, or the first axis for a column of zeros."""
    size = column.detach().abs().amax(-2, keepdim=True)
    empty = size == 0
    first_axis = torch.eye(column.shape[-2], 1, dtype=column.dtype, device=column.device)
    # Scaling first keeps the squares from overflowing.
    scaled = torch.where(empty, first_axis, column / torch.where(empty, 1.0, size))
    return scaled / scaled.square().sum(-2, keepdim=True).sqrt()


def compress(M: Tensor) -> Tensor:
    """Return a square `L` with `L L' = M M'`.

    Only the gradient of `L L'` is meaningful, but it is always finite.
    """
    M = _widen(M)
    Q, R = thin_qr(M.detach().mT)
    return R.mT + product(M - M.detach(), Q)


def tria(M: Tensor) -> Tensor:
    """Return the lower triangular `L` with `L L' = M M'` and a non-negative diagonal."""
    M = _widen(M)
    if M.shape[-2] == 1:
        return _length(M)
    if not _derivatives.tracked(M):
        R = torch.linalg.qr(M.mT, mode="r").R
        return R.mT * _signs(R)
    R = torch.linalg.qr(M.mT).R
    pivots = R.detach().diagonal(dim1=-2, dim2=-1).abs()
    singular = (pivots <= 1e-14 * M.detach().abs().amax(-1)).any(-1)[..., None, None]
    if not singular.any():
        return R.mT * _signs(R)
    # QR has no gradient at a singular matrix, so it is given the identity there instead.
    stand_in = torch.eye(*M.shape[-2:], dtype=M.dtype, device=M.device)
    return torch.where(singular, compress(M), tria(torch.where(singular, stand_in, M)))


def _length(row: Tensor) -> Tensor:
    """Return the length of each row `(*, 1, n)`, as a block `(*, 1, 1)`."""
    if _derivatives.tracked(row) or row.shape[-1] > 2:
        return thin_qr(row.mT)[1]
    return row.abs() if row.shape[-1] == 1 else torch.hypot(row[..., :1], row[..., 1:])


def solve(L: Tensor, M: Tensor) -> Tensor:
    if L.shape[-1] == 1:
        return M / L
    return torch.linalg.solve_triangular(L, M, upper=False)


def log_det(L: Tensor) -> Tensor:
    return L.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def condition(L: Tensor) -> Tensor:
    """Return how much inverting `L` magnifies rounding errors, whatever the units of its rows."""
    L = L.detach()
    unit = L / L.abs().amax(-1, keepdim=True)
    inverse = solve(unit, eye(L.shape[-1], L))
    return inverse.abs().sum(-1).amax(-1).nan_to_num(torch.inf, torch.inf)


def is_singular(L: Tensor) -> Tensor:
    return condition(L) > _SINGULAR


def name_copies(faulty: Tensor) -> str:
    """Return words that name the first copy in the mask `(c,)`, or none if copies share a block."""
    if len(faulty) == 1:
        return ""
    first, *others = _derivatives.listed(faulty.nonzero().flatten())
    return f" of copy {first}" + (f" (and of {len(others):,} more)" if others else "")


def check_invertible(L: Tensor, s: Tensor, t: Tensor) -> None:
    """Raise or warn unless the covariance factors `(*, c, k, k)` over `[s, t]` invert well."""
    if not L.numel():
        return
    by_copy = condition(L)
    numbers, s, t = torch.broadcast_tensors(by_copy.amax(-1), s.detach(), t.detach())
    worst = numbers.argmax()
    number, start, end = (float(values.flatten()[worst]) for values in (numbers, s, t))
    if number > _SINGULAR:
        faulty = by_copy.expand(*numbers.shape, -1).reshape(numbers.numel(), -1)[worst] > _SINGULAR
        raise UncontrollableError(
            f"The system{name_copies(faulty)} is not controllable, to working precision, between t"
            f" = {start:.9g} and t = {end:.9g}: its noise there does not reach every direction that"
            " is pinned. Add noise to more components."
        )
    if number > _DOUBTFUL:
        error = 10 ** round(torch.tensor(number).log10().item() - 15)
        warnings.warn(
            "The system is nearly uncontrollable over part of the interval: results may have"
            f" relative errors of {error:.0e}. More noise inputs would help.",
            PrecisionWarning,
            stacklevel=2,
        )


def psd_factor(matrix: Tensor, name: str) -> Tensor:
    """Return a square `S` with `S S' = matrix`, by pivoted Cholesky.

    Singular matrices give zero columns.
    """
    tolerance = 20 * matrix.shape[-1] * torch.finfo(matrix.dtype).eps
    matrix = matrix.double()
    if matrix.shape[-1] == 1 and (matrix >= 0).all():
        live = matrix > 0
        return live * torch.where(live, matrix, 1.0).sqrt()
    scale = matrix.detach().diagonal(dim1=-2, dim2=-1).abs().sqrt()
    scale = torch.where(scale > 0, scale, 1.0)[..., None]
    rest = matrix / scale / scale.mT
    # Loose enough for finite differences, which move one entry at a time.
    if (rest - rest.mT).abs().max() > 1e-3:
        raise ValueError(f"{name} must be symmetric.")
    rest = (rest + rest.mT) / 2
    whole, failed = torch.linalg.cholesky_ex(rest)
    if not failed.any() and whole.diagonal(dim1=-2, dim2=-1).min() ** 2 > tolerance:
        return scale * whole
    if matrix.shape[-1] > _MOST_PIVOTED and not _derivatives.tracked(matrix):
        values, vectors = torch.linalg.eigh(rest)
        if values.min() < -max(100 * tolerance, 1e-9) * matrix.shape[-1]:
            raise ValueError(
                f"{name} must be positive semidefinite, but it has a negative eigenvalue."
            )
        return scale * vectors * values.where(values > tolerance, 0.0).sqrt()[..., None, :]
    columns = []
    for _ in range(matrix.shape[-1]):
        pivot, index = rest.diagonal(dim1=-2, dim2=-1).max(-1, keepdim=True)
        live = (pivot > tolerance)[..., None]
        chosen = rest.take_along_dim(index[..., None], -1)
        columns.append(live * chosen / torch.where(live, pivot[..., None], 1.0).sqrt())
        rest = rest - columns[-1] * columns[-1].mT
    if rest.abs().max() > max(100 * tolerance, 1e-9):
        raise ValueError(f"{name} must be positive semidefinite, but it has a negative eigenvalue.")
    return scale * torch.cat(columns, -1)
