"""Denoising photographs without pairs, through `translate --unpaired` and `sample`.

Alternate training photographs are the clean set and, with noise, the noisy set. Any further flags
go to `translate`.
"""

import json
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import arguments, spread, table
from PIL import Image

from torchbridge.cli import main

NOISE = 25 / 255


def read(path: Path) -> np.ndarray:
    pixels = np.asarray(Image.open(path))
    return pixels / 255 if pixels.dtype == np.uint8 else pixels


def write(folder: Path, paths: Sequence[Path], noise: float, random: np.random.Generator) -> None:
    folder.mkdir()
    for path in paths:
        pixels = read(path)
        pixels = pixels + noise * random.standard_normal(pixels.shape)
        if options.png or not noise:
            levels = np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)
            Image.fromarray(levels).save(folder / f"{path.stem}.png")
        else:
            Image.fromarray(pixels.astype(np.float32)).save(folder / f"{path.stem}.tif")


def psnr(folder: Path) -> float:
    errors = []
    for made, truth in zip(sorted(folder.iterdir()), test, strict=True):
        errors.append(np.mean((read(made).clip(0, 1) - read(truth)) ** 2))
    return float(-10 * np.log10(errors).mean())


def command(*words: object) -> None:
    with redirect_stdout(sys.stderr):
        if main([*map(str, words), "--overwrite"]):
            sys.exit(1)


def trial(folder: Path, seed: int) -> tuple[float, ...]:
    """Return sigma, the PSNR of the source, a sample and the mean, and the fit's seconds."""
    random = np.random.default_rng(seed)
    clean, noisy, new, restored = (folder / name for name in ("clean", "noisy", "new", "restored"))
    write(clean, train[::2], 0, random)
    write(noisy, train[1::2], NOISE, random)
    write(new, test, NOISE, random)
    run = options.out / f"unpaired_photographs_{seed}"
    start = time.perf_counter()
    command("translate", noisy, clean, "--unpaired", "--seed", seed, "--out", run, *flags)
    seconds = time.perf_counter() - start
    command("sample", run / "model.pt", "--source", new, "--seed", seed, "--out", restored)
    sampled = psnr(restored)
    command("sample", run / "model.pt", "--source", new, "--evaluations", 1, "--out", restored)
    sigma = json.loads((run / "report.json").read_text("utf-8"))["settings"]["sigma"]
    return sigma, psnr(new), sampled, psnr(restored), seconds


parser = arguments(__doc__, seeds=1)
parser.add_argument("photos", type=Path, help="a folder with train/ and test/ of grey PNG files")
parser.add_argument("--png", action="store_true", help="clip and round noisy images to 8 bits")
parser.add_argument(
    "--tuning", action="store_true", help="score on 20 training photographs that are set aside"
)
options, flags = parser.parse_known_args()
train = sorted(options.photos.glob("train/*.png"))
if options.tuning:
    test = train[::20]
    train = [path for path in train if path not in test]
else:
    test = sorted(options.photos.glob("test/*.png"))[::4]
trials = []
for seed in range(options.seeds):
    with TemporaryDirectory() as scratch:
        trials.append(trial(Path(scratch), seed))
row = [spread(values, digits) for values, digits in zip(zip(*trials), (3, 2, 2, 2, 0))]
table(["sigma", "noisy, dB", "a sample, dB", "one evaluation, dB", "translate, s"], [row])
