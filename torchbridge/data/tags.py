"""What is known of each row besides its features."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge.readers.number_text import to_number

# The label of a row that has none.
UNKNOWN = "(unlabelled)"


class Tags(NamedTuple):
    """For one snapshot, an entry for each row.

    `groups` and `labels` are places among the schema's, `rates` are prior rates of growth, and `places` number the
    rows as they were before any were left out. `size` is that of the whole population, if it is known.
    """

    names: np.ndarray
    places: Tensor
    groups: Tensor | None = None
    labels: Tensor | None = None
    rates: Tensor | None = None
    size: float | None = None

    @classmethod
    def of(cls, count: int) -> "Tags":
        return cls(np.arange(count), torch.arange(count))

    def take(self, rows: Tensor) -> "Tags":
        rows = rows.cpu()
        kept = {name: x[rows] for name, x in self._asdict().items() if isinstance(x, Tensor)}
        return self._replace(names=self.names[rows.numpy()], **kept)  # type: ignore[arg-type]


def values_of(given: Any) -> np.ndarray:
    return given.detach().cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)


def per_row(given: Sequence[Any], sizes: Sequence[int], name: str) -> list[np.ndarray]:
    arrays = [values_of(values) for values in given]
    for values, size in zip(arrays, sizes):
        if values.shape != (size,):
            raise ValueError(f"{name} needs one value for each point, {size}, but has the shape {values.shape}.")
    return arrays


def as_names(values: np.ndarray) -> np.ndarray:
    """Whole numbers, or else text."""
    return values.astype(np.int64) if values.dtype.kind in "iu" else values.astype(str)


def _is_missing(value: Any) -> bool:
    return value is None or str(value) in ("nan", "<NA>", "NaT", "")


def _spelling(value: Any) -> str:
    """A no-break space, as pasted into a spreadsheet, looks like any other and makes no new label."""
    return str(value).replace("\N{NO-BREAK SPACE}", " ")


def encode(arrays: Sequence[np.ndarray], name: str) -> tuple[list[Tensor], tuple[Any, ...]]:
    """Codes for one array of values for each snapshot, and the distinct values in order, as plain data."""
    values = np.concatenate(arrays)
    if values.dtype.kind == "O" and all(isinstance(value, int | float) for value in values):
        values = np.array(values.tolist())
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values == values.round()).all():
        values = values.astype(np.int64)
    if values.dtype.kind not in "biu" and (values.dtype.kind != "f" or np.isnan(values).any()):
        spelled = {value: UNKNOWN if _is_missing(value) else _spelling(value) for value in set(values.tolist())}
        values = np.array([spelled.get(value, UNKNOWN) for value in values.tolist()])
        if name == "groups" and UNKNOWN in spelled.values():
            raise ValueError("groups has missing values; give each point a group, or drop those points.")
    distinct, codes = np.unique(values, return_inverse=True)
    return list(torch.from_numpy(codes).split(list(map(len, arrays)))), tuple(distinct.tolist())


def place_of_name(given: Hashable, known: Sequence[Hashable], name: str) -> int:
    """The place of one value among the `known` ones. A number matches however either side spells it."""
    if np.ndim(given):  # type: ignore[arg-type]
        raise ValueError(f"Name one {name}, not {given!r}.")
    text = _spelling(values_of(given).item())
    number, spelled = to_number(text, "."), list(map(str, known))
    if text in spelled:
        return spelled.index(text)
    numbers = [to_number(value, ".") for value in spelled]
    if number is not None and numbers.count(number) == 1:
        return numbers.index(number)
    return int(places(given, known, name))


def places(given: Any, known: Sequence[Any], name: str) -> Tensor:
    """The place of each of the `given` values among the `known` ones."""
    values, index = values_of(given), {value: place for place, value in enumerate(known)}
    distinct, codes = np.unique(values, return_inverse=True)
    wanted = [_spelling(value) if isinstance(value, str) else value for value in distinct.tolist()]
    for value in wanted:
        if value not in index:
            listed = ", ".join(map(repr, known[:12])) + ", ..." * (len(known) > 12)
            raise ValueError(f"There is no {name} {value!r}; the {name}s are {listed}.")
    found = torch.tensor([index[value] for value in wanted], dtype=torch.long)
    return found[torch.from_numpy(codes.reshape(-1))].reshape(values.shape)
