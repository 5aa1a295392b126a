"""A network as its owner built it, beside the moving average of its weights."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

# What `torch.compile` puts into the names of a module's tensors.
_COMPILED = "_orig_mod."


def uncompiled(name: str) -> str:
    return name.replace(_COMPILED, "")


class FirstWeights:
    """What a user's network held before it was first trained or loaded, so that a fit can start afresh."""

    def __init__(self, network: nn.Module) -> None:
        self.network, self.state = network, copy.deepcopy(network.state_dict())

    def restore(self) -> None:
        self.network.load_state_dict(self.state)


def copied(network: nn.Module) -> nn.Module:
    _drop_graphs(network)
    return copy.deepcopy(network)


def _drop_graphs(network: nn.Module) -> None:
    """`weight_norm` leaves its last result on a layer, and a tensor with a graph cannot be copied or pickled."""
    for attributes in map(vars, network.modules()):
        attributes.update({name: x.detach() for name, x in attributes.items() if isinstance(x, Tensor) and x.grad_fn})


class Averaged(nn.Module):
    """`network` is trained, with each layer in the mode that its owner set. `average` is what samples."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network, self.average = network, copied(network).requires_grad_(False)

    def train(self, mode: bool = True) -> Self:
        """The network itself never samples, so its modes are left alone."""
        self.training = mode
        self.average.eval()
        _drop_graphs(self.network)
        return self

    @property
    def like(self) -> Tensor:
        """A tensor of the dtype and on the device that the network takes."""
        return next(x for x in self.average.parameters() if x.is_floating_point())

    @torch.no_grad()
    def update_average(self, decay: float, steps: int) -> None:
        """It follows closely at first, so that a short run is not mostly its start."""
        weight = max(1 - decay, 9 / (8 + steps))
        pairs = [pair for pair in zip(self.average.parameters(), self.network.parameters()) if pair[1].requires_grad]
        torch._foreach_lerp_([mine for mine, _ in pairs], [theirs for _, theirs in pairs], weight)
        for mine, theirs in zip(self.average.buffers(), self.network.buffers()):
            mine.copy_(theirs)

    def has_shapes_of(self, state: Mapping[str, Any]) -> bool:
        """Whether the network has a place for all its tensors in this module's part of a state dict."""
        ours = {uncompiled(name): x for name, x in self.network.state_dict(prefix="network.").items()}
        theirs = [(uncompiled(name), x) for name, x in state.items() if name.startswith("network.")]
        return all(name in ours and ours[name].shape == x.shape for name, x in theirs if isinstance(x, Tensor))

    def take_dtypes(self, state: Mapping[str, Any]) -> None:
        """Give each tensor the dtype that it has in this module's part of a state dict."""
        stored = {uncompiled(name): x for name, x in state.items()}
        for name, x in (*self.named_parameters(), *self.named_buffers()):
            x.data = x.data.to(stored.get(uncompiled(name), x).dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any) -> None:
        """Weights of a compiled network fit the same one uncompiled, and the reverse."""
        ours = {uncompiled(name): name for name in self.state_dict(prefix=prefix)}
        for name in [name for name in state_dict if name.startswith(prefix) and uncompiled(name) in ours]:
            state_dict[ours[uncompiled(name)]] = state_dict.pop(name)
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)
