"""A training step on colour files of 2040 x 1356 over one on files of 96 x 96, once they are read.

All the models train in one process and take turns, since a machine's speed drifts. The time is the
CPU's, so it includes any reading in the background.
"""

import statistics
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
from common import table
from lightning.pytorch import Callback
from PIL import Image

import torchbridge as tb

STEPS = 8
ROUNDS = 3
FILES = 4
SIZES = [(96, 96), (1356, 2040)]


def written(folder: Path, size: tuple[int, int], zoom: int) -> tb.ImagePairs:
    random = np.random.default_rng(0)
    for side, factor in (("source", zoom), ("target", 1)):
        (folder / side).mkdir(parents=True)
        for index in range(FILES):
            samples = random.integers(256, size=(*(n // factor for n in size), 3), dtype="u1")
            Image.fromarray(samples).save(folder / side / f"{index}.png", compress_level=1)
    return tb.ImagePairs(folder / "source", folder / "target")


def step_times(pairs: tb.ImagePairs) -> list[float]:
    ends: list[float] = []

    class Clock(Callback):
        def on_train_batch_end(self, *_: object) -> None:
            ends.append(time.process_time())

    model = tb.DiffusionBridge(tb.Brownian(1), steps=STEPS, batch_size=4, crop=48)
    model.configure_callbacks = Clock
    model.fit(pairs)
    return [end - start for start, end in pairwise(ends[1:])]


def row(zoom: int) -> list[object]:
    with tempfile.TemporaryDirectory() as folder:
        sets = [written(Path(folder, str(size[0])), size, zoom) for size in SIZES]
        rounds = np.array([[step_times(pairs) for pairs in sets] for _ in range(ROUNDS)])
    small, large = (statistics.median(rounds[:, index].flat) for index in range(2))
    return [zoom, f"{1000 * small:.0f}", f"{1000 * large:.0f}", f"{large / small:.2f}"]


table(["zoom", "small files, ms", "2K files, ms", "ratio"], [row(zoom) for zoom in (1, 4)])
