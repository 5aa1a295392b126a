"""Block matrices: the one representation of scalar, repeated and dense structure.

A state of size `k * d` holds `d` copies of a `k`-dimensional system, with component `i` of copy `j`
at index `i * d + j`. A matrix that does not mix copies is stored as blocks of shape `(*, c, r, k)`,
where `c` is 1 if the copies share a block and `d` if each has its own. A dense matrix is the case
`d = 1`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

# Up to this state size one dense product is quicker than a pass for each column of the block.
_DENSE_UP_TO = 64


def eye(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def constant(like: Tensor, values: Any) -> Tensor:
    """Do what `like.new_tensor` does, which itself fails inside `torch.func`."""
    return torch.tensor(values, dtype=like.dtype, device=like.device)


def join(parts: Sequence[Tensor], dim: int = -1) -> Tensor:
    """Concatenate matrices along `dim`, broadcasting what stands before their last two axes."""
    lead = torch.broadcast_tensors(*(part[..., :0, :0] for part in parts))[0].shape[:-2]
    return torch.cat([part.expand(*lead, *part.shape[-2:]) for part in parts], dim)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`, elementwise where there is nothing to sum.

    A batched product takes its blocks one at a time, which is slow for many small ones.
    """
    return left * right if left.shape[-1] == right.shape[-2] == 1 else left @ right


def dense(blocks: Tensor, copies: int) -> Tensor:
    """Expand blocks `(*, c, r, k)` to the dense matrix `(*, r * copies, k * copies)`."""
    *lead, _, rows, columns = blocks.shape
    per_copy = blocks.expand(*lead, copies, rows, columns).movedim(-3, -1)
    spread = torch.diag_embed(per_copy, dim1=-3, dim2=-1)
    return spread.reshape(*lead, rows * copies, columns * copies)


def split(matrix: Tensor, copies: int) -> Tensor | None:
    """Return the blocks of a dense matrix, or None if it mixes copies."""
    rows, columns = matrix.shape
    if rows % copies or columns % copies:
        return None
    parts = matrix.reshape(rows // copies, copies, columns // copies, copies)
    blocks = parts.diagonal(dim1=1, dim2=3).movedim(-1, 0)
    if blocks.count_nonzero() != matrix.count_nonzero():
        return None
    return blocks[:1] if (blocks == blocks[:1]).all() else blocks


def column(vector: Tensor, copies: int) -> Tensor:
    """Reshape a vector `(*, k * copies)` to one column for each copy, `(*, copies, k, 1)`."""
    return vector.unflatten(-1, (-1, copies)).mT[..., None]


def flat(columns: Tensor, copies: int) -> Tensor:
    """Flatten columns `(*, c, k, 1)` to a vector `(*, k * copies)`."""
    rows = columns[..., 0].mT
    return rows.expand(*rows.shape[:-1], copies).flatten(-2)


def total(values: Tensor, copies: int) -> Tensor:
    """Sum `(*, c)` over all the copies."""
    return values.sum(-1) * (copies // values.shape[-1])


def ready(blocks: Tensor, x: Tensor) -> Tensor:
    """Put the blocks in the form that `apply` is quickest with for states like `x`.

    The conversion is worth its cost when the matrix is used repeatedly.
    """
    copies = x.shape[-1] // blocks.shape[-1]
    small = max(blocks.shape[-2:]) * copies <= _DENSE_UP_TO and blocks.shape[-2:] != (1, 1)
    if small:
        blocks = dense(blocks, copies)[..., None, :, :]
    return blocks.to(x)


def apply(
    blocks: Tensor, x: Tensor, add: Tensor | None = None, spare: Tensor | None = None
) -> Tensor:
    """Multiply states `(*, k * d)` by blocks `(*, c, r, k)`, and add `add` if it is given.

    The product is in the dtype of the states. It may be written to `spare`, a tensor of its shape
    that is no longer needed.
    """
    if x.dtype != torch.float64 and torch.is_autocast_enabled(x.device.type):
        with torch.autocast(x.device.type, enabled=False):
            return apply(blocks, x, add, spare)
    blocks = blocks.to(x)
    rows, size = blocks.shape[-2:]
    if rows == size == 1:
        scalars = blocks[..., 0, 0]
        return scalars * x if add is None else torch.addcmul(add, scalars, x)
    copies = x.shape[-1] // size
    if blocks.ndim == 3 and (copies == 1 or x.shape[-1] <= _DENSE_UP_TO):
        matrix = (blocks[0] if copies == 1 else dense(blocks, copies)).mT
        if add is not None and x.ndim == add.ndim == 2 and len(add) == len(x):
            return torch.addmm(add, x, matrix, out=spare)
        out = x @ matrix
    elif blocks.shape[-3] == 1 and size > 3:
        out = (blocks[..., 0, :, :] @ x.unflatten(-1, (size, copies))).flatten(-2)
    else:
        out = apply_by_columns(blocks, (x,))
    return out if add is None else out + add


def apply_by_columns(blocks: Tensor, xs: Sequence[Tensor]) -> Tensor:
    """Multiply the states `xs`, laid end to end, by the blocks.

    This takes one pass for each column, and makes no temporary array.
    """
    size = blocks.shape[-1] // len(xs)
    rows = [row for x in xs for row in x.unflatten(-1, (size, -1)).split(1, -2)]
    first, *columns = blocks.movedim(-3, -1).unbind(-2)
    out = first * rows[0]
    for weights, row in zip(columns, rows[1:]):
        out.addcmul_(weights, row)
    return out.flatten(-2)


def affine(shift: Tensor | None, *terms: tuple[Tensor, Tensor]) -> Tensor:
    """Return `shift + sum(blocks @ x)` over the `(blocks, x)` terms."""
    out = apply(*terms[0])
    for term in terms[1:]:
        out = apply(*term, out)
    if shift is not None:
        out = out + flat(shift, out.shape[-1] // shift.shape[-2]).to(out)
    return out
