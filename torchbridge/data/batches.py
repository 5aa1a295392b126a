"""The one reader of training batches, from whatever form they come in."""

import difflib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbridge import _checks, _devices
from torchbridge.data.loaders import left_as_found

ONE_SHAPE = "Crop, pad or resize them to one shape in the dataset."
RAGGED = (
    f"The examples differ in size, so they make no batch. {ONE_SHAPE} DiffusionBridge also takes"
    " a Dataset of images itself, with crop=."
)
# What torch's collation says of ragged items, in the main process and in a worker.
_COLLATION_ERRORS = ("equal size", "storage that is not resizable")
# From these sizes on, float32 and float64 skip whole numbers.
_EXACT_IN_FLOAT32 = 2**24
_EXACT_IN_FLOAT64 = 2**53
_ABBREVIATIONS = {"src": "source", "cond": "condition", "tgt": "target"}


class Batch(NamedTuple):
    """Each part has a row for each example.

    A condition of classes is `(N,)` whole numbers. Everything else is floating.
    """

    target: Tensor | None = None
    source: Tensor | None = None
    condition: Tensor | None = None

    @property
    def rows(self) -> int:
        return next(len(x) for x in self if x is not None)

    @property
    def targets(self) -> Tensor:
        """The targets of a batch that is known to have them."""
        assert self.target is not None
        return self.target

    @property
    def labels(self) -> Tensor | None:
        """The condition, if it is made of classes."""
        if self.condition is None or self.condition.is_floating_point():
            return None
        return self.condition

    def take(self, rows: Tensor | slice) -> "Batch":
        return Batch(*(x if x is None else x[rows] for x in self))


def as_tensor(value: object, name: str) -> Tensor:
    """Return a real, finite tensor. Whole numbers stay whole."""
    nested = getattr(value, "is_nested", False)
    if nested or (isinstance(value, list) and len({np.shape(x) for x in value}) > 1):
        raise ValueError(RAGGED)
    if isinstance(value, Tensor) and value.is_complex():
        raise ValueError(
            f"The {name} must be real, not complex. Put its real and imaginary parts in channels."
        )
    holds_tensors = isinstance(value, list | tuple) and any(map(torch.is_tensor, value))
    if not isinstance(value, Tensor) and not holds_tensors:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(x, int | np.integer) for x in array.flat):
            # pandas gives objects for its nullable integers, and for columns of unlike types.
            array = np.array(array.tolist())
        is_whole = array.dtype.kind in "biu" and not np.ma.is_masked(value)
        if is_whole and int(array.max(initial=0)) < 2**63:
            value = torch.from_numpy(array.astype(np.int64))
    if isinstance(value, Tensor) and not value.is_floating_point():
        return value
    return _checks.finite(value, f"The {name}").detach()


def floating(x: Tensor, name: str) -> Tensor:
    """Convert whole numbers to float32, or to float64 if they would lose digits."""
    if x.is_floating_point():
        return x
    single = x.float()
    if x.element_size() <= 2 or not (single.abs() >= _EXACT_IN_FLOAT32).any():
        return single
    x = x if _devices.has_float64(x.device) else x.cpu()
    double = x.double()
    if (double.abs() >= _EXACT_IN_FLOAT64).any() and (double.to(x.dtype) != x).any():
        warnings.warn(
            f"The {name} has whole numbers too long even for float64, so their last digits are"
            " lost. Subtract an origin first.",
            stacklevel=2,
        )
    return double


@lru_cache(maxsize=64)
def _misspelt(keys: tuple[str, ...]) -> tuple[tuple[str, str], ...]:
    """Return the keys that look like an absent part, each with that part."""
    absent = [name for name in Batch._fields if name not in keys]
    return tuple(
        (key, name)
        for key in keys
        for name in difflib.get_close_matches(_ABBREVIATIONS.get(key, key.lower()), absent, 1, 0.82)
    )


def _are_classes(x: Tensor) -> bool:
    return not x.is_floating_point() and x.ndim > 0 and x.numel() == len(x)


def _named(batch: object, lone: str) -> dict[str, Tensor]:
    """Return the parts of a batch under their names."""
    if isinstance(batch, Mapping):
        for key, name in _misspelt(tuple(map(str, batch))):
            warnings.warn(f'The key "{key}" is ignored. Did you mean "{name}"?', stacklevel=2)
        present = [name for name in Batch._fields if batch.get(name) is not None]
        return {name: as_tensor(batch[name], name) for name in present}
    items = batch if isinstance(batch, list | tuple) else [batch]
    given = [as_tensor(x, "batch") for x in items]
    if not 1 <= len(given) <= 3:
        raise ValueError(
            'A batch must be a dict of "target", "source" and "condition", or a tuple of up to'
            f" three. If its items are single examples, they differ in size. {ONE_SHAPE}"
        )
    parts = {}
    if len(given) == 3 or (len(given) == 2 and _are_classes(given[1])):
        parts["condition"] = given.pop()
    names = [lone] if len(given) == 1 else ["source", "target"]
    return parts | dict(zip(names, given))


def read(batch: object, lone: str = "target") -> Batch:
    """Read a dict, `x1`, `(x1, classes)`, `(x0, x1)` or `(x0, x1, condition)`.

    A single tensor of points is taken for the `lone` part.
    """
    if isinstance(batch, Batch):
        return batch
    parts = _named(batch, lone)
    if not parts or (lone == "target" and lone not in parts):
        raise ValueError(
            'The data must have a "target", and may have a "source" and a "condition".'
        )
    sizes = {name: len(x) if x.ndim else 0 for name, x in parts.items()}
    if len(set(sizes.values())) > 1 or not all(sizes.values()):
        raise ValueError(
            "Each part of the data needs one row for each example, and at least one;"
            f" they have {sizes}."
        )
    for name, x in parts.items():
        if name == "condition" and _are_classes(x):
            parts[name] = x.flatten().long()
        else:
            parts[name] = floating(x, name)
    return Batch(**parts)


def from_loader(loader: Iterable[object]) -> Iterator[Batch]:
    """Read a user's loader, which training will then read again as if for the first time."""
    with left_as_found(loader):
        yield from _read_all(loader)


def _read_all(loader: Iterable[object]) -> Iterator[Batch]:
    items = iter(loader)
    if items is loader:
        raise ValueError(
            "The loader can be read only once; give a DataLoader, or another iterable that"
            " restarts."
        )
    try:
        yield from map(read, items)
    except RuntimeError as error:
        if any(words in str(error) for words in _COLLATION_ERRORS):
            raise ValueError(RAGGED) from error
        raise


def joined(batches: Sequence[Batch]) -> Batch:
    """Return one batch with the rows of them all."""
    shapes = {tuple(x if x is None else x.shape[1:] for x in batch) for batch in batches}
    if len(shapes) > 1:
        raise ValueError(RAGGED)
    return Batch(*(None if parts[0] is None else torch.cat(parts) for parts in zip(*batches)))
