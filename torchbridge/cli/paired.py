"""What `translate` trains on pairs, and how it judges the model."""

import argparse
import shlex
from pathlib import Path
from typing import Any

from torch.utils.data import Subset

from torchbridge import _random
from torchbridge.cli import finetuning, held_out, units
from torchbridge.cli import options as shared
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.diffusion.feed import PairsDataModule
from torchbridge.readers.image_folders import MissingPartnerError, counted, some
from torchbridge.systems.named import Brownian


class Paired:
    """Holds two folders of images that pair, and the model that is to learn from them.

    Without `rescale`, values go by their type, as they did in a run that left no scales.
    """

    def __init__(self, options: argparse.Namespace, rescale: bool) -> None:
        self.options = options
        self.model = DiffusionBridge(Brownian(1), **shared.training_settings(options))
        if options.start:
            self.model = finetuning.ready(options)
            rescale = finetuning.rescales(self.model)
        try:
            self.data = ImagePairs(options.source, options.target, rescale=rescale)
        except MissingPartnerError as error:
            raise ValueError(f"{error} For two unrelated sets, pass --unpaired.") from None
        pairs = self.data
        own = pairs.target_scale
        self.span = units.data_range(own.dtype, own.low, own.high)
        self.remarks: list[str] = []
        if options.start:
            finetuning.keep_scales(self.model, pairs, options.start)
            self.remarks.append(f"Going on from {options.start}, with its scales.")
        self.files = [*pairs.source_files, *pairs.target_files]
        self.held = held_out.choose(len(pairs), options.hold_out, _random.seeded(options.seed))
        training = Subset(pairs, [index for index in range(len(pairs)) if index not in self.held])
        self.examples = counted(len(training), "pair")
        self.feed = PairsDataModule(training)
        self.steps = self.model.steps_for(self.feed)

    def _print(self, scores: held_out.HeldOutScores) -> None:
        pairs = self.data
        model = shlex.quote(str(Path(self.options.out, "model.pt")))
        command = f"torchbridge sample {model} --source NEW --out RESULTS"
        sources = "sources"
        if pairs.zoom > 1:
            sources += f", {held_out.ENLARGING[len(pairs.sizes[0])]}"
        scored = counted(len(self.held) - len(scores.trivial), "held-out pair")
        print(f"On {scored}, with a data range of {self.span:.6g}:")
        if scores.sources.psnr is None:
            print("  sources: not scored, as their channels or units are not the targets'")
        else:
            print(f"  {sources}: {scores.sources}")
        print(f"  one evaluation: {scores.one_evaluation}\n    {command} --evaluations 1")
        print(f"  a sample: {scores.sample}\n    {command}")
        if scores.trivial:
            print(f"Left out, as blank or without any error: {some(scores.trivial)}.")

    def describe(self, folder: Path, trained: object) -> dict[str, Any]:
        """Draw the sheet, print the scores, and return this kind's parts of the report."""
        assert isinstance(trained, DiffusionBridge)
        pairs = self.data
        generator = _random.seeded(self.options.seed)
        sheet = folder / "sheet.png"
        scores = held_out.scores(sheet, trained, pairs, self.held, self.span, generator)
        if self.held:
            self._print(scores)
        data = {"pairs": len(pairs), "held_out": [pairs.names[index] for index in self.held]}
        for name in ("source_channels", "target_channels", "target_depths", "zoom"):
            data[name] = getattr(pairs, name)
        records = {name: score.record() for name, score in zip(scores._fields, scores[:3])}
        return {
            "settings": {"crop": trained.decided.crop, "from": self.options.start},
            "data": data | {"not_scored": scores.trivial},
            "psnr": {name: record["psnr"] for name, record in records.items()},
            "ssim": {name: record["ssim"] for name, record in records.items()},
            "data_range": self.span,
        }
