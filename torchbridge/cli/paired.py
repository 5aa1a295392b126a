"""What `translate` trains on pairs, and how it judges the model."""

import argparse
from pathlib import Path
from typing import Any

from torch.utils.data import Subset

from torchbridge import _random
from torchbridge.cli import held_out
from torchbridge.cli import options as shared
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.diffusion.feed import PairsDataModule
from torchbridge.readers.image_folders import MissingPartnerError, counted
from torchbridge.systems.named import Brownian


class Paired:
    """Holds two folders of images with the same names, and the model that is to learn from them."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.model = DiffusionBridge(Brownian(1), **shared.training_settings(options))
        try:
            self.data = ImagePairs(options.source, options.target)
        except MissingPartnerError as error:
            raise ValueError(f"{error} For two unrelated sets, pass --unpaired.") from None
        pairs = self.data
        self.files = [*pairs.source_files, *pairs.target_files]
        self.held = held_out.choose(len(pairs), options.hold_out, _random.seeded(options.seed))
        training = Subset(pairs, [index for index in range(len(pairs)) if index not in self.held])
        self.examples = counted(len(training), "pair")
        self.remarks: list[str] = []
        self.feed = PairsDataModule(training)
        self.steps = self.model.steps_for(self.feed)

    def describe(self, folder: Path, trained: object) -> dict[str, Any]:
        """Draw the sheet, print the scores, and return this kind's parts of the report."""
        assert isinstance(trained, DiffusionBridge)
        pairs = self.data
        generator = _random.seeded(self.options.seed)
        scores = held_out.scores(trained, pairs, self.held, generator)
        if self.held:
            held_out.write_sheet(folder / "sheet.png", trained, pairs, self.held, generator)
            before, after = map(held_out.decibels, scores)
            scored = counted(len(self.held), "held-out pair")
            print(f"PSNR on {scored}: sources {before}, one evaluation {after}.")
        data = {"pairs": len(pairs), "held_out": [pairs.names[index] for index in self.held]}
        for name in ("source_channels", "target_channels", "target_depths", "zoom"):
            data[name] = getattr(pairs, name)
        return {"settings": {"crop": trained.decided.crop}, "data": data, "psnr": scores._asdict()}
