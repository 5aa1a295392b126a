"""What a checkpoint has to share with the run that resumes it, and how one opens as a model."""

import inspect
import io
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import __version__ as lightning_version
from torch import Tensor

from torchbridge.networks.ema import uncompiled
from torchbridge.storage import archive, descriptions, loading


def plain_hyperparameters(given: dict[str, Any]) -> dict[str, Any]:
    """Those that a `weights_only` reader loads. The system and the network are kept in other ways."""
    kept = {}
    for name, value in given.items():
        with suppress(TypeError):
            kept[name] = value if isinstance(value, Tensor) else descriptions.plain(value)
    return kept


def check_same_system(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    """Both are records of `describe_system`."""
    if (ours["kind"], ours["state_dim"]) != (theirs["kind"], theirs["state_dim"]):
        raise ValueError(
            f"The checkpoint has a {theirs['kind']} with {theirs['state_dim']} states, but the model has a"
            f" {ours['kind']} with {ours['state_dim']}."
        )
    for name, value in (ours["arguments"] or {}).items():
        other = (theirs["arguments"] or {}).get(name, value)
        if name != "sde_type" and not isinstance(value, Tensor) and value != other:
            raise ValueError(f"The checkpoint's system has {name}={other!r}, but the model's has {value!r}.")


def check_tensors(ours: dict[str, Tensor], theirs: dict[str, Tensor], prefix: str, values: bool) -> None:
    """Refuse other names or shapes under `prefix`, and with `values` other numbers too."""
    ours, theirs = (
        {uncompiled(name): x for name, x in state.items() if isinstance(x, Tensor)} for state in (ours, theirs)
    )
    for name in sorted(name for name in {*ours, *theirs} if name.startswith(prefix)):
        same = name in ours and name in theirs and ours[name].shape == theirs[name].shape
        if not same or (values and not torch.allclose(ours[name], theirs[name].to(ours[name]), rtol=1e-6, atol=0)):
            raise ValueError(f"The checkpoint does not fit the model: they differ in {name}.")


def open_as(
    kind: Any, method: str, load: Callable[..., Any], source: Any, given: dict[str, Any], **options: Any
) -> Any:
    """Hand Lightning's own `load` a checked and upgraded copy, and the arguments that hyperparameters cannot hold."""
    if isinstance(source, str) and "://" in source:
        with get_filesystem(source).open(source, "rb") as stream:
            source = io.BytesIO(stream.read())
    contents = archive.read(source)
    with loading.explained(source if isinstance(source, str | os.PathLike) else "The checkpoint"):
        record = contents["torchbridge"]
        if record["method"] != method:
            raise ValueError(f"{source} holds a {record['method'].capitalize()}Bridge, not a {kind.__name__}.")
        parameters = inspect.signature(kind.__init__).parameters
        open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
        wanted = {*parameters, *(("system", "network") if open_ended else ())}
        given = dict(given)
        system = loading.to_load_into(given.pop("system", None), contents["state_dict"])
        arguments = loading.constructor_arguments(record, system, given.pop("network", None), wanted)
        objects = {name: arguments.pop(name) for name in ("system", "network") if name in arguments}
        stored = contents.get(kind.CHECKPOINT_HYPER_PARAMS_KEY, arguments)
        # Names that start with an underscore would have Lightning import what the file says.
        contents[kind.CHECKPOINT_HYPER_PARAMS_KEY] = {k: v for k, v in stored.items() if not k.startswith("_")}
        contents.setdefault("pytorch-lightning_version", lightning_version)
        copy = io.BytesIO()
        torch.save(contents, copy)
        copy.seek(0)
        return load(copy, **options, weights_only=True, **objects | given)
