"""The default network for signals, images and volumes."""

import math
import warnings
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbridge import _checks
from torchbridge.data import crops
from torchbridge.networks.parts import Adaptable, Context, Inputs, expected_end, faded

_CONTEXT = 128
_WIDTH = 32
_MOST_WIDTH = 128
_DETAIL = 16
# These are by the number of axes. Longer kernels cost little along one axis, and see further.
_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
_TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}
_KERNELS = {1: 5, 2: 3, 3: 3}
_FORMATS = {1: torch.contiguous_format, 2: torch.channels_last, 3: torch.channels_last_3d}


def _convolution(axes: int, before: int, after: int) -> nn.Module:
    """Return one that keeps the size."""
    return _CONVOLUTIONS[axes](before, after, _KERNELS[axes], padding=_KERNELS[axes] // 2)


class _Block(nn.Module):
    """A residual block that the context scales and shifts. It starts as the identity.

    Each pixel's features are scaled down if they are large, which keeps Muon's long steps stable.
    """

    normalising: Tensor

    def __init__(self, width: int, axes: int) -> None:
        super().__init__()
        self.context = nn.Linear(_CONTEXT, 2 * width)
        self.first = _convolution(axes, width, width)
        self.second = _convolution(axes, width, width)
        for parameter in (*self.second.parameters(), *self.context.parameters()):
            nn.init.zeros_(parameter)
        self.register_buffer("normalising", torch.ones(()))

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.context(context).unflatten(1, (-1, *[1] * (x.ndim - 2))).chunk(2, 1)
        power = x.square().mean(1, keepdim=True)
        hidden = self.first(x * (1 + self.normalising * power).rsqrt())
        return x + self.second(functional.silu(torch.addcmul(shift, hidden, 1 + scale)))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *rest: Any, **named: Any
    ) -> None:
        """Weights from before format 4 were trained without the normalisation."""
        if prefix + "first.weight" in state_dict:
            state_dict.setdefault(prefix + "normalising", torch.zeros_like(self.normalising))
        super()._load_from_state_dict(state_dict, prefix, *rest, **named)


