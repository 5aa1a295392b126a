"""Draw rows of signals, images or volumes side by side, with whole pixels.

Small images are enlarged, and large ones show their middle. A volume shows its middle slice.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from torchbridge.data.scales import Scale

SHOWN = 192
ROWS = 6
_MARGIN = 20
_COLUMN = SHOWN + 4
_LINE_HEIGHT = 96
_LINE_COLOURS = ("black", "firebrick", "royalblue")

# These are the values that are drawn as black and as white, for all bands or for each.
Window = tuple[np.ndarray | float, np.ndarray | float]


def shown(values: np.ndarray) -> np.ndarray:
    """Return the part of `(C, *sides)` that a sheet shows."""
    if values.ndim == 4:
        values = values[:, values.shape[1] // 2]
    starts = (max(side - SHOWN, 0) // 2 for side in values.shape[1:])
    return values[:, *(slice(start, start + SHOWN) for start in starts)]


def window(values: np.ndarray, scale: Scale) -> Window:
    """Return each band's range, without the few outliers that would leave the rest in one grey.

    Pictures of 8 bits are shown as they are, unless they are dim.
    """
    if scale.dtype == "uint8" and scale.high - scale.low > 127:
        return 0.0, 255.0
    bands = values.reshape(len(values), -1).astype(np.float64)
    low, high = np.quantile(bands, [0.005, 0.995], axis=1)
    sparse = low == high
    low = np.where(sparse, bands.min(1), low)
    high = np.where(sparse, bands.max(1), high)
    if scale.alpha:
        low[-1], high[-1] = scale.to_file(np.tile([-1.0, 1.0], (len(values), 1)))[-1]
    return low, np.where(low < high, high, low + np.where(low == 0, 1, abs(low)))


def _lines(shares: np.ndarray) -> Image.Image:
    picture = Image.new("RGBA", (SHOWN, _LINE_HEIGHT), "whitesmoke")
    pen = ImageDraw.Draw(picture)
    across = np.linspace(0, SHOWN - 1, shares.shape[1])
    for band, colour in zip(shares, _LINE_COLOURS):
        down = (0.85 - 0.7 * band) * _LINE_HEIGHT
        pen.line(list(zip(across, down.clip(-1, _LINE_HEIGHT))), colour)
    return picture


def tile(values: np.ndarray, window: Window, alpha: bool = False) -> Image.Image:
    """Return what is `shown` as a picture. The first three bands are colours, or lines."""
    low, high = window
    shares = (np.moveaxis(values, 0, -1) - low) / (high - low)
    if values.ndim == 2:
        return _lines(shares.T)
    levels = np.rint(255 * shares.clip(0, 1)).astype(np.uint8)
    if not alpha:
        levels = levels[..., np.minimum(range(3), len(values) - 1)]
    scale = max(SHOWN // max(values.shape[1:]), 1)
    return Image.fromarray(levels.repeat(scale, 0).repeat(scale, 1)).convert("RGBA")


def write(path: Path, titles: Sequence[str], rows: dict[str, list[Image.Image]]) -> None:
    """Write a sheet with a title above each column, and each row's name below it."""
    heights = [max(picture.height for picture in row) for row in rows.values()]
    size = (len(titles) * _COLUMN + 4, sum(heights) + _MARGIN * (len(rows) + 1))
    sheet = Image.new("RGB", size, "white")
    pen = ImageDraw.Draw(sheet)
    for column, title in enumerate(titles):
        pen.text((4 + column * _COLUMN, 4), title, "black")
    top = _MARGIN
    for (name, row), height in zip(rows.items(), heights):
        for column, picture in enumerate(row):
            sheet.paste(picture, (4 + column * _COLUMN, top), picture)
        pen.text((4, top + height + 2), name.encode("ascii", "replace").decode(), "black")
        top += height + _MARGIN
    sheet.save(path)
