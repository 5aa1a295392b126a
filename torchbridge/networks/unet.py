"""The default network for images."""

import warnings
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbridge import _checks
from torchbridge.networks.parts import Adaptable, Context, Inputs, expected_end, faded

_CONTEXT = 128


class _Block(nn.Module):
    """A residual block that the context scales and shifts. It starts as the identity.

    Each pixel's features are scaled down if they are large, which keeps Muon's long steps stable.
    """

    normalising: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.context = nn.Linear(_CONTEXT, 2 * width)
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)
        for parameter in (*self.second.parameters(), *self.context.parameters()):
            nn.init.zeros_(parameter)
        self.register_buffer("normalising", torch.ones(()))

    def forward(self, x: Tensor, context: Tensor) -> Tensor:
        scale, shift = self.context(context)[..., None, None].chunk(2, 1)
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


class UNet(Adaptable):
    """A small U-Net that trains on crops and runs at any size.

    Nothing in it is normalised over the image. `DiffusionBridge` gives it the channels that the
    data has, and saves it with the model. Give `channels` yourself only to use it elsewhere, as in
    `NeuralBridge`, where `classes` is the number of groups.

    Args:
        channels: Channels of the target.
        maps: Channels of the source and of a condition that is an image, together.
        features: Numbers in a source or a condition that is no image.
        classes: The number of classes.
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
        width: int = 32,
        depth: int = 3,
        blocks: int = 1,
    ) -> None:
        super().__init__()
        sizes = {"width": width, "depth": depth, "blocks": blocks}
        self.size = {name: _checks.count(size, name) for name, size in sizes.items()}
        self.inputs: Inputs | None = None
        self._fixed = False
        if channels is not None:
            others = (
                _checks.count(x, "maps, features and classes", 0) for x in (maps, features, classes)
            )
            self.adapt(Inputs(_checks.count(channels, "channels"), *others))
            self._fixed = True
        elif maps or features or classes:
            warnings.warn(
                "Without channels, the data decides a UNet's maps, features and classes.",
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
        self.enter = nn.Conv2d(inputs.channels + inputs.maps, widths[0], 4, 2, 1)
        self.leave = nn.Conv2d(widths[0], 8 * inputs.channels, 3, padding=1)
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(nn.ConvTranspose2d(b, a, 2, 2) for a, b in pairwise(widths))
        self.before = nn.ModuleList(_Block(width) for width in widths for _ in range(blocks))
        self.after = nn.ModuleList(_Block(width) for width in widths[:-1] for _ in range(blocks))
        for parameter in self.leave.parameters():
            nn.init.zeros_(parameter)

    def _check(self, x: Tensor, condition: Tensor | None) -> None:
        """Refuse what the layers were not built for. `DiffusionBridge` has seen to that."""
        inputs = self.inputs
        if inputs is None:
            raise ValueError(
                "This UNet has no layers yet. Give it channels, or hand it to DiffusionBridge."
            )
        if x.ndim != 4 or x.shape[1] != inputs.channels:
            raise ValueError(
                f"This UNet takes images (N, {inputs.channels}, H, W), but got {tuple(x.shape)}."
                " Give it the channels that they have."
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
        vectors = [part.reshape(len(x), -1) for part in given if part.ndim != 4]
        context = self.context(t, vectors, condition)
        images = torch.cat([faded(t, x), *(part for part in given if part.ndim == 4)], 1)
        hidden = self.enter(_even(images).contiguous(memory_format=torch.channels_last))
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
        head = functional.pixel_shuffle(self.leave(hidden), 2)
        return expected_end(t, x, _cut(head, x))


def _even(x: Tensor) -> Tensor:
    """Pad an image to even sides."""
    rows = x.shape[-2] % 2
    columns = x.shape[-1] % 2
    return functional.pad(x, (0, columns, 0, rows), "replicate") if rows or columns else x


def _cut(x: Tensor, like: Tensor) -> Tensor:
    return x[..., : like.shape[-2], : like.shape[-1]]
