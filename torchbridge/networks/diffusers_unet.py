"""diffusers' U-Net, as a network of ours."""

from typing import Any

import torch
from torch import Tensor, nn

from torchbridge.networks.parts import Adaptable, Inputs


class Diffusers(Adaptable):
    """Wraps a `diffusers.UNet2DModel`, which then takes images of any size.

    Its `in_channels` are the target's, then the source's, then those of a condition that is an image. Classes need
    `num_class_embeds`, with one to spare for guidance. A vector needs `class_embed_type="identity"`, and the width of
    the time embedding. It sees our times from 0 to 1 as its timesteps from 1000 down to 0.
    """

    def __init__(self, unet: nn.Module) -> None:
        super().__init__()
        config: Any = getattr(unet, "config", None)
        if not hasattr(config, "block_out_channels") or hasattr(config, "cross_attention_dim"):
            raise ValueError(
                f"Diffusers takes a diffusers.UNet2DModel, not a {type(unet).__name__}."
            )
        self.unet, self._multiple = unet, 2 ** (len(config.block_out_channels) - 1)
        self._channels = config.in_channels, config.out_channels
        self._classes, self._embedded = (
            config.num_class_embeds or 0,
            config.class_embed_type == "identity",
        )

    def adapt(self, inputs: Inputs) -> None:
        if (needed := (inputs.channels + inputs.maps, inputs.channels)) != self._channels:
            raise ValueError(
                f"This data needs a UNet2DModel with in_channels={needed[0]}, out_channels={needed[1]}."
            )
        if inputs.classes > self._classes or bool(inputs.classes) != bool(self._classes):
            classes = inputs.classes + 1 if inputs.classes else None
            raise ValueError(f"This data needs a UNet2DModel with num_class_embeds={classes}.")
        if inputs.features and not self._embedded:
            raise ValueError('A UNet2DModel takes a vector only with class_embed_type="identity".')

    def can_lack_condition(self, inputs: Inputs) -> bool:
        return not inputs.classes or inputs.classes < self._classes

    def forward(
        self, t: Tensor, x: Tensor, condition: Tensor | None = None, source: Tensor | None = None
    ) -> Tensor:
        given, (rows, columns) = (
            [part for part in (source, condition) if part is not None],
            x.shape[-2:],
        )
        images = torch.cat([x, *(part for part in given if part.ndim == 4)], 1)
        images = nn.functional.pad(
            images, (0, -columns % self._multiple, 0, -rows % self._multiple), "replicate"
        )
        labels = next((part for part in given if part.ndim != 4), None)
        return self.unet(images, 1000 * (1 - t), labels, return_dict=False)[0][..., :rows, :columns]
