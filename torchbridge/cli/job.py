"""What `sample` asks of a model without times, and the drawing of each result."""

import argparse
import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Generator, Tensor

from torchbridge import _limits, _random
from torchbridge._progress import track
from torchbridge.cli import given, moments
from torchbridge.cli import options as shared
from torchbridge.cli.folder import staged
from torchbridge.cli.given import Folder, Given, Rows
from torchbridge.cli.transport import Transport
from torchbridge.data.model_scales import Scales
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.engine.seeds import Seeds
from torchbridge.readers import images, pairing


class Result(NamedTuple):
    """Holds a draw, or the mean of several and their `spread`, in the model's units.

    `picture` is its file in the lead folder, if there is one.
    """

    values: np.ndarray
    spread: np.ndarray | None = None
    picture: images.Picture | None = None


def _check_spread(model: DiffusionBridge | Transport, options: argparse.Namespace) -> None:
    is_distilled = isinstance(model, DiffusionBridge) and model.predictor and model.predictor.stages
    if options.evaluations == 1 and not is_distilled:
        raise ValueError(
            "--evaluations 1 gives the expected target, so its --samples would have no spread."
            " Leave out one of the two."
        )


class Job(NamedTuple):
    """Asks a model for `total` results, each of so many `draws`.

    If either part is a folder, the files of the `lead` folder give the targets their names.
    """

    model: DiffusionBridge | Transport
    parts: dict[str, Given]
    lead: Folder | None
    total: int
    draws: int
    options: argparse.Namespace

    @classmethod
    def of(
        cls, model: DiffusionBridge | Transport, options: argparse.Namespace, default: int
    ) -> "Job":
        if options.guidance not in (None, 1) and options.condition is None:
            raise ValueError("--guidance strengthens a condition, so it needs --condition.")
        task = model.task
        scales = Scales.stored(model.report)
        parts = {
            "source": given.source(options.source, task, scales.source if scales else None),
            "condition": given.condition(options.condition, task),
        }
        folders = [part for part in parts.values() if isinstance(part, Folder)]
        for other in folders[1:]:
            partners, notes = pairing.matched(folders[0].listing, other.listing, spare=True)
            parts["condition"] = other._replace(listing=other.listing._replace(files=partners))
            for note in notes:
                print(note)
        counts = {len(part) for part in parts.values() if isinstance(part, Rows)} - {1}
        counts |= {len(folder.listing.files) for folder in folders[:1]}
        if len(counts) > 1:
            lengths = " and ".join(map(str, sorted(counts)))
            raise ValueError(f"--source and --condition differ in length: {lengths}.")
        draws = options.samples if counts and options.samples else 1
        if draws > 1:
            _check_spread(model, options)
        if task.source is not None:
            default = 1
        count = max(counts, default=options.samples or default)
        if not folders:
            _limits.check_values(
                4 * count * math.prod(task.target), "The samples", "Lower --samples."
            )
        return cls(model, parts, folders[0] if folders else None, count, draws, options)

    def _generate(self, parts: dict[str, Any], count: int, generator: Generator | None) -> Tensor:
        dials = {name: getattr(self.options, name) for name in shared.DIALS}
        turned = {name: value for name, value in dials.items() if value is not None}
        return self.model.generate(**parts, n=count, generator=generator, **turned).cpu()

    def _drawn(self, parts: dict[str, Any], count: int, seed: int) -> list[Result]:
        draw = partial(self._generate, parts, count, _random.seeded(seed))
        mean, spread = moments.mean_and_spread(draw, self.draws, self.model.task.wrapped)
        if spread is None:
            return [Result(values) for values in mean.numpy()]
        return [Result(*row) for row in zip(mean.numpy(), spread.numpy())]

    def _for_file(self, index: int, stem: str) -> Result:
        """The noise follows from the file's name, so that other files do not change its result."""
        parts: dict[str, Rows] = {}
        pictures = []
        for name, part in self.parts.items():
            if isinstance(part, Folder):
                picture = images.read(part.listing.files[stem])
                pictures.append(picture)
                parts[name] = part.scale.to_model(picture)[None]
            elif part is not None:
                parts[name] = part[[index % len(part)]]
        (result,) = self._drawn(parts, 1, Seeds(self.options.seed).of(stem))
        return result._replace(picture=pictures[0])

    def results(self) -> Iterator[Result]:
        if self.lead is None:
            yield from self._drawn(self.parts, self.total, self.options.seed)
            return
        for index, stem in enumerate(track(self.lead.listing.files, "Images", True)):
            yield self._for_file(index, stem)

    def staged(self, names: list[str], read: Sequence[Path] = ()) -> AbstractContextManager[Path]:
        """Return a draft of the output folder. No result may replace a file that is `read`."""
        options = self.options
        folders = (part for part in self.parts.values() if isinstance(part, Folder))
        files = [*read, *(path for folder in folders for path in folder.listing.files.values())]
        out = Path(options.out).resolve()
        is_inside = self.lead and self.lead.listing.folder.resolve() in out.parents
        if is_inside and any(out in path.resolve().parents for path in files):
            raise ValueError(f"{options.out} holds images that are read; choose another --out.")
        written = {Path(options.out, name).resolve() for name in names}
        at_risk = [str(path) for path in files if path.resolve() in written]
        read_too = [options.model, *inputs(options), *at_risk]
        return staged(options.out, names, options.overwrite, read_too, options.model)


def inputs(options: argparse.Namespace) -> list[str]:
    """Return the words that may name files to read."""
    return [word for word in (options.source, options.truth, *(options.condition or ())) if word]
