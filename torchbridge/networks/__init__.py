"""Networks for `DiffusionBridge`. They are called as `network(t, x, source=..., condition=...)`."""

from torchbridge.networks.diffusers_unet import Diffusers
from torchbridge.networks.unet import UNet

__all__ = ["Diffusers", "UNet"]
