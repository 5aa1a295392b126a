"""What a solver was built with."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from torchbridge.storage import descriptions


@dataclass(frozen=True)
class Settings:
    """A subclass has a field for each of the constructor's arguments that a file can hold."""

    def record(self) -> dict[str, Any]:
        return asdict(self)

    def structural(self) -> Sequence[str]:
        """Name those that a `state_dict` has to share with the model that takes it."""
        return ()

    def check_same(self, theirs: dict[str, Any], names: Sequence[str]) -> None:
        ours = self.record()
        for name in names:
            if descriptions.plain(ours[name]) != theirs.get(name, ours[name]):
                raise ValueError(
                    f"The saved model has {name}={theirs[name]!r}, but this one has"
                    f" {name}={ours[name]!r}."
                )
