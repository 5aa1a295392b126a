"""The settings that loggers are given."""

from collections.abc import Mapping
from typing import Any

from lightning.fabric.utilities.data import AttributeDict
from lightning.pytorch import Trainer


def hyperparameters(ours: Mapping[str, Any], trainer: Trainer) -> AttributeDict:
    """Return the model's, without any that the data module has under the same name.

    Lightning refuses two values for a name, so such a setting is logged as `model_seed`, say. The
    batch size is the data module's alone.
    """
    theirs = getattr(getattr(trainer, "datamodule", None), "hparams_initial", {})
    logged = AttributeDict()
    for name, value in ours.items():
        if name == "batch_size" and value is None:
            continue
        if name not in theirs or name.startswith("_"):
            logged[name] = value
        elif name != "batch_size":
            logged[f"model_{name}"] = value
    return logged


def loader_settings(loader: object) -> dict[str, int | None]:
    """Return the batch size of a user's own loader, which may not know it."""
    sampler = getattr(loader, "batch_sampler", None)
    return {"batch_size": getattr(loader if sampler is None else sampler, "batch_size", None)}
