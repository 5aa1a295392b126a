"""Collecting the results of work that is done a block of rows at a time."""

from collections.abc import Iterable

from torch import Tensor


def joined(parts: Iterable[Tensor], rows: int) -> Tensor:
    """`torch.cat(parts)` for parts that are computed on demand and have `rows` rows in all.

    A list of small results pins the large freed temporaries between them in the heap, and the process can grow
    as if there were no blocks at all. Here each part is copied out and dropped.
    """
    whole, start = None, 0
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
