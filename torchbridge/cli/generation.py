"""`sample` for a `DiffusionBridge`: an image or a row for each source, or new ones."""

import argparse
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchbridge import _limits, _random
from torchbridge._progress import track
from torchbridge.cli import given, image_output
from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged
from torchbridge.cli.given import Folder, Given
from torchbridge.cli.results import as_text
from torchbridge.cli.stopping import unwinding_on_sigterm
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.engine.seeds import Seeds
from torchbridge.readers import images
from torchbridge.readers.image_folders import check_partners, counted, some

_IMAGES, _ROWS = 16, 2000
# The memory that the default U-Net takes for each pixel of one image, in units of 8 bytes.
_VALUES_PER_PIXEL = 40


class Job(NamedTuple):
    """`total` targets. If either part is a folder, the `lead` folder's files give them their names."""

    model: DiffusionBridge
    parts: dict[str, Given]
    lead: Folder | None
    total: int
    options: argparse.Namespace

    @classmethod
    def of(cls, model: DiffusionBridge, options: argparse.Namespace, default: int) -> "Job":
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
        counts = {len(part) for part in parts.values() if isinstance(part, Tensor)} - {1}
        counts |= {len(folder.listing.files) for folder in folders[:1]}
        if len(counts) > 1:
            raise ValueError(
                f"--source and --condition differ in length: {' and '.join(map(str, sorted(counts)))}."
            )
        if counts and options.samples is not None:
            raise ValueError(
                "There is one result for each image or row given, so leave out --samples."
            )
        count = max(counts, default=options.samples or (default if task.source is None else 1))
        if not folders:
            _limits.check_values(
                4 * count * math.prod(task.target), "The samples", "Lower --samples."
            )
        return cls(model, parts, folders[0] if folders else None, count, options)

    def _generate(self, parts: dict[str, Tensor | None], count: int, seed: int) -> np.ndarray:
        dials = {name: x for name in shared.DIALS if (x := getattr(self.options, name)) is not None}
        targets = self.model.generate(
            parts["source"], parts["condition"], count, generator=_random.seeded(seed), **dials
        )
        return targets.cpu().numpy()

    def targets(self) -> Iterator[tuple[np.ndarray, images.Picture | None]]:
        """Each with its lead picture. A file's noise follows from its name, so other files do not change its result."""
        rows = {
            name: None if isinstance(part, Folder) else part for name, part in self.parts.items()
        }
        if self.lead is None:
            yield from (
                (target, None) for target in self._generate(rows, self.total, self.options.seed)
            )
            return
        for index, stem in enumerate(track(self.lead.listing.files, "Images", True)):
            own, pictures = (
                {name: x if x is None else x[[index % len(x)]] for name, x in rows.items()},
                [],
            )
            for name, part in self.parts.items():
                if isinstance(part, Folder):
                    pictures.append(images.read(part.listing.files[stem]))
                    own[name] = torch.from_numpy(pictures[-1].pixels(part.channels))[None]
            yield self._generate(own, 1, Seeds(self.options.seed).of(stem))[0], pictures[0]


def _outputs(job: Job) -> dict[str, images.Depth]:
    """Each result's file name and depth."""
    task, asked, lead = job.model.task, job.options.depth, job.lead
    channels = task.target[0]
    if asked == "float" and channels > 1:
        raise ValueError("--depth float is for grey images; use --depth 16.")
    if lead is None:
        names = (f"{index:0{len(str(job.total - 1))}}.png" for index in range(job.total))
        return {image_output.name_for(name, channels, asked or "8"): asked or "8" for name in names}
    outputs, renamed, shallow = dict[str, images.Depth](), [], []
    eight_suffice = job.model.report.get("images", {}).get("target_depths", ["8"]) == ["8"]
    for path, size, own in zip(lead.listing.files.values(), lead.survey.sizes, lead.survey.depths):
        work = _VALUES_PER_PIXEL * math.prod(size) * math.prod(task.zoom)
        _limits.check_values(work, f"The network's work on {path}", "Cut the image into tiles.")
        depth = asked or ("16" if own == "float" and channels > 1 else own)
        outputs[name := image_output.name_for(path.name, channels, depth)] = depth
        renamed += [f"{path.name} as {name}"] * (name != path.name)
        shallow += [name] * (depth == "8" and not asked and not eight_suffice)
    if renamed:
        print(f"Writing {some(renamed)}, since the format given would lose detail.")
    if shallow:
        print(
            f"The model learned from deeper targets than the 8 bits of {some(shallow)}; --depth 16 keeps more."
        )
    return outputs


def _staged(options: argparse.Namespace, names: list[str]) -> AbstractContextManager[Path]:
    inputs = [options.model, *filter(None, [options.source, *(options.condition or ())])]
    return staged(options.out, names, options.overwrite, inputs, options.model)


def _write_images(job: Job) -> None:
    outputs, clipped, values = _outputs(job), 0, 0
    with _staged(job.options, list(outputs)) as folder:
        for (name, depth), (target, picture) in zip(outputs.items(), job.targets()):
            profile = picture.profile if picture and picture.coloured == (len(target) > 2) else None
            clipped += image_output.write(folder / name, target, depth, profile)
            values += target.size
    # Nothing tells an earlier sample from one of the user's own pictures, so they are named and not removed.
    others = {
        path.name
        for path in Path(job.options.out).iterdir()
        if path.suffix.lower() in images.FORMATS
    }
    if job.options.overwrite and (others := others - {*outputs, "sheet.png"}):
        print(f"{job.options.out} also holds {some(sorted(others))}, which this run did not write.")
    if clipped:
        print(f"Clipped to black or white: {100 * clipped / values:.2g}% of the values.")
    print(f"Wrote {counted(len(outputs), 'image')} to {job.options.out}")


def _write_table(job: Job) -> None:
    if job.options.depth:
        raise ValueError("This model gives rows of numbers, not images, so leave out --depth.")
    with _staged(job.options, ["samples.csv"]) as folder:
        table = pd.DataFrame(np.stack([target.ravel() for target, _ in job.targets()])).add_prefix(
            "x"
        )
        if job.lead is not None:
            table.insert(0, "name", [as_text(name) for name in job.lead.listing.files])
        table.to_csv(folder / "samples.csv", index=False, lineterminator="\n")
    print(f"Wrote samples.csv to {job.options.out}")


def write(model: DiffusionBridge, options: argparse.Namespace) -> None:
    _random.seeded(options.seed)
    shared.check_apart(options.out, *filter(None, [options.source, *(options.condition or ())]))
    model.to(shared.device(options))
    with unwinding_on_sigterm():
        if model.task.of_images and model.task.target[0] in images.CHANNELS:
            _write_images(Job.of(model, options, _IMAGES))
        else:
            _write_table(Job.of(model, options, _ROWS))
