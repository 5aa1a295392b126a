"""A checkpoint as a file: it holds plain data, and is written whole or not at all."""

import io
import warnings
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from torchbridge._files import PathLike, atomic
from torchbridge.storage import archive, descriptions

_OWNERS = (LightningModule, LightningDataModule)
# These parts of a checkpoint are plain already.
_PLAIN = ("state_dict", "optimizer_states", "torchbridge")
# This key marks a dict that stands for a path or for something of NumPy's.
_KIND = "torchbridge_kind"


class AtomicCheckpoints(TorchCheckpointIO):
    """Drafts a local checkpoint beside its place.

    Lightning drafts in the temporary folder, and a move from another disk can be cut short.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: PathLike, storage_options: object = None
    ) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, str(path), storage_options)
            return
        # Writing to a file itself, torch would hide a full disk behind an error of its own.
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        target = Path(path).expanduser()
        target.parent.mkdir(parents=True, exist_ok=True)
        with atomic(target) as stream:
            stream.write(buffer.getbuffer())
        if foreign := archive.foreign_objects(buffer):
            warnings.warn(
                f"A data module or a callback keeps {foreign} in its state, so checkpoints will not"
                " open as models, and resume only with weights_only=False. Keep plain data there.",
                stacklevel=2,
            )


def write_atomically(trainer: Trainer) -> None:
    """Replace Lightning's default way of writing, but not a plugin of the user's own."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = AtomicCheckpoints()


def make_plain(checkpoint: dict[str, Any]) -> None:
    """Leave out hyperparameters that are objects, and pack the paths and arrays of any state."""
    for owner in _OWNERS:
        key = owner.CHECKPOINT_HYPER_PARAMS_KEY
        if key in checkpoint:
            checkpoint[key] = _plain_hyperparameters(checkpoint[key])
        checkpoint.pop(owner.CHECKPOINT_HYPER_PARAMS_TYPE, None)
    _convert_states(checkpoint, _packed)


def unpack(checkpoint: dict[str, Any]) -> None:
    """Give the states of data modules, loaders and callbacks their paths and arrays back."""
    _convert_states(checkpoint, _unpacked)


def _plain_hyperparameters(given: Mapping[str, Any]) -> dict[str, Any]:
    kept = {}
    for name, value in given.items():
        with suppress(TypeError):
            kept[name] = value if isinstance(value, Tensor) else descriptions.plain(value)
    return kept


def _convert_states(checkpoint: dict[str, Any], convert: Callable[[Any], Any]) -> None:
    checkpoint.update({key: convert(x) for key, x in checkpoint.items() if key not in _PLAIN})


def _inside(value: Any, convert: Callable[[Any], Any]) -> Any:
    if type(value) in (dict, OrderedDict):
        items = type(value)((key, convert(item)) for key, item in value.items())
        # A module's state dict has the versions of its layers as an attribute.
        getattr(items, "__dict__", {}).update(getattr(value, "__dict__", {}))
        return items
    if type(value) in (list, tuple):
        return type(value)(map(convert, value))
    return value


def _packed(value: Any) -> Any:
    if isinstance(value, PurePath):
        return {_KIND: "path", "value": str(value)}
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and not value.dtype.hasobject:
        stream = io.BytesIO()
        np.save(stream, value, allow_pickle=False)
        kind = "scalar" if isinstance(value, np.generic) else "array"
        return {_KIND: kind, "value": torch.frombuffer(stream.getbuffer(), dtype=torch.uint8)}
    return _inside(value, _packed)


def _unpacked(value: Any) -> Any:
    if not isinstance(value, dict) or _KIND not in value:
        return _inside(value, _unpacked)
    if value[_KIND] == "path":
        return Path(value["value"])
    array = np.load(io.BytesIO(value["value"].cpu().numpy().tobytes()), allow_pickle=False)
    return array[()] if value[_KIND] == "scalar" else array
