"""What data came with besides its numbers, so that results go out the same way."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from torchbridge.data.clock import Clock


class Schema(NamedTuple):
    """`shape` is that of one point, if it is no vector. With `noise`, the first snapshot stands for fresh noise.

    `shared_unit` says that the source gave the features one unit, as in an embedding. `common` is the one of the
    `groups` whose rows start the others.
    """

    columns: tuple[str, ...]
    time: str = "time"
    clock: Clock = Clock()
    shape: tuple[int, ...] = ()
    noise: bool = False
    groups: tuple[Any, ...] = ()
    labels: tuple[Any, ...] = ()
    shared_unit: bool = False
    common: Hashable | None = None

    def is_like(self, other: "Schema") -> bool:
        """Whether both have the same features and groups. Features that were given no names are like any."""
        unnamed = tuple(f"x{i + 1}" for i in range(len(self.columns)))
        same = self.columns == other.columns or unnamed in (self.columns, other.columns)
        ours, theirs = ((len(x.columns), x.shape, x.noise, x.groups, x.common) for x in (self, other))
        return same and ours == theirs

    def record(self) -> dict[str, Any]:
        lists = {name: list(getattr(self, name)) for name in ("columns", "shape", "groups", "labels")}
        record = self._asdict() | lists | {"clock": self.clock._asdict()}
        if self.common is None:
            del record["common"]
        return record

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Schema":
        tuples = {name: tuple(record[name]) for name in ("columns", "shape", "groups", "labels")}
        fields: dict[str, Any] = record | tuples | {"clock": Clock(**record["clock"])}
        return cls(**fields)
