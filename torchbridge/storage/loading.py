"""Opening saved models."""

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
    try:
        return _rebuild(contents["torchbridge"], contents["state_dict"], system, network)
    except _Missing as error:
        raise ValueError(f"{path} {error}") from None
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} is damaged, or does not fit the system or network given: {error}") from None


def _rebuild(record: dict[str, Any], state: dict[str, Any], system: LinearSystem | None, network: Any) -> Any:
    if system is None:
        if record["system"]["arguments"] is None:
            raise _Missing(
                f"was fitted with a {record['system']['kind']} that holds code, which a file cannot store."
                " Build it again and pass it: tb.load(path, system=...)."
            )
        system = rebuild_system(record["system"])
    elif system.state_dim != record["system"]["state_dim"]:
        raise _Missing(f"needs a system with {record['system']['state_dim']} states, not {system.state_dim}.")
    settings = dict(record["settings"])
    if settings.pop("own_network", False):
        if network is None:
            raise _Missing("has a network of your own. Build it again and pass it: tb.load(path, network=...).")
        settings["network"] = network
    system.load_state_dict({key.removeprefix("system."): state[key] for key in state if key.startswith("system.")})
    model = solver(record["method"])(system, **settings)
    model.restore_fit(record, {key: value for key, value in state.items() if not key.startswith("system.")})
    return model
