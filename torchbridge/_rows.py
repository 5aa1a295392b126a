"""Work on the rows of a matrix: collecting blocks of them, and finding repeats."""

from collections.abc import Iterable

import torch
from torch import Tensor


def joined(parts: Iterable[Tensor], rows: int) -> Tensor:
    """Concatenate parts that are computed on demand and have `rows` rows in all.

    A list of small results pins the large freed temporaries between them in the heap, and the
    process can grow as if there were no blocks at all. Here each part is copied out and dropped.
    """
    whole = None
    start = 0
    for part in parts:
        if len(part) == rows:
            return part
        if whole is None:
            whole = part.new_empty(rows, *part.shape[1:])
        whole[start : start + len(part)] = part
        start += len(part)
    if whole is None or start != rows:
        raise ValueError(f"Expected {rows} rows, got {start}.")
    return whole


def distinct(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct rows in order, each row's place among them, and their counts.

    The results are those of `x.unique(dim=0)`. That compares rows one pair at a time, and takes
    some twenty times as long as sorting the first column, which nearly always tells the rows apart.
    """
    first, places, counts = x[:, 0].unique(return_inverse=True, return_counts=True)
    indices = torch.arange(len(x), device=x.device)
    representatives = places.new_empty(len(first)).scatter_(0, places, indices)
    rows = x[representatives]
    if torch.equal(rows[places], x):
        return rows, places, counts
    return x.unique(dim=0, return_inverse=True, return_counts=True)
