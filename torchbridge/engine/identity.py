"""Telling whether a run's data is that of an earlier run, when their digests differ.

A Dataset that augments from a generator of its own has a new digest at every reading. It is known
by a sketch of its first examples, which has to lie within the spread of several new readings: one
example at a time, and taken together.
"""

import math
import warnings
from collections.abc import Callable, Iterable
from enum import Enum
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.storage.descriptions import Record

SKETCHED = 32
# So many examples are read again: 16 readings of the sketched ones, or more readings of fewer.
_REREAD = 512
_DEVIATIONS = 4.5
# A rare augmentation may have struck a few examples in the stored reading and in no other.
_MOST_STRUCK = 0.15


class Match(Enum):
    """Says whether data is that of an earlier run. An earlier release's digest may not tell."""

    SAME = "same"
    OTHER = "other"
    UNKNOWN = "unknown"


def summary(parts: Iterable[Tensor | None]) -> Tensor:
    """Return a row for each of the first examples.

    It has each part's mean and root mean square, and the mean product of parts of one size.
    """
    first = [part[:SKETCHED].detach().cpu().double() for part in parts if part is not None]
    first = [values.reshape(len(values), -1) for values in first]
    columns = []
    for values in first:
        columns += [values.mean(1), values.square().mean(1).sqrt()]
    columns += [(x * y).mean(1) for x, y in combinations(first, 2) if x.shape == y.shape]
    return torch.stack(columns, 1)


def _agree(rows: Tensor) -> bool:
    """Whether the first of `(readings, examples, columns)` could be one more of the others."""
    stored = rows[0]
    others = rows[1:]
    rounding = 1e-5 * others.abs().amax((0, 1))
    agreeing = ((stored - others.mean(0)).abs() <= _DEVIATIONS * others.std(0) + rounding).all(1)
    if not agreeing.any() or (~agreeing).sum() > math.ceil(_MOST_STRUCK * len(agreeing)):
        return False
    # Taken together, its examples must rank no higher, lower or further out than any reading's.
    gaps = rows[:, None] - rows
    ranks = (gaps.sign() * (gaps.abs() > rounding)).mean(1)
    scores = torch.cat([ranks, ranks.abs()], -1)
    excess = (scores[0] - scores.mean(0)).sum(0)
    return bool((excess.abs() <= _DEVIATIONS * scores.var(0).sum(0).sqrt() + 1e-9).all())


class Rereadable(NamedTuple):
    """Describes data that came from a Dataset. That is read again only if the digests differ.

    Attributes:
        form: What has to be equal, such as the number of examples.
        first: The `summary` of the reading that the digest is of.
        read: Returns the `summary` of a new reading.
        repeats: Whether a new reading with the same seeds is equal to the first.
        was_repeatable: Whether earlier releases, which seeded less, also read it alike each time.
    """

    form: str
    first: Tensor
    read: Callable[[], Tensor]
    repeats: Callable[[], bool]
    was_repeatable: Callable[[], bool]

    def sketch(self) -> Record:
        return {"form": self.form, "rows": self.first.tolist()}

    def match(self, sketch: Record | None) -> Match:
        """Compare with the sketch of a run that had another digest. Earlier releases kept none."""
        if sketch is None:
            return Match.OTHER if self.was_repeatable() else Match.UNKNOWN
        if sketch.get("form") != self.form:
            return Match.OTHER
        stored = torch.tensor(sketch["rows"], dtype=torch.float64)
        if stored.shape != self.first.shape:
            return Match.OTHER
        # A rare augmentation can miss two readings of a few examples by chance.
        if all(self.repeats() for _ in range(_REREAD // (4 * len(stored)))):
            return Match.OTHER
        readings = [self.read() for _ in range(_REREAD // len(stored))]
        if not _agree(torch.stack([stored, *readings])):
            return Match.OTHER
        warnings.warn(
            "The Dataset draws from a generator of its own. It looks like the earlier run's, so"
            " training goes on, but similar data would pass too. Build a new model for new data.",
            stacklevel=2,
        )
        return Match.SAME
