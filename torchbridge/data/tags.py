"""Keep what is known of each row besides its features."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge.data import spellings
from torchbridge.readers import identifiers
from torchbridge.readers.number_text import to_number

# The label of a row that has none.
UNKNOWN = "(unlabelled)"


class Tags(NamedTuple):
    """Tags describe the rows of one snapshot, with an entry for each row.

    `groups` and `labels` are indices into the schema's, `rates` are prior rates of growth, and
    `places` number the rows as they were before any were left out. `size` is the size of the whole
    population, if it is known.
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
    if isinstance(given, Tensor):
        return given.detach().cpu().numpy()
    return identifiers.as_array(given)


def per_row(given: Sequence[Any], sizes: Sequence[int], name: str) -> list[np.ndarray]:
    arrays = [values_of(values) for values in given]
    for values, size in zip(arrays, sizes):
        if values.shape != (size,):
            raise ValueError(
                f"{name} needs one value for each point, {size}, but has the shape {values.shape}."
            )
    return arrays


def as_names(values: np.ndarray) -> np.ndarray:
    """Return row names as integers if they are all whole numbers, and otherwise as text."""
    values = identifiers.normalised(values)
    is_whole = values.dtype.kind == "i" or (
        values.dtype.kind == "O" and all(type(x) is int for x in values)
    )
    return values if is_whole else values.astype(str)


class Encoded(NamedTuple):
    """Encoding gives integer codes for each snapshot, the values they stand for, and user notes.

    `distinct` holds those values in order, as plain Python data.
    """

    codes: list[Tensor]
    distinct: tuple[Hashable, ...]
    notes: list[str]


def encode(arrays: Sequence[np.ndarray], name: str) -> Encoded:
    """Encode groups or labels, given as one array for each snapshot, as integer codes."""
    given = identifiers.joined(arrays)
    notes = []
    if given.dtype.kind == "f" and identifiers.is_long(given):
        notes.append(identifiers.rounding_note(f"The {name}"))
    values = identifiers.normalised(given)
    kinds = set(map(type, values)) if values.dtype.kind == "O" else set()
    if kinds and kinds != {int} and all(isinstance(x, int | float) and x == x for x in values):
        values = np.array(values.tolist())
    is_integer = kinds == {int} or values.dtype.kind in "biu"
    is_complete_float = values.dtype.kind == "f" and not np.isnan(values).any()
    if not (is_integer or is_complete_float):
        texts = [
            UNKNOWN if identifiers.is_missing(value) else str(value) for value in values.tolist()
        ]
        if name == "groups" and UNKNOWN in texts:
            raise ValueError(
                "groups has missing values; give each point a group, or drop those points."
            )
        chosen, remarks = spellings.pooled(set(texts), name)
        values = np.array([chosen[text] for text in texts])
        notes = notes + remarks
    distinct, codes = np.unique(values, return_inverse=True)
    by_snapshot = torch.from_numpy(codes).split(list(map(len, arrays)))
    return Encoded(list(by_snapshot), tuple(distinct.tolist()), notes)


def _key(value: object) -> Hashable:
    """Return a key that a whole number shares with its plain spellings.

    The Unicode forms of one text share a key too.
    """
    number = (
        identifiers.spelled_whole(value) if isinstance(value, str) else identifiers.whole(value)
    )
    return spellings.appearance(str(value)) if number is None else number


def find(wanted: Sequence[object], known: Sequence[object]) -> list[int | None]:
    """Return the first index of each wanted value among the `known` ones.

    Failing an exact match, return the index of the only one spelled like it, or else None.
    """
    exact = {value: place for place, value in reversed(list(enumerate(known)))}
    if all(value in exact for value in wanted):
        return [exact[value] for value in wanted]
    alike: dict[Hashable, int | None] = {}
    for value, place in exact.items():
        alike[_key(value)] = None if _key(value) in alike else place
    return [exact[value] if value in exact else alike.get(_key(value)) for value in wanted]


def place_of_name(given: Hashable, known: Sequence[Hashable], name: str) -> int:
    """Return the index of one value among the `known` ones. Numbers match in any spelling."""
    if np.ndim(given):  # type: ignore[arg-type]
        raise ValueError(f"Name one {name}, not {given!r}.")
    text = str(values_of(given).item())
    number = to_number(text, ".")
    spelled = list(map(str, known))
    if text in spelled:
        return spelled.index(text)
    numbers = [to_number(value, ".") for value in spelled]
    if number is not None and abs(number) < identifiers.EXACT_BELOW and numbers.count(number) == 1:
        return numbers.index(number)
    return int(places(given, known, name))


def places(given: Any, known: Sequence[Any], name: str) -> Tensor:
    """Return the index of each of the `given` values among the `known` ones."""
    values = values_of(given)
    distinct, codes = np.unique(values, return_inverse=True)
    found = find(distinct.tolist(), known)
    if None in found:
        listed = ", ".join(map(repr, known[:12]))
        if len(known) > 12:
            listed += ", ..."
        unknown = distinct.tolist()[found.index(None)]
        raise ValueError(f"There is no {name} {unknown!r}; the {name}s are {listed}.")
    indices = torch.tensor(found, dtype=torch.long)
    return indices[torch.from_numpy(codes.reshape(-1))].reshape(values.shape)


def decode(codes: Tensor, known: Sequence[Hashable]) -> np.ndarray:
    """Return the values to which `encode` gave these codes."""
    values = values_of(known)
    if values.dtype.kind == "u":
        values = identifiers.normalised(values)
    return values[codes.numpy()]
