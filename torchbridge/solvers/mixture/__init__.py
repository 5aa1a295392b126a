"""The solver that learns a Gaussian-mixture potential."""

from torchbridge.solvers.mixture.mixture_bridge import MixtureBridge

__all__ = ["MixtureBridge"]
