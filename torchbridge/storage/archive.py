"""The saved-model format: tensors and plain data only, so that reading a file can run nothing.

A file is `{"torchbridge": record, "state_dict": tensors}`. A Lightning checkpoint holds the same.
"""

import io
import os
import pickle
import zipfile
from collections.abc import Callable
from typing import IO, Any

import torch
from torch import Tensor

from torchbridge import _limits
from torchbridge._files import PathLike, atomic
from torchbridge.compat import migrations
from torchbridge.storage import descriptions
from torchbridge.storage.descriptions import Record

FORMAT_VERSION = 4


def versioned(record: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **record}


def write(path: PathLike, record: dict[str, Any], state: dict[str, Tensor]) -> None:
    buffer = io.BytesIO()
    tensors = {name: x.cpu() if isinstance(x, Tensor) else x for name, x in state.items()}
    torch.save({"torchbridge": versioned(record), "state_dict": tensors}, buffer)
    if not all(isinstance(x, Tensor) for x in state.values()):
        _check_readable(buffer)
    with atomic(path) as stream:
        stream.write(buffer.getbuffer())


def _check_readable(buffer: io.BytesIO) -> None:
    buffer.seek(0)
    try:
        torch.load(buffer, weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            "A network's get_extra_state must give tensors and plain data, or it cannot be saved."
        ) from None


def foreign_objects(path: PathLike | IO[bytes]) -> str:
    """Name the classes that keep one of our files from being read safely, without running any."""
    try:
        with zipfile.ZipFile(path) as archive:
            name = next(name for name in archive.namelist() if name.endswith("/data.pkl"))
            if b"format_version" not in archive.read(name):
                return ""
        if not isinstance(path, str | os.PathLike):
            path.seek(0)
        return ", ".join(sorted(torch.serialization.get_unsafe_globals_in_checkpoint(path)))
    except Exception:  # torch reports foreign contents through many unrelated types
        return ""


def read(path: PathLike | IO[bytes]) -> dict[str, Any]:
    """Return a saved model or checkpoint in the present format, checked for damage and origin."""
    try:
        with zipfile.ZipFile(path) as archive:
            _limits.check_values(
                sum(entry.file_size for entry in archive.infolist()) / 8,
                str(path),
                "It is no model.",
            )
            intact = archive.testzip() is None
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no model file {path}.") from None
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError, EOFError):
        intact = False
    if not intact:
        raise ValueError(f"{path} is truncated, damaged or not a torchbridge model.")
    if not isinstance(path, str | os.PathLike):
        path.seek(0)
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch reports foreign contents through many unrelated types
        if foreign := foreign_objects(path):
            raise ValueError(
                f"{path} holds {foreign}, and only tensors and plain data are read. Nothing in it"
                " was run. A data module's or a callback's state may have put it there."
            ) from None
        contents = None
    make_current(contents, str(path))
    return contents


def make_current(contents: Any, name: str) -> None:
    """Check that the contents are ours, and upgrade them in place."""
    record = contents.get("torchbridge") if isinstance(contents, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise ValueError(f"{name} is not a torchbridge model. Nothing in it was run.")
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {record['format_version']}, newer than the"
            f" {FORMAT_VERSION} that this torchbridge reads. Upgrade torchbridge."
        )
    try:
        migrations.upgrade(contents)
        # The record has the last word on what the model is.
        description = {
            key: value
            for key, value in contents["torchbridge"].items()
            if key not in ("system", "pools", "pools_of_other_ranks")
        }
        contents["state_dict"][descriptions.KEY] = descriptions.encode(description)
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{name} is damaged: {error!r}") from None


def make_state_current(
    state_dict: dict[str, Any], prefix: str, present: Callable[[], Record]
) -> tuple[Record | None, dict[str, Any]]:
    """Upgrade the part of a raw state dict under `prefix` in place. Return it and its description.

    Tensors that come without a description are taken to be of a fit like the `present` one.
    """
    own = [key for key in state_dict if key.startswith(prefix)]
    state = {key.removeprefix(prefix): state_dict.pop(key) for key in own}
    description = None
    if descriptions.KEY in state:
        description = descriptions.decode(state[descriptions.KEY])
    description = migrations.upgrade_state(
        description, state, lambda: descriptions.plain(present())
    )
    state[descriptions.KEY] = descriptions.encode(description or present())
    state_dict.update({prefix + key: value for key, value in state.items()})
    return description, state
