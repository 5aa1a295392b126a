"""Score a model on held-out pairs, and draw a sheet of them to look at."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Generator, Tensor
from torch.nn.functional import interpolate

from torchbridge._progress import track
from torchbridge.cli import fidelity, sheets, units
from torchbridge.cli.fidelity import Fidelity
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.data.model_scales import Scales
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge
from torchbridge.readers import images

EVALUATIONS = 20
# Only the middle of a large file is scored, which bounds the time and the memory. This is its side,
# for each number of sides.
_SCORED = {1: 2**18, 2: 512, 3: 64}
ENLARGING = {1: "linear", 2: "bicubic", 3: "trilinear"}


def choose(
    total: int, wanted: int | None, generator: Generator | None, noun: str = "pair"
) -> list[int]:
    count = min(max(total // 10, 1), 16) if wanted is None else wanted
    if not 0 <= count < total:
        allowed = f"from 0 to {total - 1}" if total > 1 else "0"
        raise ValueError(
            f"Cannot hold out {count} of {total} {noun}s and train on the rest."
            f" Add {noun}s, or pass --hold-out {allowed}."
        )
    return sorted(torch.randperm(total, generator=generator)[:count].tolist())


def middle(shape: Sequence[int], zoom: int = 1, side: int | None = None) -> tuple[slice, ...]:
    """Return where a source of this shape is scored, if its target is `zoom` times as large."""
    most = max(min(_SCORED[len(shape) - 1], side or sys.maxsize) // zoom, 1)
    spans = ((max(own - most, 0) // 2, min(own, most)) for own in shape[1:])
    return slice(None), *(slice(start, start + length) for start, length in spans)


def _enlarged(place: tuple[slice, ...], zoom: int) -> tuple[slice, ...]:
    return place[0], *(slice(zoom * part.start, zoom * part.stop) for part in place[1:])


class Trial(NamedTuple):
    """Holds the middle of one pair and what a model makes of it, in the files' units.

    It is `blank` if neither the source nor the target varies.
    """

    source: np.ndarray
    one_evaluation: np.ndarray
    sample: np.ndarray
    target: np.ndarray
    missing: np.ndarray | None
    blank: bool


def _trial(
    model: DiffusionBridge, pairs: ImagePairs, index: int, generator: Generator | None
) -> Trial:
    item = pairs[index]
    small = middle(item["source"].shape, pairs.zoom)
    large = _enlarged(small, pairs.zoom)
    source = item["source"][small][None]
    target = item["target"][large]
    blank = not any(x.flatten(1).diff().any() for x in (source[0], target))
    made: list[Tensor] = [
        model.generate(source, evaluations=count, generator=generator)[0].cpu()
        for count in (1, EVALUATIONS)
    ]
    if pairs.zoom > 1:
        source = interpolate(source, target.shape[1:], mode=ENLARGING[target.ndim - 1])
    missing = images.read(pairs.target_files[index]).missing
    if missing is not None:
        missing = np.moveaxis(missing, -1, 0)[large]
        if len(missing) != len(target):
            missing = np.broadcast_to(missing.any(0), target.shape)
    expected, sample, truth = (
        units.as_written(pairs.target_scale, x.numpy()) for x in (*made, target)
    )
    return Trial(pairs.source_scale.to_file(source[0]), expected, sample, truth, missing, blank)


def _measured(trial: Trial, gain: float | None, span: float) -> list[Fidelity]:
    """Score the source, if it can be compared, and the two results."""
    source = None if gain is None else np.broadcast_to(gain * trial.source, trial.target.shape)
    return [
        Fidelity() if x is None else fidelity.measure(x, trial.target, span, trial.missing)
        for x in (source, trial.one_evaluation, trial.sample)
    ]


def _tiles(trial: Trial, scales: Scales) -> list[Image.Image]:
    """Draw all on the target's scale, but a source of another quantity on its own."""
    source, *others = map(sheets.shown, trial[:4])
    window = sheets.window(others[-1], scales.target)
    gain = scales.source_gain()
    if gain is None or len(source) != len(others[-1]):
        first = sheets.tile(source, sheets.window(source, scales.source), scales.source.alpha)
    else:
        first = sheets.tile(gain * source, window, scales.source.alpha)
    return [first, *(sheets.tile(x, window, scales.target.alpha) for x in others)]


class HeldOutScores(NamedTuple):
    """Holds three means over the same pairs, which leave out the names that are `trivial`."""

    sources: Fidelity
    one_evaluation: Fidelity
    sample: Fidelity
    trivial: list[str]


def scores(
    sheet: Path,
    model: DiffusionBridge,
    pairs: ImagePairs,
    indices: Sequence[int],
    span: float,
    generator: Generator | None,
) -> HeldOutScores:
    """Score these pairs with a peak of `span`, and draw the first few on the `sheet`."""
    scales = Scales(pairs.source_scale, pairs.target_scale)
    rows: dict[str, list[Image.Image]] = {}
    found = {}
    trivial = []
    for index in track(indices, "Scoring", True):
        name = pairs.names[index]
        trial = _trial(model, pairs, index, generator)
        found[name] = _measured(trial, scales.source_gain(), span)
        if trial.blank or any(score.exact for score in found[name]):
            trivial.append(name)
        if len(rows) < sheets.ROWS:
            rows[name] = _tiles(trial, scales)
    if rows:
        titles = ("source", "1 evaluation", f"{EVALUATIONS} evaluations", "target")
        sheets.write(sheet, titles, rows)
    if len(trivial) == len(found):
        trivial = []
    kept = [row for name, row in found.items() if name not in trivial]
    before, expected, sample = (fidelity.mean([row[i] for row in kept]) for i in range(3))
    return HeldOutScores(before, expected, sample, trivial)
