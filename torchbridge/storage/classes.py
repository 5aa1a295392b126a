"""The solvers by name. Each is imported when it is asked for, since the trainers bring in Lightning."""

from importlib import import_module
from typing import Any

from torchbridge import _checks

_SOLVERS = {
    "sinkhorn": "SinkhornBridge",
    "gaussian": "GaussianBridge",
    "mixture": "MixtureBridge",
    "neural": "NeuralBridge",
}


def solver(method: str) -> Any:
    name = _SOLVERS[_checks.choice(method, "method", tuple(_SOLVERS))]
    return getattr(import_module(f"torchbridge.solvers.{method}"), name)
