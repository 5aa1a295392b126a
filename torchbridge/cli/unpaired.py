"""What `translate --unpaired` trains, and how it judges a model without pairs."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from PIL import Image
from torch import Generator, Tensor
from torch.utils.data import Subset

from torchbridge import _checks, _random
from torchbridge._progress import track
from torchbridge.cli import held_out, set_statistics, sheets
from torchbridge.cli import options as shared
from torchbridge.cli.set_statistics import Spectrum
from torchbridge.cli.transport import Transport
from torchbridge.data.scales import Scale
from torchbridge.data.unpaired_folders import ImageFiles, UnpairedFolders
from torchbridge.readers.image_folders import counted
from torchbridge.solvers.neural.neural_bridge import NeuralBridge
from torchbridge.systems.named import Brownian
from torchbridge.training.datamodule import SnapshotsDataModule


def _stated(scale: Scale) -> Scale:
    """Return the scale of a user's figures: white is 1 if the files have a white.

    Bands that are mapped apart have no unit in common but the model's.
    """
    if scale.bands:
        return scale._replace(origin=0.0, unit=1.0)
    return scale._replace(origin=0.5, unit=0.5) if scale.by_type else scale


def _decibels(score: float | None) -> str:
    return "none" if score is None else f"{score:.2f} dB"


def _whole(images: ImageFiles | Subset[Tensor], label: str) -> Iterator[Tensor]:
    return (images[index] for index in track(range(len(images)), label, True))


def _middle(image: Tensor, side: int | None = None) -> Tensor:
    return image[held_out.middle(image.shape, side=side)]


def _tiles(scale: Scale, *images: Tensor) -> list[Image.Image]:
    """Draw images on the scale of the last."""
    shown = [sheets.shown(scale.to_file(_middle(image))) for image in images]
    window = sheets.window(shown[-1], scale)
    return [sheets.tile(values, window, scale.alpha) for values in shown]


def _chosen_sigma(*folders: ImageFiles | Subset[Tensor]) -> float:
    """Apply `SIGMA_RULE`, in the model's units.

    Between noisy and clean images, a bridge whose sigma is the noise's own level draws from the
    true posterior, and the rule gives a little less. Otherwise it is the size of the fine detail,
    which the bridge may redraw. It does not vanish when the two spectra agree.
    """
    roughness = max(set_statistics.roughness(_whole(images, "Measuring")) for images in folders)
    if not roughness:
        raise ValueError("Every image is of one flat colour, so they set no noise. Pass --sigma.")
    return roughness / 2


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
        scale = self.data.target_scale
        self.unit = _stated(scale).unit
        self.sigma = options.sigma or self.unit * _chosen_sigma(training, targets)
        self.rule = "as given" if options.sigma else shared.SIGMA_RULE
        stated = "in the targets' units"
        if scale.bands:
            stated = "with each band mapped into [-1, 1], as are the other figures"
        if scale.by_type and scale.unit != self.unit:
            white = 2 * scale.unit
            stated = f"with black at 0 and white at 1, or {self.sigma * white:.3g} levels"
            if self.sigma > 1:
                raise ValueError(
                    f"--sigma has white at 1 for files of {scale.dtype}. For {self.sigma:g} levels,"
                    f" pass {self.sigma / white:.3g}."
                )
        self.remarks = [f"Sigma is {self.sigma:.3g}, {stated}: {self.rule}."]
        system = Brownian(1, sigma=self.sigma / self.unit)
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
            source = _middle(self.data.sources[index])
            result = model.generate(source[None], generator=generator)[0].cpu()
            # Only pictures with a black and a white are written within them.
            if self.data.target_scale.by_type and "float" not in self.data.target_depths:
                result = result.clamp(-1, 1)
            spectra["sources"].add(source)
            spectra["results"].add(result)
            changes.append(float((result - source).double().square().mean()))
        wanted = _stated(self.data.target_scale)
        stated = (_stated(self.data.source_scale), wanted, wanted)
        return {
            "spectral_distance": {name: own.distance(targets) for name, own in spectra.items()},
            "brightness": {
                name: scale.origin + scale.unit * own.brightness
                for (name, own), scale in zip((spectra | {"targets": targets}).items(), stated)
            },
            "change": math.sqrt(fmean(changes)) * self.unit,
        }

    def _write_sheet(self, path: Path, model: Transport, generator: Generator | None) -> None:
        targets = self.data.targets
        shown = self.held[: sheets.ROWS]
        rows = {}
        for row, index in enumerate(track(shown, "Drawing", True)):
            source = _middle(self.data.sources[index], sheets.SHOWN)
            results = model.generate(source[None], n=2, generator=generator)
            target = targets[row * len(targets) // len(shown)]
            tiles = _tiles(self.data.target_scale, source, *results, target)
            rows[self.data.sources.files[index].stem] = tiles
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
            before, after = map(_decibels, scores["spectral_distance"].values())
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
