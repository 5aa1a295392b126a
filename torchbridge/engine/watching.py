"""Seeing what reading a Dataset touches: the global generators, or its own attributes."""

import random
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

# The names of torch's functions that draw random numbers hold one of these.
_RANDOM = (
    *("rand", "normal_", "uniform", "bernoulli", "multinomial", "poisson", "binomial"),
    *("dropout", "exponential", "geometric", "cauchy", "standard_gamma", "dirichlet"),
)
_DEPTH = 6
_MOST_ITEMS = 32


def global_states(with_torch: bool = True) -> tuple[object, ...]:
    """Return the states of the global generators, in a form that can be compared."""
    state: Any = np.random.get_state(legacy=False)
    inner = [np.asarray(value).tolist() for value in state.pop("state").values()]
    of_torch = torch.get_rng_state().numpy().tobytes() if with_torch else None
    return random.getstate(), state, inner, of_torch


class GeneratorWatch(TorchFunctionMode):
    """Notes whether this thread `used` a global generator, even if it put the state back.

    While torch's is `shared` with another thread, a draw from it is stopped before it happens.
    """

    def __init__(self, shared: bool) -> None:
        super().__init__()
        self.shared = shared
        self.used = False

    @contextmanager
    def watching(self) -> Iterator[None]:
        before = global_states(not self.shared)
        with self:
            yield
        self.used |= global_states(not self.shared) != before

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name != "__getitem__" and (name == "normal" or any(word in name for word in _RANDOM)):
            generators = [x for x in (*args, *kwargs.values()) if isinstance(x, torch.Generator)]
            if not generators or generators[0] is torch.default_generator:
                self.used = True
                if self.shared:
                    raise RuntimeError("The global generator is in use by the step.")
        return func(*args, **kwargs)


def attributes_of(value: Any, depth: int = _DEPTH) -> object:
    """Return a cheap outline of an object, which changes with its settings or generators.

    Of a long array or list it holds only some items.
    """
    if value is None or isinstance(value, int | float | str):
        return repr(value)
    if isinstance(value, torch.Tensor):
        return id(value), None if value.is_inference() else value._version  # noqa: SLF001
    if isinstance(value, torch.Generator):
        return value.get_state().numpy().tobytes()
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        state: Any = value.get_state(legacy=False)
        return repr(state)
    if type(value) is random.Random:
        return value.getstate()
    if isinstance(value, socket.socket | sqlite3.Connection):
        # A connection has a state that cannot be seen, so it never counts as unchanged.
        return object()
    if isinstance(value, np.ndarray):
        return id(value), value.shape, repr(value.flat[_some_places(value.size)].tolist())
    if not depth:
        return id(value)
    if isinstance(value, list | tuple):
        places = _some_places(len(value))
        return len(value), [attributes_of(value[k], depth - 1) for k in places]
    if isinstance(value, dict | set):
        items = islice(value.values() if isinstance(value, dict) else value, _MOST_ITEMS)
        return len(value), [attributes_of(item, depth - 1) for item in items]
    if hasattr(value, "__dict__") and not isinstance(value, type | ModuleType):
        shared = [x for x in vars(type(value)).values() if isinstance(x, int | float)]
        own = [attributes_of(item, depth - 1) for item in list(vars(value).values())]
        return id(value), repr(shared), own
    return id(value)


def _some_places(size: int) -> range:
    return range(0, size, max(1, size // _MOST_ITEMS))
