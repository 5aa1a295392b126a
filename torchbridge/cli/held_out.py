"""How a model does on pairs that it did not train on: scores, and a sheet to look at."""

import math
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from PIL import Image, ImageDraw
from torch import Generator, Tensor
from torch.nn.functional import interpolate

from torchbridge._progress import track
from torchbridge.data.image_pairs import ImagePairs
from torchbridge.diffusion.diffusion_bridge import DiffusionBridge

# Sides of the middle squares that are scored and shown, which bound the time and memory that large images take.
SCORED, _SHOWN = 512, 192
_ROWS, _EVALUATIONS, _MARGIN = 6, 20, 20


def choose(pairs: int, wanted: int | None, generator: Generator | None) -> list[int]:
    count = min(max(pairs // 10, 1), 16) if wanted is None else wanted
    if not 0 <= count < pairs:
        raise ValueError(
            f"Cannot hold out {count} of {pairs} pairs and train on the rest. Add pairs, or pass --hold-out"
            f" {f'from 0 to {pairs - 1}' if pairs > 1 else 0}."
        )
    return sorted(torch.randperm(pairs, generator=generator)[:count].tolist())


def _middle(pairs: ImagePairs, index: int, side: int) -> tuple[Tensor, Tensor]:
    item, zoom = pairs[index], pairs.zoom
    source, target = item["source"], item["target"]
    for axis in (1, 2):
        length = min(source.shape[axis], max(side // zoom, 1))
        start = (source.shape[axis] - length) // 2
        source, target = (
            source.narrow(axis, start, length),
            target.narrow(axis, start * zoom, length * zoom),
        )
    return source, target


def _psnr(image: Tensor, target: Tensor) -> float:
    error = float((image.double() - target).square().mean())
    return 10 * math.log10(4 / error) if error else math.inf


class Scores(NamedTuple):
    """Mean PSNR in dB. None if it is infinite, or if the sources' channels cannot be compared with the targets'."""

    sources: float | None
    one_evaluation: float | None


def scores(
    model: DiffusionBridge, pairs: ImagePairs, indices: Sequence[int], generator: Generator | None
) -> Scores:
    before, after = [], []
    for index in track(indices, "Scoring", True):
        source, target = _middle(pairs, index, SCORED)
        expected = model.generate(source=source[None], evaluations=1, generator=generator)[0].cpu()
        # Only targets in floating point can be darker than black or lighter than white.
        after.append(_psnr(expected.clamp(-1, 1) if target.abs().max() <= 1 else expected, target))
        if len(source) == len(target) or (len(source), len(target)) == (1, 3):
            enlarged = (
                interpolate(source[None], target.shape[1:], mode="bicubic")[0]
                if pairs.zoom > 1
                else source
            )
            before.append(_psnr(enlarged, target))
    return Scores(
        *(
            fmean(values) if values and max(values) < math.inf else None
            for values in (before, after)
        )
    )


def _tile(pixels: Tensor, size: tuple[int, int]) -> Image.Image:
    levels = ((pixels.cpu().clamp(-1, 1) + 1) * 127.5).round().byte().permute(1, 2, 0).squeeze(2)
    return Image.fromarray(levels.numpy()).convert("RGBA").resize(size, Image.Resampling.NEAREST)


def write_sheet(
    path: Path,
    model: DiffusionBridge,
    pairs: ImagePairs,
    indices: Sequence[int],
    generator: Generator | None,
) -> None:
    """A row for each pair, with whole pixels: small images are enlarged, and large ones show their middle."""
    titles, rows = ("source", "1 evaluation", f"{_EVALUATIONS} evaluations", "target"), []
    for index in track(indices[:_ROWS], "Drawing", True):
        source, target = _middle(pairs, index, _SHOWN)
        made = [
            model.generate(source=source[None], evaluations=n, generator=generator)[0]
            for n in (1, _EVALUATIONS)
        ]
        scale = max(_SHOWN // max(target.shape[1:]), 1)
        rows.append(
            [
                _tile(x, (scale * target.shape[2], scale * target.shape[1]))
                for x in (source, *made, target)
            ]
        )
    height = sum(row[0].height + _MARGIN for row in rows) + _MARGIN
    sheet = Image.new("RGB", (len(titles) * (_SHOWN + 4) + 4, height), "white")
    pen, top = ImageDraw.Draw(sheet), _MARGIN
    for column, title in enumerate(titles):
        pen.text((4 + column * (_SHOWN + 4), 4), title, "black")
    for index, row in zip(indices, rows):
        for column, tile in enumerate(row):
            sheet.paste(tile, (4 + column * (_SHOWN + 4), top), tile)
        pen.text(
            (4, top + row[0].height + 2),
            pairs.names[index].encode("ascii", "replace").decode(),
            "black",
        )
        top += row[0].height + _MARGIN
    sheet.save(path)
