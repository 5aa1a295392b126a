"""The adapter for solvers that are written as hooks of `Model`: `_setup`, `_adopt`, `_keep`, `_land` and `_control`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Generator, Tensor

from torchbridge.solvers.laws.law import Law
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.storage.settings import Settings


@dataclass(frozen=True)
class Keywords(Settings):
    values: dict[str, Any]

    def record(self) -> dict[str, Any]:
        return self.values


class HookLaw(Law):
    """Holds what the model keeps, and asks the model's hooks for the rest."""

    def __init__(self, timeline: Timeline, model: Any, **kept: Sequence[Tensor]) -> None:
        super().__init__(timeline)
        # In a tuple, or the model would become a submodule of its own law.
        self.owner = (model,)
        for name, tensors in kept.items():
            self.add_module(name, Tensors(tensors))

    def keep(self, name: str, tensors: Sequence[Tensor]) -> None:
        self.add_module(f"kept_{name}", Tensors(tensors))

    def kept(self, name: str, j: int) -> Tensor:
        return self.get_buffer(f"kept_{name}.{j}").double()

    @property
    def follows_system(self) -> bool:
        return True

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        return self.owner[0]._start(j, n, generator)  # noqa: SLF001

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        return self.owner[0]._land(j, t, x, generator)  # noqa: SLF001

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        return self.owner[0]._control(j, t, x)  # noqa: SLF001
