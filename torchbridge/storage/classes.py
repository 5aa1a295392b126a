"""The only systems that a file can name. Nothing is ever imported by a stored name."""

from typing import Any

from torch import Tensor, nn

from torchbridge.systems.learned import ConstantDrift, FollowedDrift
from torchbridge.systems.linear import LinearSystem, TabulatedSystem
from torchbridge.systems.named import Brownian, IntegratorChain, Langevin, OrnsteinUhlenbeck
from torchbridge.systems.piecewise import PiecewiseSystem

_NAMED = LinearSystem, Brownian, OrnsteinUhlenbeck, Langevin, IntegratorChain
_BUILT = PiecewiseSystem, TabulatedSystem, FollowedDrift, ConstantDrift
_SYSTEMS: dict[str, Any] = {kind.__name__: kind for kind in (*_NAMED, *_BUILT)}


def describe_system(system: LinearSystem) -> dict[str, Any]:
    """What rebuilds `system`; or, if it holds code, just what is needed to ask for it."""
    kind = type(system).__name__
    record: dict[str, Any] = {
        "kind": kind,
        "state_dim": system.state_dim,
        "arguments": None,
        "learned": [],
    }
    if _SYSTEMS.get(kind) is not type(system) or system.flow_inputs() is None:
        return record
    arguments = system.constructor_arguments()
    copies = {
        name: value.detach().cpu().clone()
        for name, value in arguments.items()
        if isinstance(value, Tensor)
    }
    learned = [name for name, value in arguments.items() if isinstance(value, nn.Parameter)]
    return record | {"arguments": arguments | copies, "learned": learned}


def rebuild_system(record: dict[str, Any]) -> LinearSystem:
    arguments = dict(record["arguments"])
    for name in record["learned"]:
        arguments[name] = nn.Parameter(arguments[name])
    return _SYSTEMS[record["kind"]](**arguments)
