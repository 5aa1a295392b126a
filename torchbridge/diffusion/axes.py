"""Which targets are signals, images or volumes, and which are only tables of features."""

from typing import NamedTuple

from torchbridge.data import crops
from torchbridge.data.batches import Batch
from torchbridge.data.schema import Schema
from torchbridge.diffusion.serving import Shape, are_copies
from torchbridge.diffusion.task import Task
from torchbridge.systems.linear import LinearSystem

_MOST_ZOOM = 16


class AxesRule(NamedTuple):
    """Decides for targets `(C, L)` and `(C, D, H, W)`. Those of `(C, H, W)` are always images.

    Attributes:
        asked: Whether the model was given a crop or a U-Net, which only images take.
        own_network: Whether the network is the user's, which otherwise sees the data as it comes.
        known: The task of the weights that there are. Data that fits it is taken as it was.
        placed: Whether the place matters more than the neighbours, as in spectra with fixed peaks.
    """

    asked: bool = False
    own_network: bool = False
    known: Task | None = None
    placed: bool = False

    def axes(self, system: LinearSystem, batch: Batch, schema: Schema | None) -> int:
        """Return the number of the targets' axes after their channels, or 0 if they are flat."""
        target = tuple(batch.targets.shape[1:])
        source, condition = (x if x is None else tuple(x.shape[1:]) for x in batch[1:])
        axes = len(target) - 1
        if axes not in (1, 3):
            return 2 if axes == 2 else 0
        known = self.known
        if known and all(map(known.fits, Batch._fields, (target, source, condition))):
            return known.axes
        if self.asked:
            return axes
        has_periods = schema and schema.periods
        if self.own_network or self.placed or has_periods or not crops.usual_axes(target):
            return 0
        maps = [source, condition] if condition and len(condition) > 1 else [source]
        are_aligned = all(shape is None or _lies_over(shape, target) for shape in maps)
        return axes if are_aligned and are_copies(system, target) else 0


def _lies_over(shape: Shape, target: Shape) -> bool:
    """Whether a part has the target's sides, or those over a whole zoom."""
    if len(shape) != len(target) or not all(shape):
        return False
    zooms = (full / small for full, small in zip(target[1:], shape[1:]))
    return all(zoom.is_integer() and zoom <= _MOST_ZOOM for zoom in zooms)
