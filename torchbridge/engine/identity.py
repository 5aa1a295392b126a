"""Telling whether a run's data is that of an earlier run, when their digests differ.

A Dataset that augments from a generator of its own has a new digest at every reading. It is known
by a sketch of its first examples, which has to lie within the spread of several new readings.
"""

from collections.abc import Callable, Iterable
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from torchbridge.storage.descriptions import Record

SKETCHED = 32
_READINGS = 16
_DEVIATIONS = 4.5
# A rare augmentation may have struck a few examples in the stored reading and in no other.
_LEAST_AGREEING = 0.85


class Match(Enum):
    """Says whether data is that of an earlier run. An earlier release's digest may not tell."""

    SAME = "same"
    OTHER = "other"
    UNKNOWN = "unknown"


def summary(parts: Iterable[Tensor | None]) -> Tensor:
    """Return a row for each of the first examples, with each part's mean and root mean square."""
    columns = []
    for part in parts:
        if part is not None:
            values = part[:SKETCHED].detach().cpu().double()
            values = values.reshape(len(values), -1)
            columns += [values.mean(1), values.square().mean(1).sqrt()]
    return torch.stack(columns, 1)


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
        if stored.shape != self.first.shape or self.repeats():
            return Match.OTHER
        readings = torch.stack([self.read() for _ in range(_READINGS)])
        allowed = _DEVIATIONS * readings.std(0) + 1e-5 * readings.abs().amax((0, 1))
        agrees = ((stored - readings.mean(0)).abs() <= allowed).all(1)
        return Match.SAME if agrees.double().mean() >= _LEAST_AGREEING else Match.OTHER
