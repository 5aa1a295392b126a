"""The only systems that a file can name. Nothing is ever imported by a stored name."""

from typing import Any

from torch import Tensor, nn

from torchbridge import bases
from torchbridge.systems.heat import Heat
from torchbridge.systems.in_basis import InBasis
from torchbridge.systems.learned import ConstantDrift, FollowedDrift
from torchbridge.systems.linear import LinearSystem, TabulatedSystem
from torchbridge.systems.named import Brownian, IntegratorChain, Langevin, OrnsteinUhlenbeck
from torchbridge.systems.piecewise import PiecewiseSystem

_NAMED = LinearSystem, Brownian, OrnsteinUhlenbeck, Langevin, IntegratorChain
_BUILT = PiecewiseSystem, TabulatedSystem, FollowedDrift, ConstantDrift, Heat, InBasis
_BASES: dict[str, Any] = {
    "Fourier": bases.Fourier,
    "Cosine": bases.Cosine,
    "Graph": bases.stored_graph,
}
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
    parts = {
        name: _describe_basis(value) if isinstance(value, bases.Basis) else describe_system(value)
        for name, value in arguments.items()
        if isinstance(value, bases.Basis | LinearSystem)
    }
    if any(part["arguments"] is None for part in parts.values()):
        return record
    return record | {"arguments": arguments | copies | parts, "learned": learned}


def _describe_basis(basis: bases.Basis) -> dict[str, Any]:
    arguments: dict[str, Any] | None = None
    if type(basis) in (bases.Fourier, bases.Cosine):
        arguments = {"shape": list(basis.shape)}
    elif type(basis) is bases.Graph:
        # These are not copied, so that a file holds them once with the state dict's.
        arguments = {name: x.cpu() for name, x in basis.named_buffers()}
    size = basis.eigenvalues.numel()
    return {"kind": type(basis).__name__, "state_dim": size, "arguments": arguments, "learned": []}


def is_part(value: Any) -> bool:
    """Whether an argument is the record of a system or a basis inside another system."""
    return isinstance(value, dict) and {"kind", "arguments", "learned"} <= set(value)


def rebuild_system(record: dict[str, Any]) -> Any:
    """Return the system of a record, or the basis of one of its parts."""
    arguments = {
        name: rebuild_system(value) if is_part(value) else value
        for name, value in record["arguments"].items()
    }
    for name in record["learned"]:
        arguments[name] = nn.Parameter(arguments[name])
    return (_SYSTEMS | _BASES)[record["kind"]](**arguments)
