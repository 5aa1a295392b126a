"""One model of clean data under known measurements, beside a model trained on such pairs."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import arguments, spread, table
from PIL import Image
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2
from torch.utils.data import Dataset

import torchbridge as tb

SET_ASIDE = 40


class Problem(NamedTuple):
    """Multiplies an image's spectrum by `response(its size)`, and adds noise."""

    name: str
    response: Callable[[torch.Size], Tensor]
    noise: float
    images: list[Tensor]

    def measure(self, x: Tensor) -> tb.Measurement:
        response = self.response(x.shape[-2:])

        def operator(x: Tensor) -> Tensor:
            return ifft2(response * fft2(x)).real

        return tb.Measurement(operator, operator(x) + self.noise * torch.randn_like(x), self.noise)

    def projected(self, x: Tensor, seen: tb.Measurement) -> Tensor:
        """Return the least-squares compromise of a result and the measurement.

        The result's error is taken to be white, and as large as the miss that noise leaves over.
        """
        response = self.response(x.shape[-2:])
        miss = seen.value - seen.operator(x)
        power = response.abs().square()
        error = (miss.square().mean() - self.noise**2).clamp_min(1e-8) / power.mean()
        gain = response.conj() / (power + self.noise**2 / error).clamp_min(1e-6)
        return x + ifft2(gain * fft2(miss)).real


class Pairs(Dataset):
    """Measures each training photograph, with fresh noise each time."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def __len__(self) -> int:
        return len(train)

    def __getitem__(self, i: int) -> dict[str, Tensor]:
        return {"source": self.problem.measure(train[i]).value, "target": train[i]}


def read(folder: Path) -> list[Tensor]:
    paths = sorted(folder.glob("*.png"))
    return [torch.from_numpy(np.array(Image.open(path)))[None] / 255 for path in paths]


def blur(size: torch.Size) -> Tensor:
    kernel = torch.from_numpy(given["kernel"]).float()
    padded = torch.zeros(size)
    padded[: kernel.shape[0], : kernel.shape[1]] = kernel
    return fft2(padded.roll([-(side // 2) for side in kernel.shape], (0, 1)))


def radial(size: torch.Size) -> Tensor:
    """Return the mask, at the nearest frequencies for images of another size."""
    mask = torch.from_numpy(given["mask"]).float()
    rows, columns = ((fftfreq(n) * side).round().long() for n, side in zip(size, mask.shape))
    return mask[rows][:, columns]


def gaussian(seed: int) -> list[float]:
    """Return the worst errors of a mean and of a spread, where three of eight values are known."""
    torch.manual_seed(seed)
    places = torch.arange(8)
    covariance = 0.8 ** (places - places[:, None]).abs()
    data = torch.randn(20_000, 8) @ torch.linalg.cholesky(covariance).T
    model = tb.DiffusionBridge(tb.Brownian(8), seed=seed).fit({"target": data})
    known = [0, 3, 4]
    free = [1, 2, 5, 6, 7]
    value = torch.tensor([1.0, -0.5, -1.0])
    gain = covariance[free][:, known] @ covariance[known][:, known].inverse()
    spreads = (covariance[free][:, free] - gain @ covariance[known][:, free]).diagonal().sqrt()
    seen = tb.Measurement(lambda x: x[:, known], value)
    samples = model.generate(n=10_000, measurement=seen)[:, free]
    best = model.estimate(measurement=seen)[0, free]
    errors = [samples.mean(0) - gain @ value, samples.std(0) - spreads, best - gain @ value]
    return [float((error / spreads).abs().max()) for error in errors]


def prior(seed: int) -> tb.DiffusionBridge:
    if options.model:
        return tb.load(options.model)
    start = time.perf_counter()
    model = tb.DiffusionBridge(tb.Brownian(1), steps=options.steps, seed=seed)
    model.fit({"target": torch.stack(train)})
    fits.append(time.perf_counter() - start)
    options.out.mkdir(parents=True, exist_ok=True)
    model.save(options.out / f"prior_{seed}.pt")
    return model


def psnr(problem: Problem, restore: Callable[[tb.Measurement], Tensor], seed: int) -> float:
    torch.manual_seed(seed)
    measured = [problem.measure(x[None]) for x in problem.images]
    results = [restore(seen)[0].clamp(0, 1) for seen in measured]
    errors = [(x - clean).square().mean() for x, clean in zip(results, problem.images)]
    return float(-10 * torch.stack(errors).log10().mean())


def measured_scores(seed: int) -> dict[str, list[float]]:
    return {"the measurement": [psnr(p, lambda seen: seen.value, seed) for p in problems]}


def prior_scores(seed: int) -> dict[str, list[float]]:
    model = prior(seed)
    scores = [psnr(p, lambda seen: model.estimate(measurement=seen), seed) for p in problems]
    return {"one model of clean photographs, `estimate`": scores}


def paired(problem: Problem, seed: int) -> tuple[float, float]:
    model = tb.DiffusionBridge(tb.Brownian(1), steps=options.steps, seed=seed).fit(Pairs(problem))
    plain = psnr(problem, lambda seen: model.estimate(seen.value), seed)
    return plain, psnr(
        problem, lambda seen: problem.projected(model.estimate(seen.value), seen), seed
    )


def paired_scores(seed: int) -> dict[str, list[float]]:
    plain, projected = zip(*(paired(problem, seed) for problem in problems))
    return {"a model of such pairs": list(plain), "the same, projected": list(projected)}


def rows() -> Iterator[list[str]]:
    for name in filter(RUNS.__contains__, options.runs):
        found = [RUNS[name](seed) for seed in range(options.seeds)]
        for method in found[0]:
            yield [method, *(spread(scores, 2) for scores in zip(*(x[method] for x in found)))]


RUNS = {"measurement": measured_scores, "prior": prior_scores, "paired": paired_scores}
parser = arguments(__doc__, "photos", "measurements", seeds=1)
parser.add_argument("--runs", nargs="+", choices=["gaussian", *RUNS], default=["gaussian", *RUNS])
parser.add_argument("--model", type=Path, help="a saved model of clean photographs in [0, 1]")
parser.add_argument("--steps", type=int)
parser.add_argument("--images", type=int, help="score only so many images of each problem")
parser.add_argument(
    "--tuning", action="store_true", help="score on 40 training photographs that are set aside"
)
options = parser.parse_args()
given = dict(np.load(options.measurements))
train = read(options.photos / "train")
if options.tuning:
    blurred = scanned = train[:SET_ASIDE]
    train = train[SET_ASIDE:]
else:
    blurred = read(options.photos / "test")[::4]
    scanned = list(torch.from_numpy(given["brains"]).float()[:, None] / 255)
problems = [
    Problem("motion blur", blur, 0.01, blurred[: options.images]),
    Problem("MRI", radial, 0.0, scanned[: options.images]),
]
fits: list[float] = []

if "gaussian" in options.runs:
    worst = zip(*map(gaussian, range(options.seeds)))
    header = ["worst error, in posterior spreads", "samples' mean", "samples' spread", "`estimate`"]
    table(header, [["a correlated Gaussian", *map(spread, worst)]])
if set(RUNS) & set(options.runs):
    table(["PSNR, dB", *(problem.name for problem in problems)], rows())
if fits:
    print(f"\nFitting the model of clean photographs took {spread(fits, 0)} s.")
