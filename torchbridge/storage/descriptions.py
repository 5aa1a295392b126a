"""What a fitted model is besides its tensors, as plain data and as a tensor of its state dict."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

# torch's name for what `get_extra_state` returns.
KEY = "_extra_state"
DTYPES = {name: getattr(torch, name) for name in ("float16", "bfloat16", "float32", "float64")}

# Plain data by name.
Record = dict[str, Any]


def plain(value: Any) -> Any:
    """Return the value as numbers, strings, lists and dicts, which any reader loads.

    Anything else raises a TypeError.
    """
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return (
            value.tolist()
            if isinstance(value, Tensor) or value.dtype.kind in "biufU"
            else plain(value.tolist())
        )
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise TypeError(
        f"A {type(value).__name__} is not plain data, so it cannot be saved with a model."
    )


def encode(description: dict[str, Any]) -> Tensor:
    """Return JSON in bytes, so that a `state_dict` holds tensors alone."""
    text = json.dumps(plain(description))
    return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)


def decode(tensor: Tensor) -> dict[str, Any]:
    return json.loads(tensor.to("cpu", torch.uint8).numpy().tobytes())


def as_extra_state(description: Record) -> Tensor:
    """Encode all but the last loss, which differs among the ranks of one model."""
    report = {
        name: value for name, value in description.get("report", {}).items() if name != "loss"
    }
    return encode(description | {"report": report})


def check_method(description: Record, method: str) -> None:
    if description["method"] != method:
        raise ValueError(
            f"The saved model was fitted by {description['method']}, and this one is {method}."
        )
