"""The saved-model format: tensors and plain data only, so that reading a file can run nothing.

A file is `{"torchbridge": record, "state_dict": tensors}`, which is also what a Lightning checkpoint holds.
"""

import io
import zipfile
from typing import Any

import torch
from torch import Tensor

from torchbridge import _limits
from torchbridge._files import PathLike, atomic

FORMAT_VERSION = 1


def versioned(record: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, **record}


def write(path: PathLike, record: dict[str, Any], state: dict[str, Tensor]) -> None:
    buffer = io.BytesIO()
    torch.save({"torchbridge": versioned(record), "state_dict": {k: v.cpu() for k, v in state.items()}}, buffer)
    with atomic(path) as stream:
        stream.write(buffer.getbuffer())


def read(path: PathLike) -> dict[str, Any]:
    """The contents of a saved model or checkpoint, checked for damage, origin and version."""
    try:
        with zipfile.ZipFile(path) as archive:
            _limits.check_values(sum(entry.file_size for entry in archive.infolist()) / 8, str(path), "It is no model.")
            intact = archive.testzip() is None
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no model file {path}.") from None
    except (zipfile.BadZipFile, NotImplementedError, RuntimeError, EOFError):
        intact = False
    if not intact:
        raise ValueError(f"{path} is truncated, damaged or not a torchbridge model.")
    try:
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except Exception:  # torch reports foreign contents through many unrelated types
        contents = None
    record = contents.get("torchbridge") if isinstance(contents, dict) else None
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        raise ValueError(f"{path} is not a torchbridge model. Nothing in it was run.")
    if record["format_version"] > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {record['format_version']}, newer than the {FORMAT_VERSION} that this"
            " torchbridge reads. Upgrade torchbridge."
        )
    return contents
