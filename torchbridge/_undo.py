"""Putting a module back as it was."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn


class Memento:
    """A snapshot of the attributes of a module and its submodules, and of their tensors' values."""

    def __init__(self, root: nn.Module) -> None:
        attributes = [vars(module) for module in root.modules()]
        # Submodules, buffers, hyperparameters and reports are dicts, which others may hold too.
        dicts = attributes + [x for own in attributes for x in own.values() if isinstance(x, dict)]
        self._dicts = [(x, dict(x)) for x in dicts]
        self._values = [(x, x.detach().clone()) for x in (*root.parameters(), *root.buffers())]

    def restore(self) -> None:
        for own, items in self._dicts:
            own.clear()
            own.update(items)
        for x, value in self._values:
            same_form = (x.dtype, x.device, x.shape) == (value.dtype, value.device, value.shape)
            if not (same_form and torch.equal(x, value)):
                x.data = value.clone()


@contextmanager
def undone_on_failure(root: nn.Module) -> Iterator[None]:
    before = Memento(root)
    try:
        yield
    except BaseException:
        before.restore()
        raise
