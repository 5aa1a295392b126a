"""Where a model and its batches live.

A model is wherever its network is. Beside a device without float64, what needs it stays on the CPU.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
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


class Placed(LightningModule):
    """Takes its device and dtype from its network, and goes back there after a Trainer's run."""

    def __init__(self) -> None:
        super().__init__()
        # A Trainer sets Lightning's own record to its device before it has moved anything.
        self._moved_to = super().device
        self._home: torch.device | None = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._moved_to = super().device
        return super()._apply(fn, recurse)

    def _trained_network(self) -> nn.Module | None:
        """Return the network that trains, if there is one yet."""
        return None

    @property
    def device(self) -> torch.device:
        """The network's device."""
        weight = first_weight(self._trained_network())
        return self._moved_to if weight is None else weight.device

    @property  # type: ignore[misc]
    def dtype(self) -> str | torch.dtype:  # type: ignore[override]
        """The network's dtype."""
        weight = first_weight(self._trained_network())
        return super().dtype if weight is None else weight.dtype

    def _join_network(self) -> None:
        """Bring the rest of the model to a network that was handed over on a device."""
        if self.device.type != "cpu":
            self.to(self.device)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        """Move a batch of any loader or data module. No float64 tensor is rounded."""
        return moved_batch(batch, device)

    def setup(self, stage: str) -> None:
        self._home = self.device
        # The first time that Lightning chooses between a model's hook and a data module's, it warns
        # the user of having overridden one. This user has not.
        selector = self.trainer._data_connector._datahook_selector  # noqa: SLF001
        if selector is not None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "You have overridden")
                selector.get_instance("transfer_batch_to_device")

    def teardown(self, stage: str) -> None:
        """The Trainer has just moved the model to the CPU."""
        if self._home is not None:
            self.to(self._home)
            self._home = None
