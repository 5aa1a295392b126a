"""Batches of examples, from whatever form they come in, and aligned crops of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torchbridge import _checks

RAGGED = (
    "The examples differ in size, so they make no batch. Give DiffusionBridge the Dataset itself with crop=, or crop"
    " them to one size, as ImagePairs(crop=) does."
)


class Batch(NamedTuple):
    """Tensors with a row for each example. A condition of classes is `(N,)` whole numbers, and all else is floating."""

    target: Tensor | None = None
    source: Tensor | None = None
    condition: Tensor | None = None

    @property
    def rows(self) -> int:
        return next(len(x) for x in self if x is not None)

    def take(self, rows: Tensor | slice) -> "Batch":
        return Batch(*(x if x is None else x[rows] for x in self))


def is_image(x: Tensor | None) -> bool:
    return x is not None and x.ndim == 4


def as_tensor(value: object, name: str) -> Tensor:
    """Whole numbers stay whole."""
    if getattr(value, "is_nested", False) or (isinstance(value, list) and len({np.shape(x) for x in value}) > 1):
        raise ValueError(RAGGED)
    if isinstance(value, Tensor) and value.is_complex():
        raise ValueError(f"The {name} must be real, not complex. Put its real and imaginary parts in channels.")
    if not isinstance(value, Tensor) and not (isinstance(value, list | tuple) and any(map(torch.is_tensor, value))):
        array = np.asarray(value)
        value = torch.from_numpy(array.astype(np.int64)) if array.dtype.kind in "biu" else value
    whole = isinstance(value, Tensor) and not value.is_floating_point()
    return value if whole and isinstance(value, Tensor) else _checks.finite(value, f"The {name}").detach()


def _are_classes(x: Tensor) -> bool:
    return not x.is_floating_point() and x.ndim > 0 and x.numel() == len(x)


def read(batch: object, lone: str = "target") -> Batch:
    """From a dict; or `x1`, `(x1, classes)`, `(x0, x1)` or `(x0, x1, condition)`. One tensor is the `lone` part."""
    if isinstance(batch, Batch):
        return batch
    if isinstance(batch, Mapping):
        parts = {name: as_tensor(batch[name], name) for name in Batch._fields if batch.get(name) is not None}
    else:
        given = [as_tensor(x, "batch") for x in (batch if isinstance(batch, list | tuple) else [batch])]
        if not 1 <= len(given) <= 3:
            raise ValueError('A batch must be a dict of "target", "source" and "condition", or a tuple of up to three.')
        parts = {"condition": given.pop()} if len(given) == 3 or (len(given) == 2 and _are_classes(given[1])) else {}
        parts |= dict(zip([lone] if len(given) == 1 else ["source", "target"], given))
    if not parts or (lone == "target" and lone not in parts):
        raise ValueError('The data must have a "target", and may have a "source" and a "condition".')
    sizes = {name: len(x) if x.ndim else 0 for name, x in parts.items()}
    if len(set(sizes.values())) > 1 or not all(sizes.values()):
        raise ValueError(f"Each part of the data needs one row for each example, and at least one; they have {sizes}.")
    for name, x in parts.items():
        classes = name == "condition" and _are_classes(x)
        parts[name] = x.flatten().long() if classes else x if x.is_floating_point() else x.float()
    return Batch(**parts)


def resized(x: Tensor | None, size: Sequence[int]) -> Tensor | None:
    """An image at this size. Anything else stays as it is."""
    if x is None or not is_image(x) or x.shape[-2:] == tuple(size):
        return x
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    return torch.nn.functional.interpolate(wide, tuple(size), mode="bicubic", antialias=True)


def aligned(batch: Batch) -> Batch:
    """With every image at the size of the target, if that is an image."""
    target = batch.target
    return Batch(*(resized(x, target.shape[-2:]) for x in batch)) if target is not None and is_image(target) else batch


def joined(batches: Sequence[Batch]) -> Batch:
    if len({tuple(x if x is None else x.shape[1:] for x in batch) for batch in batches}) > 1:
        raise ValueError(RAGGED)
    return Batch(*(None if parts[0] is None else torch.cat(parts) for parts in zip(*batches)))


def cropped(examples: Sequence[Batch], side: int, generator: Generator) -> Batch:
    """A random square of each aligned example, or as much of one as the smallest has."""
    sizes = torch.tensor([example.target.shape[-2:] for example in examples if example.target is not None])
    rows, columns = size = sizes.amin(0).clamp_max(side)
    corners = (torch.rand(sizes.shape, generator=generator, dtype=torch.float64) * (sizes - size + 1)).long().tolist()
    return joined(
        [
            Batch(
                *(
                    x[..., top : top + rows, left : left + columns] if x is not None and is_image(x) else x
                    for x in example
                )
            )
            for example, (top, left) in zip(examples, corners)
        ]
    )
