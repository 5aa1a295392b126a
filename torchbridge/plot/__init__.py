"""Plot snapshots, interpolated densities, fates and images, without any pyplot state."""

from torchbridge.plot.densities import interpolation
from torchbridge.plot.flows import fates
from torchbridge.plot.sheets import images

__all__ = ["fates", "images", "interpolation"]
