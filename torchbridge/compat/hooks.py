"""The adapter for solvers that have no law of their own, and are written as hooks of `Model`.

Such a solver defines `fit`, `_land` and `_control`, and calls what `with_hooks` adds.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Generator, Tensor

from torchbridge import _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.laws.law import Law
from torchbridge.solvers.laws.tensors import Tensors
from torchbridge.solvers.laws.timeline import Timeline
from torchbridge.storage.settings import Settings
from torchbridge.systems.linear import LinearSystem, check_system

M = TypeVar("M", bound=type)


@dataclass(frozen=True)
class Keywords(Settings):
    """Holds whatever settings a solver gave to `_setup`."""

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

    @property
    def follows_system(self) -> bool:
        return True

    def start(self, j: int, n: int, generator: Generator | None) -> Tensor:
        return self.owner[0]._start(j, n, generator)

    def land(self, j: int, t: Tensor, x: Tensor, generator: Generator | None) -> Tensor:
        return self.owner[0]._land(j, t, x, generator)

    def control(self, j: int, t: Tensor, x: Tensor) -> Tensor:
        return self.owner[0]._control(j, t, x)


def _setup(model: Any, system: LinearSystem, **settings: Any) -> None:
    model.system = check_system(system)
    model.settings = Keywords(settings)
    model._set_sde_type(system.sde_type)


def _adopt(model: Any, data: Snapshots) -> Snapshots:
    draft = model._draft(data)
    if data.schema.groups:
        name = type(model).__name__
        raise ValueError(f"{name} takes no groups; a solver that defines _solve does.")
    model.fitted = draft.finished(lambda _, timeline: HookLaw(timeline, model))
    return draft.data


def _keep(model: Any, name: str, tensors: Sequence[Tensor]) -> None:
    model._fit().law_of(HookLaw).add_module(f"kept_{name}", Tensors(tensors))


def _kept(model: Any, name: str, j: int) -> Tensor:
    return model._fit().law_of(HookLaw).get_buffer(f"kept_{name}.{j}").double()


def _start(model: Any, j: int, n: int, generator: Generator | None) -> Tensor:
    return model._kept("points", j)[_random.resample(model._kept("masses", j), n, generator)]


def with_hooks(kind: M) -> M:
    """Give a class the methods that such solvers call."""
    for method in (_setup, _adopt, _keep, _kept, _start):
        setattr(kind, method.__name__, method)
    return kind
