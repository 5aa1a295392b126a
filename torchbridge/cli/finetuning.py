"""`translate --from`: make a saved model ready for other pairs, which it sees on its own scales."""

import argparse

from torchbridge.catalogue import load
from torchbridge.cli import options as shared
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.data.model_scales import Scales
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge


def ready(options: argparse.Namespace) -> DiffusionBridge:
    """Load the model. The settings that were given replace its own."""
    model = load(options.start)
    if not isinstance(model, DiffusionBridge) or model.task.source is None:
        raise ValueError(f"--from takes a model that learned from pairs, unlike {options.start}.")
    settings = shared.training_settings(options)
    model.finetune(None, settings.pop("steps", None))
    for name in settings:
        model.left_open.pop(name, None)
    model._change(**settings)  # noqa: SLF001
    return model


def rescales(model: DiffusionBridge) -> bool:
    """Return whether the model sees either side otherwise than by its type."""
    return not all(scale.by_type for scale in Scales.stored(model.report) or ())


def keep_scales(model: DiffusionBridge, pairs: ImagePairs, name: str) -> None:
    """Let the pairs be read as the model's own were, or refuse them."""
    stored = Scales.stored(model.report)
    for side in Scales._fields:
        own = getattr(pairs, f"{side}_scale")
        channels, *sides = getattr(model.task, side)
        if (own.channels, len(pairs.sizes[0])) != (channels, len(sides)):
            raise ValueError(
                f"The {side}s of {name} have {channels} channel(s) and {len(sides)} side(s), but"
                f" these have {own.channels} and {len(pairs.sizes[0])}. Leave out --from."
            )
        if stored is None and not own.by_type:
            raise ValueError(
                f"{name} takes values from black to white, which these {side}s lack."
                " Leave out --from."
            )
    if stored is not None:
        stored.impose(pairs)
