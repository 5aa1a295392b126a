"""Stochastic bridges and Schrödinger bridges over any linear system.

The reference process is `dx = (A(t) x + a(t)) dt + B(t) dw`.

Names load on first use, so importing the package imports neither torch nor anything else that is
slow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchbridge._version import __version__ as __version__

if TYPE_CHECKING:
    from torchbridge import bases, benchmarks, metrics, networks, plot, schedules
    from torchbridge.bridges.conversions import convert
    from torchbridge.bridges.matching import MatchingTargets, matching_targets
    from torchbridge.bridges.pinned import Bridge
    from torchbridge.bridges.waypoints import WaypointBridge
    from torchbridge.catalogue import load
    from torchbridge.data.image_pairs import ImagePairs
    from torchbridge.data.snapshots import Snapshots
    from torchbridge.denoising.generation import generate
    from torchbridge.denoising.measurement import Measurement
    from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
    from torchbridge.diffusion.feed import PairsDataModule
    from torchbridge.errors import ConvergenceWarning, PrecisionWarning, UncontrollableError
    from torchbridge.frames.filling import fill_frames
    from torchbridge.references.interpolation import interpolate
    from torchbridge.references.learning import learn_system
    from torchbridge.solvers.gaussian import GaussianBridge
    from torchbridge.solvers.mixture.mixture_bridge import MixtureBridge
    from torchbridge.solvers.neural.neural_bridge import NeuralBridge
    from torchbridge.solvers.sinkhorn import SinkhornBridge
    from torchbridge.systems.heat import Heat
    from torchbridge.systems.linear import LinearSystem
    from torchbridge.systems.named import Brownian, IntegratorChain, Langevin, OrnsteinUhlenbeck
    from torchbridge.systems.sdeint import sdeint
    from torchbridge.systems.transition import Transition
    from torchbridge.training.callbacks import DistanceCallback, PictureCallback
    from torchbridge.training.datamodule import SnapshotsDataModule

__all__ = [
    "Bridge",
    "Brownian",
    "ConvergenceWarning",
    "DiffusionBridge",
    "DistanceCallback",
    "GaussianBridge",
    "Heat",
    "ImagePairs",
    "IntegratorChain",
    "Langevin",
    "LinearSystem",
    "MatchingTargets",
    "Measurement",
    "MixtureBridge",
    "NeuralBridge",
    "OrnsteinUhlenbeck",
    "PairsDataModule",
    "PictureCallback",
    "PrecisionWarning",
    "SinkhornBridge",
    "Snapshots",
    "SnapshotsDataModule",
    "Transition",
    "UncontrollableError",
    "WaypointBridge",
    "bases",
    "benchmarks",
    "convert",
    "fill_frames",
    "generate",
    "interpolate",
    "learn_system",
    "load",
    "matching_targets",
    "metrics",
    "networks",
    "plot",
    "schedules",
    "sdeint",
]

_HOMES = {
    "references.learning": ("learn_system",),
    "bridges.conversions": ("convert",),
    "denoising.generation": ("generate",),
    "denoising.measurement": ("Measurement",),
    "bridges.matching": ("MatchingTargets", "matching_targets"),
    "bridges.pinned": ("Bridge",),
    "bridges.waypoints": ("WaypointBridge",),
    "data.image_pairs": ("ImagePairs",),
    "data.snapshots": ("Snapshots",),
    "diffusion.diffusion_bridge": ("DiffusionBridge",),
    "diffusion.feed": ("PairsDataModule",),
    "errors": ("ConvergenceWarning", "PrecisionWarning", "UncontrollableError"),
    "frames.filling": ("fill_frames",),
    "solvers.gaussian": ("GaussianBridge",),
    "references.interpolation": ("interpolate",),
    "solvers.mixture.mixture_bridge": ("MixtureBridge",),
    "solvers.neural.neural_bridge": ("NeuralBridge",),
    "solvers.sinkhorn": ("SinkhornBridge",),
    "catalogue": ("load",),
    "systems.heat": ("Heat",),
    "systems.linear": ("LinearSystem",),
    "systems.named": ("Brownian", "IntegratorChain", "Langevin", "OrnsteinUhlenbeck"),
    "systems.sdeint": ("sdeint",),
    "systems.transition": ("Transition",),
    "training.callbacks": ("DistanceCallback", "PictureCallback"),
    "training.datamodule": ("SnapshotsDataModule",),
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchbridge' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    value = (
        import_module(f"torchbridge.{name}")
        if home is None
        else getattr(import_module(f"torchbridge.{home}"), name)
    )
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
