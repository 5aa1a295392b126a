"""From a saved record to the arguments that build its model again."""

import copy
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchbridge.storage.classes import rebuild_system
from torchbridge.systems.linear import LinearSystem, check_system


class _Missing(ValueError):
    """The caller has to supply something that a file cannot hold."""


@contextmanager
def explained(path: object) -> Iterator[None]:
    """Name the file in whatever goes wrong while a model is built from it."""
    try:
        yield
    except _Missing as error:
        raise ValueError(f"{path} {error}") from None
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or does not fit the system or network given: {error}"
        ) from None


def to_load_into(system: LinearSystem | None, state: Mapping[str, Tensor]) -> LinearSystem | None:
    """Return the caller's system, or a copy if loading would change values that others may use.

    A function cannot be copied away from the tensors that it reads, so a system that has one is
    never copied.
    """
    if system is None or check_system(system).flow_inputs() is None:
        return system
    pairs = [(x, state.get(f"system.{name}", x)) for name, x in system.state_dict().items()]
    same = all(x.shape == stored.shape and torch.equal(x, stored.to(x)) for x, stored in pairs)
    return system if same else copy.deepcopy(system)


def constructor_arguments(
    record: dict[str, Any],
    system: LinearSystem | None,
    network: Any,
    wanted: Container[str] = ("system", "network"),
) -> dict[str, Any]:
    """Return the arguments that the model was built with.

    A subclass may make its own system or network.
    """
    arguments = dict(record["settings"])
    if system is None and "system" in wanted:
        if record["system"]["arguments"] is None:
            raise _Missing(
                f"was fitted with a {record['system']['kind']} that holds code, which a file cannot"
                " store. Build it again and pass it: tb.load(path, system=...)."
            )
        system = rebuild_system(record["system"])
    elif system is not None and system.state_dim != record["system"]["state_dim"]:
        raise _Missing(
            f"needs a system with {record['system']['state_dim']} states, not {system.state_dim}."
        )
    if arguments.pop("own_network", False) and "network" in wanted:
        if network is None:
            raise _Missing(
                "has a network of your own. Build it again and pass it: tb.load(path, network=...)."
            )
        arguments["network"] = network
    return arguments if system is None else arguments | {"system": system}
