"""Draw rows of images side by side, with whole pixels.

Small images are enlarged, and large ones show their middle.
"""

from collections.abc import Sequence
from pathlib import Path

from PIL import Image, ImageDraw
from torch import Tensor

SHOWN = 192
ROWS = 6
_MARGIN = 20
_COLUMN = SHOWN + 4


def tile(pixels: Tensor, size: Sequence[int] | None = None) -> Image.Image:
    """Return `(C, H, W)` as a picture, as large as an image of this height and width is shown."""
    height, width = size or pixels.shape[1:]
    scale = max(SHOWN // max(height, width), 1)
    levels = ((pixels.cpu().clamp(-1, 1) + 1) * 127.5).round().byte().permute(1, 2, 0).squeeze(2)
    picture = Image.fromarray(levels.numpy()).convert("RGBA")
    return picture.resize((scale * width, scale * height), Image.Resampling.NEAREST)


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
