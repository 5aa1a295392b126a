"""Denoising photographs, beside plain regression.

Both have the same network, batches, optimiser and averaging.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from common import arguments, table
from PIL import Image
from torch import Tensor
from torch.utils.data import Dataset

import torchbridge as tb
from torchbridge.engine.optimiser import decay

NOISE = 25 / 255


def read(folder: Path) -> list[Tensor]:
    return [
        torch.from_numpy(np.array(Image.open(path)))[None] / 255
        for path in sorted(folder.glob("*.png"))
    ]


class Noisy(Dataset):
    """Fresh noise each time, neither clipped nor rounded."""

    def __init__(self, images: list[Tensor]) -> None:
        self.images = images

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, i: int) -> dict[str, Tensor]:
        return {
            "source": self.images[i] + NOISE * torch.randn_like(self.images[i]),
            "target": self.images[i],
        }


def psnr(restore: Callable[[Tensor], Tensor]) -> str:
    errors = [
        (restore(x[None])[0].clamp(0, 1) - clean).square().mean() for x, clean in zip(noisy, test)
    ]
    return f"{-10 * torch.stack(errors).log10().mean():.2f}"


def bridge() -> Iterator[list[str]]:
    start = time.perf_counter()
    model = tb.DiffusionBridge(tb.Brownian(1), steps=options.steps, seed=options.seed).fit(
        Noisy(train)
    )
    took = f"{time.perf_counter() - start:.0f} s"
    options.out.mkdir(parents=True, exist_ok=True)
    model.save(options.out / "photographs.pt")
    for count in options.evaluations:
        yield [
            f"DiffusionBridge, {count}",
            psnr(lambda x, count=count: model.generate(x, evaluations=count)),
            took,
        ]
    rows = [
        [x, *(model.generate(x[None], evaluations=k)[0] for k in (1, 20)), y]
        for x, y in zip(noisy[:3], test)
    ]
    sheet = torch.cat([torch.cat([x[0, :180, :180] for x in row], 1) for row in rows]).clamp(0, 1)
    Image.fromarray((255 * sheet).round().byte().numpy()).save(options.out / "photographs.png")


def regression() -> Iterator[list[str]]:
    start, network = time.perf_counter(), tb.networks.UNet(1, maps=1)
    steps, (spread, mean) = (
        options.steps or tb.DiffusionBridge(tb.Brownian(1)).total_steps(),
        torch.std_mean(torch.stack(train)),
    )
    average = torch.optim.swa_utils.AveragedModel(
        network, avg_fn=lambda a, b, n: a.lerp(b, max(0.002, 9 / (9 + n)))
    )
    optimiser = torch.optim.Adam(network.parameters(), 2e-3, betas=(0.9, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimiser, lambda step: decay(step / steps))

    def restore(module: torch.nn.Module, x: Tensor) -> Tensor:
        return x + NOISE * module(x.new_zeros(len(x)), 0 * x, source=(x - mean) / spread)

    for _ in range(steps):
        places = zip(torch.randint(len(train), (16,)), *torch.randint(180 - 47, (2, 16)))
        clean = torch.stack(
            [train[i][:, top : top + 48, left : left + 48] for i, top, left in places]
        )
        optimiser.zero_grad()
        (
            (restore(network, clean + NOISE * torch.randn_like(clean)) - clean) / NOISE
        ).square().mean().backward()
        optimiser.step()
        schedule.step()
        average.update_parameters(network)
    took = f"{time.perf_counter() - start:.0f} s"
    with torch.no_grad():
        yield ["plain regression", psnr(lambda x: restore(average, x)), took]


RUNS = {"bridge": bridge, "regression": regression}
parser = arguments(__doc__)
parser.add_argument("photos", type=Path, help="a folder with train/ and test/ of grey PNG files")
parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
parser.add_argument("--evaluations", nargs="+", type=int, default=[1, 20])
parser.add_argument("--steps", type=int)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument(
    "--tuning", action="store_true", help="score on 40 training photographs that are set aside"
)
options = parser.parse_args()
train = read(options.photos / "train")
train, test = (train[40:], train[:40]) if options.tuning else (train, read(options.photos / "test"))
torch.manual_seed(options.seed)
noisy = [x + NOISE * torch.randn_like(x) for x in test]
table(
    ["method, evaluations", "PSNR, dB", "fit"],
    (row for name in options.runs for row in RUNS[name]()),
)
