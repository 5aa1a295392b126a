"""What `translate --unpaired` trains, and how it judges a model without pairs."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from torch import Generator, Tensor
from torch.utils.data import Subset

from torchbridge import _checks, _random
from torchbridge._progress import track
from torchbridge.cli import held_out, set_statistics, sheets
from torchbridge.cli import options as shared
from torchbridge.cli.set_statistics import Spectrum
from torchbridge.cli.transport import Transport
from torchbridge.data.unpaired_folders import ImageFiles, UnpairedFolders
from torchbridge.readers.image_folders import counted
from torchbridge.solvers.neural.neural_bridge import NeuralBridge
from torchbridge.systems.named import Brownian
from torchbridge.training.datamodule import SnapshotsDataModule

# A user's figures have black at 0 and white at 1, as float files do. A model's span twice as much.
_SPAN = 2


def _whole(images: ImageFiles | Subset[Tensor], label: str) -> Iterator[Tensor]:
    return (images[index] for index in track(range(len(images)), label, True))


def _middle(image: Tensor, side: int) -> Tensor:
    top, left = (max(length - side, 0) // 2 for length in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def _chosen_sigma(*folders: ImageFiles | Subset[Tensor]) -> float:
    """Apply `SIGMA_RULE`.

    Between noisy and clean images, a bridge whose sigma is the noise's own level draws from the
    true posterior, and the rule gives a little less. Otherwise it is the size of the fine detail,
    which the bridge may redraw. It does not vanish when the two spectra agree.
    """
    roughness = max(set_statistics.roughness(_whole(images, "Measuring")) for images in folders)
    if not roughness:
        raise ValueError("Every image is of one flat colour, so they set no noise. Pass --sigma.")
    return roughness / 2 / _SPAN


class Unpaired:
    """Holds two folders of unrelated images, and the Schrödinger bridge that is to join them."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        if options.sigma is not None:
            _checks.positive(options.sigma, "--sigma")
        self.data = UnpairedFolders(options.source, options.target)
        sources = self.data.sources
        targets = self.data.targets
        self.files = [*sources.files, *targets.files]
        self.sides = [side for size in (*sources.sizes, *targets.sizes) for side in size]
        if options.crop and options.crop > max(self.sides):
            self.data.notes.append(f"--crop {options.crop} exceeds every image, so none is cut.")
        generator = _random.seeded(options.seed)
        self.held = held_out.choose(len(sources), options.hold_out, generator, "source")
        training = Subset(sources, [i for i in range(len(sources)) if i not in self.held])
        self.examples = f"{counted(len(training), 'source')} and {counted(len(targets), 'target')}"
        self.sigma = options.sigma or _chosen_sigma(training, targets)
        self.rule = "as given" if options.sigma else shared.SIGMA_RULE
        self.remarks = [f"Sigma is {self.sigma:.3g}, with black at 0 and white at 1: {self.rule}."]
        system = Brownian(1, sigma=_SPAN * self.sigma)
        self.model = NeuralBridge(system, **shared.training_settings(options))
        self.feed = SnapshotsDataModule({"source": training, "target": targets})
        self.steps = self.model.steps_for(self.feed)

    def _scores(self, model: Transport, generator: Generator | None) -> dict[str, Any]:
        """Compare the held-out sources, and then their results, with the targets as a set."""
        side = min(set_statistics.TILE, *self.sides)
        targets = Spectrum(side, _whole(self.data.targets, "Measuring"))
        spectra = {"sources": Spectrum(side), "results": Spectrum(side)}
        changes = []
        for index in track(self.held, "Scoring", True):
            source = _middle(self.data.sources[index], held_out.SCORED)
            result = model.generate(source[None], generator=generator)[0].cpu()
            # Only floats are written darker than black or lighter than white.
            if "float" not in self.data.target_depths:
                result = result.clamp(-1, 1)
            spectra["sources"].add(source)
            spectra["results"].add(result)
            changes.append(float((result - source).double().square().mean()))
        return {
            "spectral_distance": {name: own.distance(targets) for name, own in spectra.items()},
            "brightness": {
                name: (own.brightness + 1) / _SPAN
                for name, own in (spectra | {"targets": targets}).items()
            },
            "change": math.sqrt(fmean(changes)) / _SPAN,
        }

    def _write_sheet(self, path: Path, model: Transport, generator: Generator | None) -> None:
        targets = self.data.targets
        shown = self.held[: sheets.ROWS]
        rows = {}
        for row, index in enumerate(track(shown, "Drawing", True)):
            source = _middle(self.data.sources[index], sheets.SHOWN)
            results = model.generate(source[None], n=2, generator=generator)
            target = _middle(targets[row * len(targets) // len(shown)], sheets.SHOWN)
            name = self.data.sources.files[index].stem
            rows[name] = [sheets.tile(x) for x in (source, *results, target)]
        sheets.write(path, ("source", "result", "another result", "an unrelated target"), rows)

    def describe(self, folder: Path, trained: object) -> dict[str, Any]:
        """Draw the sheet, print the scores, and return this kind's parts of the report."""
        assert isinstance(trained, NeuralBridge)
        model = Transport(trained)
        generator = _random.seeded(self.options.seed)
        scores = None
        if self.held:
            scores = self._scores(model, generator)
            self._write_sheet(folder / "sheet.png", model, generator)
            before, after = map(held_out.decibels, scores["spectral_distance"].values())
            scored = counted(len(self.held), "held-out source")
            print(
                f"Distance to the targets' spectrum, on {scored}: {before} before, {after} after."
                f" Pixels moved by {scores['change']:.3g} (RMS).\n"
                "Without pairs, nothing shows that a result is true to its source: see the sheet."
            )
        return {
            "settings": {
                "unpaired": True,
                "sigma": self.sigma,
                "sigma_rule": self.rule,
                "rounds": trained.settings.rounds,
                "crop": min(trained.report["crop"], max(self.sides)),
                "first_pairs": trained.report["pairs"],
            },
            "data": {
                "sources": len(self.data.sources),
                "targets": len(self.data.targets),
                "held_out": [self.data.sources.files[index].stem for index in self.held],
                "channels": self.data.channels,
                "target_depths": self.data.target_depths,
            },
            "scores": scores,
        }
