"""Opening saved models."""

from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from torchbridge._files import PathLike
from torchbridge.storage import archive
from torchbridge.storage.classes import rebuild_system, solver
from torchbridge.systems.linear import LinearSystem


class _Missing(ValueError):
    """The caller has to supply something that a file cannot hold."""


def load(path: PathLike, *, system: LinearSystem | None = None, network: nn.Module | None = None) -> Any:
    """Open a model written by `save`, or a Lightning checkpoint of one, on the CPU.

    Only tensors and plain data are read, so code cannot be stored and is asked for.

    Args:
        path: The file.
        system: Needed if the system had a function for a coefficient, or was of your own class.
        network: Needed if a `NeuralBridge` had a network of your own. Its weights come from the file.
    """
    contents = archive.read(path)
    with explained(path):
        record = contents["torchbridge"]
        kind = solver(record["method"])
        model = kind(**constructor_arguments(record, system, network))
        model.load_state_dict(contents["state_dict"])
    return model.eval()


@contextmanager
def explained(path: object) -> Iterator[None]:
    """Name the file in whatever goes wrong while a model is built from it."""
    try:
        yield
    except _Missing as error:
        raise ValueError(f"{path} {error}") from None
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or does not fit the system or network given: {error}") from None


def constructor_arguments(
    record: dict[str, Any], system: LinearSystem | None, network: Any, wanted: Container[str] = ("system", "network")
) -> dict[str, Any]:
    """The arguments that the model was built with. A subclass may make its own system or network."""
    arguments = dict(record["settings"])
    if system is None and "system" in wanted:
        if record["system"]["arguments"] is None:
            raise _Missing(
                f"was fitted with a {record['system']['kind']} that holds code, which a file cannot store."
                " Build it again and pass it: tb.load(path, system=...)."
            )
        system = rebuild_system(record["system"])
    elif system is not None and system.state_dim != record["system"]["state_dim"]:
        raise _Missing(f"needs a system with {record['system']['state_dim']} states, not {system.state_dim}.")
    if arguments.pop("own_network", False) and "network" in wanted:
        if network is None:
            raise _Missing("has a network of your own. Build it again and pass it: tb.load(path, network=...).")
        arguments["network"] = network
    return arguments if system is None else arguments | {"system": system}
