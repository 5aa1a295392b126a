"""How times are spelled."""

from typing import Any, NamedTuple


class Clock(NamedTuple):
    def parse(self, time: Any) -> float:
        try:
            return float(time)
        except ValueError:
            raise ValueError(f"Cannot read {time!r} as a time.") from None

    def show(self, time: float) -> str:
        return f"{time:.15g}"
