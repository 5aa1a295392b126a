"""diffusers' U-Net, as a network of ours."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchbridge.networks.parts import Adaptable, Inputs

_NEEDED = ("block_out_channels", "time_embedding_type", "class_embed_type")
# diffusers builds some mixes of these options that it then cannot run.
_STRUCTURAL = (
    "down_block_types",
    "up_block_types",
    "downsample_type",
    "upsample_type",
    "downsample_padding",
    "resnet_time_scale_shift",
    "in_channels",
    "out_channels",
)


class Diffusers(Adaptable):
    """Wraps a `diffusers.UNet2DModel`, which then takes images of any size.

    Its `in_channels` are the target's, then the source's, then those of a condition that is an
    image. Classes need `num_class_embeds`, with one to spare for guidance, or else
    `class_embed_type="timestep"`. Vectors need `class_embed_type="identity"`, and together the
    width of the time embedding.

    Our times from 0 to 1 are its timesteps from 1000 down to 0. A learned embedding gets the
    nearest of its own. A Fourier embedding gets 2 down to 1, and its division by those is undone.
    """

    def __init__(self, unet: nn.Module) -> None:
        super().__init__()
        config: Any = getattr(unet, "config", None)
        is_known = all(hasattr(config, name) for name in _NEEDED)
        if not is_known or hasattr(config, "cross_attention_dim"):
            raise ValueError(
                f"Diffusers takes a diffusers.UNet2DModel, not a {type(unet).__name__}."
            )
        self.unet = unet
        self._config = dict(config)
        self._time = config.time_embedding_type
        self._embedding = config.class_embed_type
        self._multiple = 2 ** (len(config.block_out_channels) - 1)
        # K blocks pad by reflection, which needs two pixels at the coarsest level.
        reflects = any(name.startswith("K") for name in config.down_block_types)
        self._least_side = self._multiple * (2 if reflects else 1)
        self._has_spare_class = False

    def _most_classes(self) -> float:
        """Return how many labels the model tells apart."""
        declared = self._config["num_class_embeds"]
        if self._embedding != "timestep":
            return (declared or 0) if self._embedding is None else 0
        if self._time == "learned":
            return self._config["num_train_timesteps"]
        return declared or math.inf

    def adapt(self, inputs: Inputs) -> None:
        """Refuse a model that does not suit the data, or that cannot run."""
        if inputs.axes != 2:
            raise ValueError(
                "A UNet2DModel takes images (N, C, H, W). For signals and volumes, use UNet()."
            )
        needed = (inputs.channels + inputs.maps, inputs.channels)
        if needed != (self._config["in_channels"], self._config["out_channels"]):
            raise ValueError(
                f"This data needs a UNet2DModel with in_channels={needed[0]},"
                f" out_channels={needed[1]}."
            )
        self._check_embedding(inputs)
        self._has_spare_class = self.can_lack_condition(inputs)
        self._try(inputs)

    def _check_embedding(self, inputs: Inputs) -> None:
        if inputs.features and inputs.classes:
            raise ValueError(
                "A UNet2DModel takes classes or a vector, not both. Give the classes one-hot, as"
                ' floats, and the model class_embed_type="identity".'
            )
        if inputs.features:
            width = self._config.get("time_embedding_dim")
            width = width or 4 * self._config["block_out_channels"][0]
            # A single number is added to the whole embedding.
            if self._embedding != "identity" or inputs.features not in (1, width):
                raise ValueError(
                    'A UNet2DModel takes a vector only with class_embed_type="identity", and for'
                    f" this data time_embedding_dim={inputs.features}."
                )
            return
        is_conditional = getattr(self.unet, "class_embedding", None) is not None
        if inputs.classes > self._most_classes() or is_conditional != bool(inputs.classes):
            classes = inputs.classes + 1 if inputs.classes else None
            raise ValueError(
                f"This data needs a UNet2DModel with num_class_embeds={classes} and"
                " class_embed_type=None."
            )

    @torch.no_grad()
    def _try(self, inputs: Inputs) -> None:
        """Run the model once, on two small images."""
        weight = next(self.unet.parameters())
        side = 2 * self._multiple
        x = weight.new_zeros(2, inputs.channels + inputs.maps, side, side)
        condition = weight.new_zeros(2, inputs.features) if inputs.features else None
        if inputs.classes:
            condition = weight.new_zeros(2, dtype=torch.long)
        try:
            self(weight.new_zeros(2), x, condition).view(2, inputs.channels, side, side)
        except (RuntimeError, TypeError, ValueError, AssertionError, IndexError) as error:
            options = ", ".join(f"{name}={self._config.get(name)!r}" for name in _STRUCTURAL)
            raise ValueError(
                f"diffusers cannot run this UNet2DModel, with {options}. Its Skip blocks, for one,"
                f" take only three channels. It says: {error}"
            ) from error

    def can_lack_condition(self, inputs: Inputs) -> bool:
        """Whether there is a class to spare, for the mark of a missing one."""
        return not inputs.classes or inputs.classes < self._most_classes()

    def _timesteps(self, t: Tensor) -> Tensor:
        if self._time == "fourier":
            return 2 - t
        if self._time == "learned":
            last = self._config["num_train_timesteps"] - 1
            return (last * (1 - t.float())).round().long().clamp(0, last)
        return 1000 * (1 - t)

    def _labels(self, parts: list[Tensor]) -> Tensor | None:
        """Return what the class embedding gets, of the parts that are no images."""
        if not parts:
            return None
        labels = parts[0]
        if labels.is_floating_point():
            return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
        if self._embedding == "timestep" and self._time != "learned":
            # A Fourier embedding takes the logarithm.
            return labels + 1 if self._time == "fourier" else labels
        if not self._has_spare_class and (labels >= self._most_classes()).any():
            raise ValueError(
                f"This UNet2DModel needs num_class_embeds={int(labels.max()) + 1} or more: one for"
                " each class or group, and with unconditional= one to spare."
            )
        return labels

    def _padding(self, side: int) -> int:
        return max(-side % self._multiple, self._least_side - side)

    def forward(
        self, t: Tensor, x: Tensor, condition: Tensor | None = None, source: Tensor | None = None
    ) -> Tensor:
        given = [part for part in (source, condition) if part is not None]
        rows, columns = x.shape[-2:]
        images = torch.cat([x, *(part for part in given if part.ndim == 4)], 1)
        padding = (0, self._padding(columns), 0, self._padding(rows))
        images = nn.functional.pad(images, padding, "replicate")
        labels = self._labels([part for part in given if part.ndim != 4])
        timesteps = self._timesteps(t)
        end = self.unet(images, timesteps, labels, return_dict=False)[0]
        if self._time == "fourier":
            end = end * timesteps.reshape(-1, 1, 1, 1)
        return end[..., :rows, :columns]
