"""Looking into a user's loader without leaving a trace in it."""

import copy
import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Sampler


@contextmanager
def left_as_found(loader: object) -> Iterator[None]:
    """Put a loader, its samplers and their generators back afterwards, and keep no workers."""
    with ExitStack() as undo:
        _keep(loader, undo, set())
        yield


def _keep(part: Any, undo: ExitStack, seen: set[int]) -> None:
    if id(part) in seen or not hasattr(part, "__dict__"):
        return
    seen.add(id(part))
    attributes = vars(part)
    before = dict(attributes)
    # Asking a DataLoader for its state would start its workers. Its iterator holds that state.
    _keep_state(part.dataset if isinstance(part, DataLoader) else part, undo)
    undo.callback(attributes.update, before)
    undo.callback(attributes.clear)
    if isinstance(part, DataLoader):
        attributes.update(persistent_workers=False, _iterator=None)
    for name, value in before.items():
        if isinstance(value, DataLoader | Sampler) or name in ("sampler", "batch_sampler"):
            _keep(value, undo, seen)
        else:
            _keep_generator(value, undo)


def _keep_state(part: Any, undo: ExitStack) -> None:
    if hasattr(part, "state_dict") and hasattr(part, "load_state_dict"):
        undo.callback(part.load_state_dict, copy.deepcopy(part.state_dict()))


def _keep_generator(value: object, undo: ExitStack) -> None:
    if isinstance(value, torch.Generator):
        undo.callback(value.set_state, value.get_state())
    elif isinstance(value, np.random.RandomState):
        undo.callback(value.set_state, value.get_state(legacy=False))
    elif isinstance(value, np.random.Generator):
        undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    elif type(value) is random.Random:
        undo.callback(value.setstate, value.getstate())
