"""A training step on 3 x 256 x 256 images beside a bare loop, and memory by the number of files.

Each run is a process of its own, so that the peaks are apart. The runs take turns, since a
machine's speed drifts.
"""

import copy
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import torch
from common import table
from lightning.pytorch import Callback
from PIL import Image

import torchbridge as tb

STEPS, BATCH, SIDE, ROUNDS = 9, 4, 256, 5


def bare(folder: Path) -> list[float]:
    pairs, network = (
        tb.ImagePairs(folder / "source", folder / "target", cache_bytes=0),
        tb.networks.UNet(3, maps=3),
    )
    average = copy.deepcopy(network).requires_grad_(False)
    optimiser = torch.optim.Adam(network.parameters(), fused=True)
    ends = []
    for rows in torch.randint(len(pairs), (STEPS, BATCH)):
        batch, t = (
            torch.utils.data.default_collate([pairs[int(row)] for row in rows]),
            torch.rand(BATCH),
        )
        end, angle = batch["target"] - batch["source"], t[:, None, None, None] * torch.pi / 2
        optimiser.zero_grad()
        guess = network(
            t, angle.sin() * end + angle.cos() * torch.randn_like(end), source=batch["source"]
        )
        (guess - end).square().mean().backward()
        optimiser.step()
        with torch.no_grad():
            torch._foreach_lerp_(list(average.parameters()), list(network.parameters()), 0.01)
        ends.append(time.process_time())
    return ends


def ours(folder: Path) -> list[float]:
    ends: list[float] = []

    class Clock(Callback):
        def on_train_batch_end(self, *_: object) -> None:
            ends.append(time.process_time())

    model = tb.DiffusionBridge(tb.Brownian(1), steps=STEPS, batch_size=BATCH, crop=SIDE)
    model.configure_callbacks = Clock
    model.fit(tb.ImagePairs(folder / "source", folder / "target", cache_bytes=0))
    return ends


def measured(run: str, files: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        for side in ("source", "target"):
            Path(folder, side).mkdir()
            for i in range(files):
                pixels = torch.randint(256, (SIDE, SIDE, 3), dtype=torch.uint8).numpy()
                Image.fromarray(pixels).save(f"{folder}/{side}/{i}.png", compress_level=1)
        return list(
            map(float, subprocess.check_output([sys.executable, __file__, run, folder]).split())
        )


if len(sys.argv) > 1:
    times = {"bare": bare, "ours": ours}[sys.argv[1]](Path(sys.argv[2]))
    print(
        statistics.median(b - a for a, b in pairwise(times[1:])),
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
else:
    turns = [("bare", 50), ("ours", 50), ("ours", 500)]
    runs = torch.tensor([[measured(*turn) for turn in turns] for _ in range(ROUNDS)])
    ratios = (runs[:, 1:] / runs[:, :1]).median(0).values
    rows = (
        [files, *(f"{ratio:.2f}" for ratio in row)] for (_, files), row in zip(turns[1:], ratios)
    )
    table(["pairs of files", "time", "peak memory"], rows)