class _Detail(nn.Module):
    """Corrects the head voxel by voxel, from the inputs at their full size.

    A cell of the first level stands for eight voxels, which leaves too few channels for each.
    """

    def __init__(self, inputs: Inputs) -> None:
        super().__init__()
        width = max(_DETAIL, 4 * inputs.channels)
        self.context = nn.Linear(_CONTEXT, 2 * width)
        self.first = nn.Linear(3 * inputs.channels + inputs.maps, width)
        self.second = nn.Linear(width, 2 * inputs.channels)
        for parameter in (*self.second.parameters(), *self.context.parameters()):
            nn.init.zeros_(parameter)

    def forward(self, head: Tensor, images: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.context(context)[:, None].chunk(2, 2)
        hidden = self.first(torch.cat([head, images], 1).flatten(2).mT)
        change = self.second(functional.silu(torch.addcmul(shift, hidden, 1 + scale)))
        return head + change.mT.reshape(head.shape)


class UNet(Adaptable):
    """A small U-Net that trains on crops and runs at any size.

    Nothing in it is normalised over the image. `DiffusionBridge` gives it the channels and the axes
    that the data has, and saves it with the model. Give `channels` yourself only to use it
    elsewhere, as in `NeuralBridge`, where `classes` is the number of groups.

    Args:
        channels: Channels of the target.
        maps: Channels of the source and of a condition that is an image, together.
        features: Numbers in a source or a condition that is no image.
        classes: The number of classes.
        axes: 1 for signals `(C, L)`, 2 for images, and 3 for volumes `(C, D, H, W)`.
        width: Channels at half the image's size. Each further level has as many more.
        depth: Levels, each of half the size of the one before.
        blocks: Residual blocks on each side of a level.

    Examples:
        >>> import torch, torchbridge as tb
        >>> x = torch.randn(2, 3, 21, 17)
        >>> tb.networks.UNet(3, maps=3, width=8)(torch.rand(2), x, source=x).shape
        torch.Size([2, 3, 21, 17])
    """

    def __init__(
        self,
        channels: int | None = None,
        *,
        maps: int = 0,
        features: int = 0,
        classes: int = 0,
        axes: int = 2,
        width: int = _WIDTH,
        depth: int = 3,
        blocks: int = 1,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "depth": depth, "blocks": blocks}
        self.size = {name: _checks.count(size, name) for name, size in sizes.items()}
        self.inputs: Inputs | None = None
        self._fixed = False
        if _checks.count(axes, "axes") not in _KERNELS:
            raise ValueError(f"axes must be 1, 2 or 3, not {axes!r}.")
        if channels is not None:
            maps, features, classes = (
                _checks.count(x, "maps, features and classes", 0) for x in (maps, features, classes)
            )
            self.adapt(Inputs(_checks.count(channels, "channels"), maps, features, classes, axes))
            self._fixed = True
        elif maps or features or classes or axes != 2:
            warnings.warn(
                "Without channels, the data decides a UNet's maps, features, classes and axes.",
                stacklevel=2,
            )

    def adapt(self, inputs: Inputs) -> None:
        """Build new layers, unless the network was built with its channels."""
        if self._fixed:
            if inputs != self.inputs:
                raise ValueError(
                    f"The UNet was built for {self.inputs}, but the data has {inputs}. Use UNet()."
                )
            return
        widths = [self.size["width"] * (level + 1) for level in range(self.size["depth"])]
        blocks = self.size["blocks"]
        self.inputs = inputs
        self.context = Context(_CONTEXT, inputs.features, inputs.classes)
        axes = inputs.axes
        down = _CONVOLUTIONS[axes]
        up = _TRANSPOSED[axes]
        self.enter = down(inputs.channels + inputs.maps, widths[0], 4, 2, 1)
        self.leave = _convolution(axes, widths[0], 2 * 2**axes * inputs.channels)
        self.downs = nn.ModuleList(down(a, b, 2, 2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(up(b, a, 2, 2) for a, b in pairwise(widths))
        each = [width for width in widths for _ in range(blocks)]
        self.before = nn.ModuleList(_Block(width, axes) for width in each)
        self.after = nn.ModuleList(_Block(width, axes) for width in each[:-blocks])
        self.detail = _Detail(inputs) if axes == 3 else None
        for parameter in self.leave.parameters():
            nn.init.zeros_(parameter)

    def _check(self, x: Tensor, condition: Tensor | None) -> None:
        """Refuse what the layers were not built for. `DiffusionBridge` has seen to that."""
        inputs = self.inputs
        if inputs is None:
            raise ValueError(
                "This UNet has no layers yet. Give it channels, or hand it to DiffusionBridge."
            )
        if x.ndim != inputs.axes + 2 or x.shape[1] != inputs.channels:
            raise ValueError(
                f"This UNet takes images (N, {crops.form(inputs.axes, inputs.channels)}), but got"
                f" {tuple(x.shape)}. Give it the channels and the axes that they have."
            )
        if condition is None or condition.is_floating_point():
            if inputs.classes:
                raise ValueError(f"This UNet has classes={inputs.classes}, but got no labels.")
            return
        if inputs.classes and not condition.is_cpu:
            # Looking at the labels would make each step wait for the device.
            return
        # Without classes, the context still tells the first group from the others.
        if (condition > max(inputs.classes, 1)).any():
            found = (
                f"This UNet has classes={inputs.classes}, so it cannot tell the groups apart. Give"
                " it their number as classes=."
            )
            if self.training or inputs.classes:
                raise ValueError(found)
            warnings.warn(found, stacklevel=2)

    def forward(
        self, t: Tensor, x: Tensor, condition: Tensor | None = None, source: Tensor | None = None
    ) -> Tensor:
        self._check(x, condition)
        given = [
            part for part in (source, condition) if part is not None and part.is_floating_point()
        ]
        vectors = [part.reshape(len(x), -1) for part in given if part.ndim != x.ndim]
        context = self.context(t, vectors, condition)
        images = torch.cat([faded(t, x), *(part for part in given if part.ndim == x.ndim)], 1)
        hidden = self.enter(_even(images).contiguous(memory_format=_FORMATS[x.ndim - 2]))
        skips = []
        count = self.size["blocks"]
        for level in range(self.size["depth"]):
            if level:
                skips.append(hidden)
                hidden = self.downs[level - 1](_even(hidden))
            for k in range(level * count, (level + 1) * count):
                hidden = self.before[k](hidden, context)
        for level, skip in reversed(list(enumerate(skips))):
            hidden = skip + _cut(self.ups[level](hidden), skip)
            for k in range(level * count, (level + 1) * count):
                hidden = self.after[k](hidden, context)
        head = _cut(_shuffled(self.leave(hidden)), x)
        if self.detail is not None:
            head = self.detail(head, images, context)
        return expected_end(t, x, head)


def default_unet(inputs: Inputs) -> UNet:
    """Signals often have many channels, and the first level has to pass them all on."""
    needed = 2 * (inputs.channels + inputs.maps) if inputs.axes == 1 else 1
    width = min(_MOST_WIDTH, _WIDTH * math.ceil(needed / _WIDTH))
    return UNet(**inputs._asdict(), width=width)


def _shuffled(x: Tensor) -> Tensor:
    """Double each side, from the channels, as `pixel_shuffle` does for two axes."""
    sides = x.shape[2:]
    if len(sides) == 2:
        return functional.pixel_shuffle(x, 2)
    order = [k for axis in range(2, x.ndim) for k in (axis + len(sides), axis)]
    cells = x.unflatten(1, (-1, *[2] * len(sides))).permute(0, 1, *order)
    return cells.reshape(*cells.shape[:2], *(2 * side for side in sides))


def _even(x: Tensor) -> Tensor:
    """Pad an image to even sides."""
    padding = [count for side in reversed(x.shape[2:]) for count in (0, side % 2)]
    return functional.pad(x, padding, "replicate") if any(padding) else x


def _cut(x: Tensor, like: Tensor) -> Tensor:
    for axis in range(2, x.ndim):
        x = x.narrow(axis, 0, like.shape[axis])
    return x
