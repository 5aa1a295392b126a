"""Which data is taken for two sets of images, and what a look at them decides."""

import hashlib
import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchbridge.data.crops import SIZES, cut, usual_axes, window_of
from torchbridge.data.image_sets import ImageSet, ImageSets
from torchbridge.data.layouts import has_fixed_layout
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.neural.crop_pairs import widened
from torchbridge.solvers.neural.design import DEPTH, WIDTH, NeuralSettings
from torchbridge.solvers.trainable.feed import Feed
from torchbridge.systems.linear import LinearSystem
from torchbridge.systems.named import Brownian

_LEAST_SIDE = 8
_STEPS = 2000
# Both directions and all rounds share this many steps, while each has the least.
_ALL_STEPS = 3600
_LEAST_STEPS = 500
# Paths start from images with this many values in all. Larger images than that are kept as crops.
_START_VALUES = 2**18


def _obstacle(system: LinearSystem, settings: NeuralSettings) -> str | None:
    """Name what two sets of images do not go with, if the model has any such thing."""
    if type(system) is not Brownian or len(system.get_buffer("sigma").unique()) > 1:
        return "another system than Brownian with one sigma"
    if settings.coupling == "paired":
        return 'coupling="paired"; tb.DiffusionBridge learns from pairs'
    defaults = {"prediction": "auto", "baseline": "auto", "groups": None}
    defaults_of_network = {"width": WIDTH, "depth": DEPTH}
    for name, default in (defaults | defaults_of_network).items():
        if getattr(settings, name) != default:
            remedy = "; give network=UNet(channels, ...)" if name in defaults_of_network else ""
            return f"{name}={getattr(settings, name)!r}{remedy}"
    return None


def sets_of(
    feed: object, system: LinearSystem, settings: NeuralSettings, held: bool = False
) -> ImageSets | None:
    """Return the images that train or are `held` back, or None if the data is taken for points.

    Snapshots of images are points if the system is for a whole image, and anything asks for that.
    """
    if not isinstance(feed, Feed):
        return None
    sets = (held and feed.held_sets) or feed.sets
    obstacle = _obstacle(system, settings)
    if sets is None:
        data = (held and feed.validation) or feed.snapshots
        schema = data.schema
        is_plain = not (schema.noise or schema.groups or schema.periods)
        if len(data) != 2 or len(schema.shape) - 1 not in SIZES or not is_plain:
            return None
        asked = system.state_dim == 1 or settings.crop or settings.coupling == "gaussian"
        axes = usual_axes(schema.shape)
        is_large = min(schema.shape[1:]) >= _LEAST_SIDE if axes == 2 else axes > 0
        by_default = is_large and not (obstacle or settings.own_network)
        if not (asked or by_default) or system.state_dim not in (1, data.dim):
            return None
        parts = zip(ImageSets._fields, data.points, data.weights)
        sets = ImageSets(*(ImageSet(name, x, weights=mass) for name, x, mass in parts))
    if obstacle:
        raise ValueError(f"Two sets of images, on crops, do not go with {obstacle}.")
    return sets


def side_of(sets: ImageSets, settings: NeuralSettings, system: LinearSystem) -> int:
    """Return the longest side of a crop. By default small images are taken whole.

    So are those with a fixed background, which no crop could place, if the system is of their size.
    """
    if settings.crop is not None:
        return settings.crop
    shapes = [tuple(own.image(0).shape) for own in sets]
    if len(shapes[0]) == 2 and not any(map(usual_axes, shapes)):
        raise ValueError(
            f"The source's image 0 has the shape {shapes[0]}, but an image is (C, H, W). If these"
            " are signals (C, L), give crop=. Give other points as Snapshots."
        )
    sizes = SIZES[len(shapes[0]) - 1]
    longest = max(max(shape[1:]) for shape in shapes)
    if longest <= sizes.whole_up_to:
        return sizes.whole_up_to
    fixed = (has_fixed_layout(own.image, len(own)) for own in sets)
    return longest if system.state_dim > 1 and any(fixed) else sizes.side


def default_steps(settings: NeuralSettings) -> int:
    fits = (1 + settings.backward) * (1 + settings.rounds)
    return max(_LEAST_STEPS, min(_STEPS, _ALL_STEPS // fits))


class Problem(NamedTuple):
    """Holds the `sets`, the `side` of a crop, typical `crops` of each, and the images' `shapes`."""

    sets: ImageSets
    side: int
    crops: list[Tensor]
    shapes: set[tuple[int, ...]]

    @classmethod
    def of(cls, sets: ImageSets, settings: NeuralSettings, system: LinearSystem) -> "Problem":
        side = side_of(sets, settings, system)
        like = sets.source.image(0).shape
        first, last = (own.survey(side, like) for own in sets)
        # Mirroring empties every other mode, so nine tenths of each set have to do without.
        sizes = (torch.tensor([x.shape[1:] for x in own.crops]) for own in (first, last))
        size = torch.minimum(*(own.sort(0).values[len(own) // 10] for own in sizes)).tolist()
        corner = [0] * len(size)
        both = widened(torch.stack([window_of(x, corner, size) for x in first.crops + last.crops]))
        crops = list(both.split([len(first.crops), len(last.crops)]))
        return cls(sets, side, crops, first.shapes | last.shapes)

    @property
    def is_whole(self) -> bool:
        """Whether every crop is a whole image."""
        return self.shapes == {tuple(self.crops[0].shape[1:])}

    def sizes(self, settings: NeuralSettings) -> dict[str, int]:
        """Return the defaults of the settings that were left open."""
        channel = self.crops[0][0, 0]
        batch_size = SIZES[channel.ndim].batch_size(channel.numel())
        return {"steps": default_steps(settings), "batch_size": batch_size}

    def starts(self, system: LinearSystem) -> Snapshots:
        """Return a few images of each set: whole if they are of one size, and else crops."""
        values = math.prod(min(self.shapes))
        if system.state_dim > 1 and (len(self.shapes) > 1 or values != system.state_dim):
            raise ValueError(
                f"The system has {system.state_dim} states, but an image has the shape"
                f" {max(self.shapes)}. Brownian(1) serves images of any size."
            )
        generator = Generator().manual_seed(0)
        kept = []
        for own, crops in zip(self.sets, self.crops):
            if len(self.shapes) == 1 and (values <= _START_VALUES or system.state_dim > 1):
                count = min(len(own), max(2, _START_VALUES // values))
                rows = torch.randperm(len(own), generator=generator)[:count].tolist()
                kept.append([own.image(row).cpu() for row in rows])
            else:
                kept.append(list(crops[:: max(1, crops.numel() // _START_VALUES)]))
        both = cut(kept[0] + kept[1], values, generator)
        return Snapshots([0, 1], list(both.split(list(map(len, kept)))))

    def digest(self) -> str:
        digest = hashlib.blake2b(repr(list(map(len, self.sets))).encode(), digest_size=8)
        for crops in self.crops:
            digest.update(crops.contiguous().numpy().data)
        return digest.hexdigest()
