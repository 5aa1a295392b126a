"""`sample` without times: an image or a row for each source, or new ones."""

import argparse
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchbridge import _limits, _random
from torchbridge._progress import track
from torchbridge._signals import unwinding_on_sigterm
from torchbridge.cli import given, image_output
from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged
from torchbridge.cli.given import Folder, Given, Rows
from torchbridge.cli.results import as_text
from torchbridge.cli.transport import Transport
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.engine.seeds import Seeds
from torchbridge.readers import images
from torchbridge.readers.image_folders import check_partners, counted, some
from torchbridge.solvers.neural.neural_bridge import NeuralBridge

# A model without sources gives so many results by default.
_IMAGES = 16
_ROWS = 2000
# The memory that the default U-Net takes for each pixel of one image, in units of 8 bytes.
_VALUES_PER_PIXEL = 40


class Job(NamedTuple):
    """Asks a model for `total` targets.

    If either part is a folder, the files of the `lead` folder give the targets their names.
    """

    model: DiffusionBridge | Transport
    parts: dict[str, Given]
    lead: Folder | None
    total: int
    options: argparse.Namespace

    @classmethod
    def of(
        cls, model: DiffusionBridge | Transport, options: argparse.Namespace, default: int
    ) -> "Job":
        if options.guidance not in (None, 1) and options.condition is None:
            raise ValueError("--guidance strengthens a condition, so it needs --condition.")
        task = model.task
        parts = {
            "source": given.source(options.source, task),
            "condition": given.condition(options.condition, task),
        }
        folders = [part for part in parts.values() if isinstance(part, Folder)]
        for other in folders[1:]:
            check_partners(folders[0].listing, other.listing)
        counts = {len(part) for part in parts.values() if isinstance(part, Rows)} - {1}
        counts |= {len(folder.listing.files) for folder in folders[:1]}
        if len(counts) > 1:
            lengths = " and ".join(map(str, sorted(counts)))
            raise ValueError(f"--source and --condition differ in length: {lengths}.")
        if counts and options.samples is not None:
            raise ValueError(
                "There is one result for each image or row given, so leave out --samples."
            )
        if task.source is not None:
            default = 1
        count = max(counts, default=options.samples or default)
        if not folders:
            _limits.check_values(
                4 * count * math.prod(task.target), "The samples", "Lower --samples."
            )
        return cls(model, parts, folders[0] if folders else None, count, options)

    def _generate(self, parts: dict[str, Any], count: int, seed: int) -> np.ndarray:
        dials = {name: getattr(self.options, name) for name in shared.DIALS}
        turned = {name: value for name, value in dials.items() if value is not None}
        targets = self.model.generate(**parts, n=count, generator=_random.seeded(seed), **turned)
        return targets.cpu().numpy()

    def _for_file(self, index: int, stem: str) -> tuple[np.ndarray, images.Picture]:
        """The noise follows from the file's name, so that other files do not change its result."""
        parts: dict[str, Rows] = {}
        pictures = []
        for name, part in self.parts.items():
            if isinstance(part, Folder):
                picture = images.read(part.listing.files[stem])
                pictures.append(picture)
                parts[name] = torch.from_numpy(picture.pixels(part.channels))[None]
            elif part is not None:
                parts[name] = part[[index % len(part)]]
        seed = Seeds(self.options.seed).of(stem)
        return self._generate(parts, 1, seed)[0], pictures[0]

    def targets(self) -> Iterator[tuple[np.ndarray, images.Picture | None]]:
        """Yield each target, with its picture in the lead folder if there is one."""
        if self.lead is None:
            for target in self._generate(self.parts, self.total, self.options.seed):
                yield target, None
            return
        for index, stem in enumerate(track(self.lead.listing.files, "Images", True)):
            yield self._for_file(index, stem)


_TYPES = {"8": "uint8", "16": "uint16", "float": "float32"}


