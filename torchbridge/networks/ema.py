"""A network as its owner built it, beside the exponential moving average (EMA) of its weights."""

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
    """Keeps what a user's network held before it was trained or loaded, for a fit to start from."""

    def __init__(self, network: nn.Module) -> None:
        self.network = network
        self.state = copy.deepcopy(network.state_dict())

    def restore(self) -> None:
        self.network.load_state_dict(self.state)


def copied(network: nn.Module) -> nn.Module:
    _drop_graphs(network)
    return copy.deepcopy(network)


def _drop_graphs(network: nn.Module) -> None:
    """`weight_norm` leaves its last result on a layer, and one with a graph cannot be copied."""
    for attributes in map(vars, network.modules()):
        for name, x in list(attributes.items()):
            if isinstance(x, Tensor) and x.grad_fn:
                attributes[name] = x.detach()


class WithEMA(nn.Module):
    """`network` trains, with each layer in the mode that its owner set. Its `average` samples."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.average = copied(network).requires_grad_(False)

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
        """The average follows closely at first, so that a short run is not mostly its start."""
        weight = max(1 - decay, 9 / (8 + steps))
        pairs = zip(self.average.parameters(), self.network.parameters())
        averages, weights = zip(*(pair for pair in pairs if pair[1].requires_grad))
        torch._foreach_lerp_(list(averages), list(weights), weight)
        for mine, theirs in zip(self.average.buffers(), self.network.buffers()):
            mine.copy_(theirs)

    def has_shapes_of(self, state: Mapping[str, Any]) -> bool:
        """Whether the network has a place for all its tensors in this module's state dict."""
        own = self.network.state_dict(prefix="network.")
        shapes = {uncompiled(name): x.shape for name, x in own.items() if isinstance(x, Tensor)}
        return all(
            shapes.get(uncompiled(name)) == x.shape
            for name, x in state.items()
            if name.startswith("network.") and isinstance(x, Tensor)
        )

    def take_dtypes(self, state: Mapping[str, Any]) -> None:
        """Give each tensor the dtype that it has in this module's state dict."""
        stored = {uncompiled(name): x for name, x in state.items()}
        for name, x in (*self.named_parameters(), *self.named_buffers()):
            x.data = x.data.to(stored.get(uncompiled(name), x).dtype)

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        """Weights of a compiled network fit the same one uncompiled, and the reverse."""
        ours = {uncompiled(name): name for name in self.state_dict(prefix=prefix)}
        for name in list(state_dict):
            if name.startswith(prefix) and uncompiled(name) in ours:
                state_dict[ours[uncompiled(name)]] = state_dict.pop(name)
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)
