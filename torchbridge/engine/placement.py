"""Where a model and its batches live.

A model is wherever its network is. Beside a device without float64, what needs it stays on the CPU.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import move_data_to_device
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from torchbridge import _devices


def first_weight(network: nn.Module | None) -> Tensor | None:
    """Return a weight that shows the network's device and dtype, if it has one yet."""
    if not isinstance(network, nn.Module):
        return None
    return next((x for x in network.parameters() if x.is_floating_point()), None)


def takes_stored_dtypes(model: LightningModule) -> bool:
    """Whether a file decides an unfitted model's dtype: only if its owner has not chosen one."""
    return model.dtype == torch.get_default_dtype() and _devices.has_float64(model.device)


def moved_batch(batch: Any, device: torch.device) -> Any:
    """Move a batch as Lightning does, but for float64 tensors that the device cannot hold."""
    if _devices.has_float64(device):
        return move_data_to_device(batch, device)
    return apply_to_collection(batch, Tensor, _devices.moved, device, allow_frozen=True)


@contextmanager
def fork_device_rng(device: torch.device, seed: int) -> Iterator[None]:
    """Seed the generator of the Trainer's device for a while, for noise and dropout drawn there."""
    if not _devices.is_accelerator(device):
        yield
        return
    backend = torch.get_device_module(device)
    state = backend.get_rng_state(device)
    backend.manual_seed(seed)
    try:
        yield
    finally:
        backend.set_rng_state(state, device)


def quiet_batch_transfer(trainer: Trainer) -> None:
    """Keep Lightning from warning the user of a hook that it is the engine that overrides.

    It does so the first time that it chooses between a model's hook and a data module's.
    """
    selector = trainer._data_connector._datahook_selector  # noqa: SLF001
    if selector is not None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have overridden")
            selector.get_instance("transfer_batch_to_device")
