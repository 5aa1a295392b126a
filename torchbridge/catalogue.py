"""The solvers by name, and opening a saved one."""

from typing import TYPE_CHECKING

from torch import nn

from torchbridge import _checks
from torchbridge._files import PathLike
from torchbridge.solvers.gaussian import GaussianBridge
from torchbridge.solvers.model import Model
from torchbridge.solvers.sinkhorn import SinkhornBridge
from torchbridge.storage import archive, loading
from torchbridge.systems.linear import LinearSystem

if TYPE_CHECKING:
    from torchbridge.diffusion.diffusion_bridge import DiffusionBridge

METHODS = ("sinkhorn", "gaussian", "mixture", "neural")


def solver(method: str) -> type[Model]:
    """Nothing is ever imported by a stored name.

    The trainers wait until they are asked for: Lightning is slow.
    """
    match _checks.choice(method, "method", METHODS):
        case "sinkhorn":
            return SinkhornBridge
        case "gaussian":
            return GaussianBridge
        case "mixture":
            from torchbridge.solvers.mixture.mixture_bridge import MixtureBridge

            return MixtureBridge
        case _:
            from torchbridge.solvers.neural.neural_bridge import NeuralBridge

            return NeuralBridge


def _kind(method: str) -> "type[Model] | type[DiffusionBridge]":
    if method != "diffusion":
        return solver(method)
    from torchbridge.diffusion.diffusion_bridge import DiffusionBridge

    return DiffusionBridge


def load(
    path: PathLike, *, system: LinearSystem | None = None, network: nn.Module | None = None
) -> "Model | DiffusionBridge":
    """Open a model written by `save`, or a Lightning checkpoint of one, on the CPU.

    Only tensors and plain data are read, so code cannot be stored and is asked for.

    Args:
        path: The file.
        system: Needed if the system had a function for a coefficient, or was of your own class.
        network: Needed if the model had a network of your own. Its weights come from the file.
    """
    contents = archive.read(path)
    with loading.explained(path):
        record, system = (
            contents["torchbridge"],
            loading.to_load_into(system, contents["state_dict"]),
        )
        model = _kind(record["method"])(**loading.constructor_arguments(record, system, network))
        model.load_state_dict(contents["state_dict"])
    return model.eval()
