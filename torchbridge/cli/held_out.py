"""Score a model on held-out pairs, and draw a sheet of them to look at."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import interpolate

from torchbridge._progress import track
from torchbridge.cli import sheets
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge

# This is the side of the centre crops that are scored. It bounds the time and memory that large
# images take.
SCORED = 512
_EVALUATIONS = 20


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


def decibels(score: float | None) -> str:
    return "none" if score is None else f"{score:.2f} dB"


def _middle(pairs: ImagePairs, index: int, side: int) -> tuple[Tensor, Tensor]:
    """Return the centre crops of a pair, of about `side` of the target's pixels at most."""
    item = pairs[index]
    zoom = pairs.zoom
    source = item["source"]
    target = item["target"]
    for axis in (1, 2):
        length = min(source.shape[axis], max(side // zoom, 1))
        start = (source.shape[axis] - length) // 2
        source = source.narrow(axis, start, length)
        target = target.narrow(axis, start * zoom, length * zoom)
    return source, target


def _psnr(image: Tensor, target: Tensor) -> float:
    error = float((image.double() - target).square().mean())
    return 10 * math.log10(4 / error) if error else math.inf


class HeldOutScores(NamedTuple):
    """Each score is a mean PSNR in dB.

    It is None if it is infinite, or if the sources' channels cannot be compared with the targets'.
    """

    sources: float | None
    one_evaluation: float | None


def _finite_mean(values: Sequence[float]) -> float | None:
    return fmean(values) if values and max(values) < math.inf else None


def scores(
    model: DiffusionBridge, pairs: ImagePairs, indices: Sequence[int], generator: Generator | None
) -> HeldOutScores:
    before = []
    after = []
    for index in track(indices, "Scoring", True):
        source, target = _middle(pairs, index, SCORED)
        expected = model.generate(source=source[None], evaluations=1, generator=generator)[0].cpu()
        # Only targets in floating point can be darker than black or lighter than white.
        if target.abs().max() <= 1:
            expected = expected.clamp(-1, 1)
        after.append(_psnr(expected, target))
        if len(source) == len(target) or (len(source), len(target)) == (1, 3):
            if pairs.zoom > 1:
                source = interpolate(source[None], target.shape[1:], mode="bicubic")[0]
            before.append(_psnr(source, target))
    return HeldOutScores(_finite_mean(before), _finite_mean(after))


def write_sheet(
    path: Path,
    model: DiffusionBridge,
    pairs: ImagePairs,
    indices: Sequence[int],
    generator: Generator | None,
) -> None:
    """Draw a row for each pair."""
    titles = ("source", "1 evaluation", f"{_EVALUATIONS} evaluations", "target")
    rows = {}
    for index in track(indices[: sheets.ROWS], "Drawing", True):
        source, target = _middle(pairs, index, sheets.SHOWN)
        made = [
            model.generate(source=source[None], evaluations=n, generator=generator)[0]
            for n in (1, _EVALUATIONS)
        ]
        row = (source, *made, target)
        rows[pairs.names[index]] = [sheets.tile(x, target.shape[1:]) for x in row]
    sheets.write(path, titles, rows)