def _outputs(job: Job) -> dict[str, images.Depth]:
    """Return each result's file name, with its depth."""
    task = job.model.task
    asked = job.options.depth
    lead = job.lead
    channels = task.target[0]
    if asked == "float" and channels > 1:
        raise ValueError("--depth float is for grey images; use --depth 16.")
    if lead is None:
        digits = len(str(job.total - 1))
        names = (f"{index:0{digits}}.png" for index in range(job.total))
        depth: images.Depth = asked or "8"
        return {image_output.name_for(name, task.target, _TYPES[depth]): depth for name in names}
    outputs: dict[str, images.Depth] = {}
    renamed = []
    shallow = []
    eight_suffice = job.model.report.get("images", {}).get("target_depths", ["8"]) == ["8"]
    for path, size, own in zip(lead.listing.files.values(), lead.survey.sizes, lead.survey.depths):
        work = _VALUES_PER_PIXEL * math.prod(size) * math.prod(task.zoom)
        _limits.check_values(work, f"The network's work on {path}", "Cut the image into tiles.")
        depth = asked or ("16" if own == "float" and channels > 1 else own)
        name = image_output.name_for(path.name, (channels, *size), _TYPES[depth])
        outputs[name] = depth
        if name != path.name:
            renamed.append(f"{path.name} as {name}")
        if depth == "8" and not asked and not eight_suffice:
            shallow.append(name)
    if renamed:
        print(f"Writing {some(renamed)}, since the format given would lose detail.")
    if shallow:
        print(
            f"The model learned from deeper targets than the 8 bits of {some(shallow)};"
            " --depth 16 keeps more."
        )
    return outputs


def _inputs(options: argparse.Namespace) -> list[str]:
    """Return the words that may name files to read."""
    return [word for word in (options.source, *(options.condition or ())) if word]


def _staged(options: argparse.Namespace, names: list[str]) -> AbstractContextManager[Path]:
    inputs = [options.model, *_inputs(options)]
    return staged(options.out, names, options.overwrite, inputs, options.model)


def _name_other_images(out: str, written: set[str]) -> None:
    """Nothing tells an earlier sample from a user's own picture, so none is removed."""
    found = {path.name for path in Path(out).iterdir() if path.suffix.lower() in images.FORMATS}
    others = found - written - {"sheet.png"}
    if others:
        print(f"{out} also holds {some(sorted(others))}, which this run did not write.")


def _write_images(job: Job) -> None:
    outputs = _outputs(job)
    clipped = 0
    values = 0
    with _staged(job.options, list(outputs)) as folder:
        for (name, depth), (target, picture) in zip(outputs.items(), job.targets()):
            levels = (target + 1) / 2 * (1 if depth == "float" else 2 ** int(depth) - 1)
            zoom = job.model.task.zoom or 1
            clipped += image_output.write(folder / name, levels, _TYPES[depth], picture, zoom)
            values += target.size
    if job.options.overwrite:
        _name_other_images(job.options.out, set(outputs))
    if clipped:
        print(f"Clipped to black or white: {100 * clipped / values:.2g}% of the values.")
    print(f"Wrote {counted(len(outputs), 'image')} to {job.options.out}")


def _write_table(job: Job) -> None:
    if job.options.depth:
        raise ValueError("This model gives rows of numbers, not images, so leave out --depth.")
    with _staged(job.options, ["samples.csv"]) as folder:
        rows = np.stack([target.ravel() for target, _ in job.targets()])
        table = pd.DataFrame(rows).add_prefix("x")
        if job.lead is not None:
            table.insert(0, "name", [as_text(name) for name in job.lead.listing.files])
        table.to_csv(folder / "samples.csv", index=False, lineterminator="\n")
    print(f"Wrote samples.csv to {job.options.out}")


def write(model: DiffusionBridge | NeuralBridge, options: argparse.Namespace) -> None:
    """Write the model's targets to `--out`, as images if they can be, and else as a table."""
    _random.seeded(options.seed)
    shared.check_apart(options.out, *_inputs(options))
    model.to(shared.device(options))
    sampler = Transport(model) if isinstance(model, NeuralBridge) else model
    with unwinding_on_sigterm():
        if sampler.task.of_images and sampler.task.target[0] in images.CHANNELS:
            _write_images(Job.of(sampler, options, _IMAGES))
        else:
            _write_table(Job.of(sampler, options, _ROWS))
