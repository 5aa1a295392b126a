"""What a checkpoint has to share with the run that resumes it, and how one opens as a model."""

import inspect
import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import __version__ as lightning_version
from torch import Tensor

from torchbridge.engine.identity import Match
from torchbridge.engine.settings import TrainingSettings
from torchbridge.networks.ema import uncompiled
from torchbridge.storage import archive, loading
from torchbridge.storage.classes import is_part


def check_same_system(ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    """Both arguments are records of `describe_system`."""
    if (ours["kind"], ours["state_dim"]) != (theirs["kind"], theirs["state_dim"]):
        raise ValueError(
            f"The checkpoint has a {theirs['kind']} with {theirs['state_dim']} states, but the"
            f" model has a {ours['kind']} with {ours['state_dim']}."
        )
    for name, value in (ours["arguments"] or {}).items():
        other = (theirs["arguments"] or {}).get(name, value)
        if is_part(value):
            check_same_system(value, other)
        elif name != "sde_type" and not isinstance(value, Tensor) and value != other:
            raise ValueError(
                f"The checkpoint's system has {name}={other!r}, but the model's has {value!r}."
            )


def _tensors(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    found = {uncompiled(name): x for name, x in state.items() if isinstance(x, Tensor)}
    return {name: x for name, x in found.items() if name.startswith(prefix)}


def check_tensors(
    ours: dict[str, Tensor], theirs: dict[str, Tensor], prefix: str, values: bool
) -> None:
    """Refuse other names or shapes under `prefix`, and with `values` other numbers too."""
    ours = _tensors(ours, prefix)
    theirs = _tensors(theirs, prefix)
    # A `UNet` adds these to the weights of earlier formats as it takes them.
    added = {name for name in ours if name.endswith(".normalising")}
    for name in sorted({*ours, *theirs} - added):
        same = name in ours and name in theirs and ours[name].shape == theirs[name].shape
        if same and values:
            same = torch.allclose(ours[name], theirs[name].to(ours[name]), rtol=1e-6, atol=0)
        if not same:
            raise ValueError(f"The checkpoint does not fit the model: they differ in {name}.")


def check_resumable(
    checkpoint: dict[str, Any], path: object, settings: TrainingSettings, data: Match
) -> None:
    """Refuse a checkpoint that is not from a run with these settings, on the same `data`."""
    record = checkpoint["torchbridge"]
    if "optimizer_states" not in checkpoint:
        raise ValueError(
            "The checkpoint has weights alone. Open it with load_from_checkpoint, and fit that"
            " model."
        )
    if data is Match.OTHER:
        raise ValueError("The checkpoint was trained on other data; resume with the same data.")
    # Nobody asked for a cluster's checkpoint: Lightning takes whichever it finds in the folder.
    if Path(str(path)).name.startswith("hpc_ckpt_"):
        for name, value in record["settings"].items():
            if value != getattr(settings, name):
                raise ValueError(f"{path} is from a run with another {name}; move it away.")
    theirs = dict(record["settings"])
    # A run's `config.yaml` spells out the crop that its data decided.
    if theirs.get("crop", 0) is None and getattr(settings, "crop", None) is not None:
        theirs["crop"] = record["fit"]["crop"]
    settings.check_same(theirs, settings.for_resuming())
    if data is Match.UNKNOWN:
        warnings.warn(
            "The checkpoint is from an earlier release, whose digest of this kind of data depends"
            " on random numbers. Whether the data is the same cannot be checked.",
            stacklevel=2,
        )


def _wanted_arguments(kind: type) -> set[str]:
    """Name what the constructor takes. One with `**kwargs` may take a system and a network."""
    parameters = inspect.signature(kind.__init__).parameters  # type: ignore[misc]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return {*parameters, "system", "network"}
    return set(parameters)


def open_as(
    kind: Any,
    method: str,
    load: Callable[..., Any],
    source: Any,
    given: dict[str, Any],
    **options: Any,
) -> Any:
    """Hand Lightning's `load` a checked and upgraded copy, and the arguments that no file holds."""
    if isinstance(source, str) and "://" in source:
        with get_filesystem(source).open(source, "rb") as stream:
            source = io.BytesIO(stream.read())
    contents = archive.read(source)
    with loading.explained(source if isinstance(source, str | os.PathLike) else "The checkpoint"):
        record = contents["torchbridge"]
        if record["method"] != method:
            held = f"{record['method'].capitalize()}Bridge"
            raise ValueError(f"{source} holds a {held}, not a {kind.__name__}.")
        given = dict(given)
        system = loading.to_load_into(given.pop("system", None), contents["state_dict"])
        network = given.pop("network", None)
        arguments = loading.constructor_arguments(record, system, network, _wanted_arguments(kind))
        objects = {name: arguments.pop(name) for name in ("system", "network") if name in arguments}
        key = kind.CHECKPOINT_HYPER_PARAMS_KEY
        stored = contents.get(key, arguments)
        # Names that start with an underscore would have Lightning import what the file says.
        contents[key] = {name: x for name, x in stored.items() if not name.startswith("_")}
        # The logged crop is the one that the data decided, and other data has to decide anew.
        if "crop" in stored and record["settings"].get("crop", 0) is None:
            contents[key]["crop"] = None
        contents.setdefault("pytorch-lightning_version", lightning_version)
        copy = io.BytesIO()
        torch.save(contents, copy)
        copy.seek(0)
        return load(copy, **options, weights_only=True, **objects | given)
