"""What data came with besides its numbers, so that results go out the same way."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from torchbridge.data.circles import Circle
from torchbridge.data.clock import Clock

# Fields that a record has only if they are used.
_LATER = ("common", "periods", "unwrapped")


class Schema(NamedTuple):
    """`shape` is that of one point, if it is no vector. With `noise`, the first snapshot stands for fresh noise.

    `shared_unit` says that the source gave the features one unit, as in an embedding. `common` is the one of the
    `groups` whose rows start the others. Columns with `periods` may have been `unwrapped` onto the line.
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
    periods: tuple[Circle, ...] = ()
    unwrapped: bool = False

    def is_like(self, other: "Schema") -> bool:
        """Whether both have the same features and groups. Features that were given no names are like any."""
        unnamed = tuple(f"x{i + 1}" for i in range(len(self.columns)))
        same = self.columns == other.columns or unnamed in (self.columns, other.columns)
        ours, theirs = (
            (len(x.columns), x.shape, x.noise, x.groups, x.common, [c[:2] for c in x.periods])
            for x in (self, other)
        )
        return same and ours == theirs

    def record(self) -> dict[str, Any]:
        lists = {
            name: list(getattr(self, name)) for name in ("columns", "shape", "groups", "labels")
        }
        record = self._asdict() | lists | {"clock": self.clock._asdict()}
        return {
            name: x
            for name, x in record.items()
            if name not in _LATER or x != self._field_defaults[name]
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Schema":
        tuples = {name: tuple(record[name]) for name in ("columns", "shape", "groups", "labels")}
        fields: dict[str, Any] = record | tuples | {"clock": Clock(**record["clock"])}
        fields["periods"] = tuple(Circle(*circle) for circle in record.get("periods", ()))
        return cls(**fields)
