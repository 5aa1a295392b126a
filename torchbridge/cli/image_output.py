"""Write pixels, with black at -1 and white at 1, to an image file without lossy compression."""

from pathlib import Path

import numpy as np
from PIL import Image

from torchbridge._files import atomic
from torchbridge.readers import deep_colour
from torchbridge.readers.images import FORMATS, Depth

# The numbers of channels that a format holds without loss, and that can be read again.
_HELD: dict[Depth, dict[str, tuple[int, ...]]] = {
    "8": {"PNG": (1, 2, 3, 4), "TIFF": (1, 2, 3, 4), "WEBP": (3, 4), "BMP": (1, 3), "PPM": (1, 3)},
    "16": {"PNG": (1, 2, 3, 4), "TIFF": (1, 3, 4), "PPM": (1,)},
    "float": {"TIFF": (1,)},
}
_NETPBM = {".pbm": (), ".pgm": (1,), ".ppm": (3,)}


def name_for(name: str, channels: int, depth: Depth) -> str:
    """Return `name` if its format holds such an image, or else its stem in a format that does."""
    suffix = Path(name).suffix.lower()
    fits_format = channels in _HELD[depth].get(FORMATS[suffix], ())
    fits_suffix = suffix not in _NETPBM or channels in _NETPBM[suffix]
    if fits_format and fits_suffix:
        return name
    return Path(name).stem + (".tif" if depth == "float" else ".png")


def write(path: Path, pixels: np.ndarray, depth: Depth, profile: bytes | None = None) -> int:
    """Write `(C, H, W)` under a name from `name_for`.

    Return the number of values that were clipped to black or white.
    """
    if not np.isfinite(pixels).all():
        raise FloatingPointError(f"The model gave NaN or infinity for {path.name}.")
    kind = FORMATS[path.suffix.lower()]
    shares = (pixels.transpose(1, 2, 0).astype(np.float32) + 1) / 2
    samples = shares
    clipped = 0
    if depth != "float":
        white = 2 ** int(depth) - 1
        levels = np.rint(shares * white)
        samples = levels.clip(0, white).astype(f"uint{depth}")
        clipped = int((samples != levels).sum())
    with atomic(path) as stream:
        if depth == "16" and len(pixels) > 1:
            write_deep = deep_colour.write_png if kind == "PNG" else deep_colour.write_tiff
            write_deep(stream, samples, profile)
        else:
            image = Image.fromarray(samples[..., 0] if len(pixels) == 1 else samples)
            exactly = {"lossless": True, "exact": True} if kind == "WEBP" else {}
            image.save(stream, kind, icc_profile=profile, **exactly)
    return clipped
