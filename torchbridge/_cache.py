"""A cache for results that follow from an object's fixed state."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import torch

from torchbridge import _derivatives

T = TypeVar("T")


class Derived:
    """Holds results that are worked out on first use. A copy or a pickle works them out again."""

    def __init__(self) -> None:
        self._found: dict[Hashable, object] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return Derived, ()

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self._found:
            # What is kept has to serve later calls in any mode.
            with torch.inference_mode(False), torch.no_grad(), _derivatives.outside_transforms():
                self._found[key] = build()
        return cast(T, self._found[key])
