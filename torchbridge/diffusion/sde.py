"""The documented import path of the SDE that `DiffusionBridge.sde` returns."""

from torchbridge.denoising.sde import CarryingSDE

__all__ = ["CarryingSDE"]
