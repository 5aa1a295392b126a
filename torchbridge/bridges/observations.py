"""Observations `values = matrix x + noise e`, and how users' arguments become them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge import _derivatives
from torchbridge._devices import precise
from torchbridge.linalg.blocks import apply, column, eye, join, split
from torchbridge.linalg.factors import condition, psd_factor, tria


class Observation(NamedTuple):
    """What is known of the state at one time.

    `matrix` and `noise` are blocks `(c, p, k)` and `(c, p, p)`, and the float64 `values` are
    `(*batch, p * copies)`.

    A `noise` of None is exact. A `matrix` of None is a pin: the whole state, exactly. A pin that
    was seen through an invertible matrix has that matrix's `log_jacobian`.

    A missing value is a zero that observes nothing, with unit noise of its own. `missing` counts
    them. Where members of the batch miss different values, the blocks have the batch's axes.
    """

    matrix: Tensor | None
    noise: Tensor | None
    values: Tensor
    missing: Tensor | int = 0
    log_jacobian: Tensor | int = 0

    @property
    def hard(self) -> bool:
        """Whether some direction is known exactly."""
        return self.noise is None or not self.noise.diagonal(dim1=-2, dim2=-1).all()


def observed_size(observe: Tensor | None, size: int, copies: int) -> int:
    """Return the length of the values that go with `observe`.

    The state has `copies` blocks of `size`.
    """
    if observe is None:
        return size * copies
    if observe.ndim != 2 or observe.shape[1] not in (size, size * copies) or not observe.numel():
        shapes = " or ".join(f"(p, {n})" for n in sorted({size * copies, size}, reverse=True))
        raise ValueError(
            f"observe must be a matrix of shape {shapes}, but its shape is {tuple(observe.shape)}."
        )
    return len(observe) * (copies if observe.shape[1] == size else 1)


def weight_shapes(length: int, copies: int) -> list[tuple[int, ...]]:
    """Return the shapes that a noise or a cost for `length` values may have."""
    shapes: list[tuple[int, ...]] = [(), (length,), (length, length)]
    if length % copies == 0:
        shapes.append((length // copies, length // copies))
    return shapes


def check_weight(weight: Tensor | None, name: str, length: int, copies: int) -> None:
    """Check a noise or a cost for `length` values.

    It may be a number, a diagonal, a matrix, or one copy's matrix.
    """
    if weight is None:
        return
    if tuple(weight.shape) not in weight_shapes(length, copies):
        raise ValueError(
            f"{name} must be a number, or have shape ({length},) or ({length}, {length}) to match"
            f" the {length} values observed, but its shape is {tuple(weight.shape)}."
        )
    if weight.ndim < 2 and (weight < 0).any():
        raise ValueError(f"{name} must not be negative.")


def keeps_copies_apart(
    observe: Tensor | None, weight: Tensor | None, size: int, copies: int
) -> bool:
    """Whether the observation can be handled one copy at a time, now and after any learning."""
    length = observed_size(observe, size, copies)
    if copies == 1:
        return True
    whole = []
    if observe is not None and observe.shape[1] != size:
        whole.append(observe)
    if weight is not None and weight.shape == (length, length):
        whole.append(weight)
    for matrix in whole:
        learned = matrix.requires_grad or _derivatives.differentiated(matrix)
        if learned or split(matrix, copies) is None:
            return False
    return True


def _blocks(matrix: Tensor, width: int, copies: int) -> Tensor:
    """Return the blocks of a matrix that acts on `copies` blocks of `width`.

    The matrix is given whole, or for one original copy.
    """
    if matrix.shape[1] == width:
        return matrix[None]
    if copies == 1:
        return torch.kron(matrix.contiguous(), eye(width // matrix.shape[1], matrix))[None]
    blocks = split(matrix, copies)
    if blocks is None:
        raise ValueError(
            "An observation matrix was changed to mix coordinates; build the bridge again."
        )
    return blocks


def _root(weight: Tensor, name: str, width: int, copies: int, squared: bool) -> Tensor:
    """Return a square-root factor of a matrix, or of a diagonal that may be `squared`."""
    if weight.ndim == 2:
        return psd_factor(_blocks(weight, width, copies), name)
    weight = precise(weight)
    if squared:
        weight = torch.where(weight > 0, weight, 1.0).sqrt() * (weight > 0)
    if weight.ndim == 0:
        return torch.diag_embed(weight.expand(1, width))
    return torch.diag_embed(column(weight, copies)[..., 0])


def has_gaps(values: Tensor) -> bool:
    """Whether some of the values are missing."""
    return not _derivatives.is_mapped(values) and bool(values.isnan().any())


def _check_independent(rows: Tensor) -> None:
    if (condition(tria(rows)) > 1e12).any():
        raise ValueError(
            "The rows of observe must be linearly independent when the observation is exact."
        )


def _with_gaps(values: Tensor, matrix: Tensor, noise: Tensor | None, copies: int) -> Observation:
    """Build the observation of those values that are not NaN."""
    gaps = values.isnan()
    absent = column(gaps, copies)
    # Members and copies that miss the same values go on sharing their blocks.
    members = absent.reshape(-1, *absent.shape[-3:])
    if (members == members[:1]).all():
        absent = members[0]
    if (absent == absent[..., :1, :, :]).all():
        absent = absent[..., :1, :, :]
    matrix = matrix * ~absent
    root = torch.diag_embed(absent[..., 0].to(values))
    if noise is None:
        _check_independent(join([matrix, root]))
    else:
        given = _root(noise.to(values.device), "noise", matrix.shape[-2], copies, squared=False)
        kept = given * ~absent
        root = root + kept if noise.ndim < 2 else tria(psd_factor(kept @ kept.mT + root, "noise"))
    return Observation(matrix, root, values.masked_fill(gaps, 0.0), gaps.sum(-1).to(values))


def observation(
    values: Tensor,
    observe: Tensor | None,
    noise: Tensor | None,
    cost: Tensor | None,
    size: int,
    copies: int,
) -> Observation:
    """Build an observation from checked arguments.

    A `noise` is a standard deviation or a covariance; a `cost` is a precision. Values that are NaN
    are missing.
    """
    values = precise(values)
    if noise is not None and not noise.any():
        noise = None
    gaps = has_gaps(values)
    if observe is None and noise is None and cost is None and not gaps:
        return Observation(None, None, values)
    if observe is None:
        matrix = eye(size, values)[None]
    else:
        matrix = _blocks(observe.to(values), size, copies)
    if gaps:
        return _with_gaps(values, matrix, noise, copies)
    rows = matrix.shape[-2]
    if cost is not None:
        root = _root(cost.to(values.device), "terminal_cost", rows, copies, squared=True).mT
        return Observation(root @ matrix, eye(rows, values)[None], apply(root, values))
    if noise is not None:
        root = _root(noise.to(values.device), "noise", rows, copies, squared=False)
        return Observation(matrix, root if noise.ndim < 2 else tria(root), values)
    _check_independent(matrix)
    if rows == size:
        log_jacobian = torch.linalg.slogdet(matrix)[1].mean() * copies
        return Observation(None, None, apply(torch.linalg.inv(matrix), values), 0, log_jacobian)
    return Observation(matrix, None, values)
