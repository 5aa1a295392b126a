"""What is known of each row besides its features."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Tags(NamedTuple):
    """For one snapshot: each row's place among the schema's groups."""

    groups: Tensor | None = None

    def take(self, rows: Tensor) -> "Tags":
        return Tags(*(None if values is None else values[rows.cpu()] for values in self))


def values_of(given: Any) -> np.ndarray:
    return given.detach().cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)


def encode(given: Sequence[Any], sizes: Sequence[int], name: str) -> tuple[list[Tensor], tuple[Any, ...]]:
    """Codes for one array of values for each snapshot, and the distinct values in order, as plain data."""
    arrays = [values_of(values) for values in given]
    for values, size in zip(arrays, sizes):
        if values.shape != (size,):
            raise ValueError(f"{name} needs one value for each point, {size}, but has the shape {values.shape}.")
    values = np.concatenate(arrays)
    if values.dtype.kind == "O" and all(isinstance(value, int | float) for value in values):
        values = np.array(values.tolist())
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise ValueError(f"{name} has missing values; give each point one, or drop those points.")
    distinct, codes = np.unique(values if values.dtype.kind in "biuf" else values.astype(str), return_inverse=True)
    return list(torch.from_numpy(codes).split(list(sizes))), tuple(distinct.tolist())


def places(given: Any, known: Sequence[Any], name: str) -> Tensor:
    """The place of each of the `given` values among the `known` ones."""
    values, index = values_of(given), {value: place for place, value in enumerate(known)}
    distinct, codes = np.unique(values, return_inverse=True)
    for value in distinct.tolist():
        if value not in index:
            listed = ", ".join(map(repr, known[:12])) + ", ..." * (len(known) > 12)
            raise ValueError(f"There is no {name} {value!r}; the {name}s are {listed}.")
    found = torch.tensor([index[value] for value in distinct.tolist()], dtype=torch.long)
    return found[torch.from_numpy(codes.reshape(-1))].reshape(values.shape)
