"""The names and the spelling of times that data came with, so that results go out the same way."""

from typing import Any, NamedTuple

from torchbridge.data.clock import Clock


class Schema(NamedTuple):
    columns: tuple[str, ...]
    time: str = "time"
    clock: Clock = Clock()

    def record(self) -> dict[str, Any]:
        return {"columns": list(self.columns), "time": self.time, "clock": self.clock._asdict()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Schema":
        return cls(tuple(map(str, record["columns"])), str(record["time"]), Clock(**record["clock"]))
