"""Keep the metadata that came with the data, so that results go out in the same form."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from torchbridge.data.circles import Circle
from torchbridge.data.clock import Clock

# Fields that a record has only if they are used.
_LATER = ("common", "periods", "unwrapped")


class Schema(NamedTuple):
    """A schema names the features, groups and labels of the data, and spells its times.

    `shape` is the shape of one point, if it is not a vector. With `noise`, the first snapshot
    stands for fresh noise. `shared_unit` says that the source gave the features one unit, as in an
    embedding. `common` is the one of the `groups` whose rows start the others. Columns with
    `periods` may have been `unwrapped` onto the line.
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
        """Return whether both have the same features and groups. Unnamed features match any."""
        unnamed = tuple(f"x{i + 1}" for i in range(len(self.columns)))
        same = self.columns == other.columns or unnamed in (self.columns, other.columns)
        return same and _structure(self) == _structure(other)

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


def _structure(schema: Schema) -> tuple[Any, ...]:
    """Return what has to agree, besides the features' names, for two schemas to be alike."""
    periods = [circle[:2] for circle in schema.periods]
    return len(schema.columns), schema.shape, schema.noise, schema.groups, schema.common, periods
