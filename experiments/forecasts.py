"""Forecasts of generated populations, one gap ahead: the W1 to the truth over the last snapshot's.

    python experiments/forecasts.py

Each snapshot is a fresh sample. The table gives the mean and the worst of the seeds.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import torchbridge as tb

SIZE, SCORED = 200, 600
# Draws `n` points at a time.
Cloud = Callable[[np.random.Generator, int, int], np.ndarray]


class Kind(NamedTuple):
    cloud: Cloud
    given: int = 5
    growth: bool = False


def fork(shares: list[float]) -> Cloud:
    """Cells age steadily, while two branches part and level off."""

    def cloud(rng: np.random.Generator, t: int, n: int) -> np.ndarray:
        age = t + 0.25 * rng.normal(size=n)
        height = np.where(rng.random(n) < shares[t], 3.0, -2.0) * np.tanh(age.clip(0) / 1.8)
        return np.c_[0.5 * age, height] + 0.1 * rng.normal(size=(n, 2))

    return cloud


def clusters(rates: list[float]) -> Cloud:
    """Three clusters that never move, and that grow at these rates."""

    def cloud(rng: np.random.Generator, t: int, n: int) -> np.ndarray:
        sizes = np.exp(np.array(rates) * (t - 2))
        centres = np.array([[0, 0], [5, 0], [2, 4]])
        return centres[rng.choice(3, n, p=sizes / sizes.sum())] + 0.4 * rng.normal(size=(n, 2))

    return cloud


def riding(path: Callable[[int], list[float]]) -> Cloud:
    return lambda rng, t, n: path(t) + 0.3 * rng.normal(size=(n, 2))


def orbit(rng: np.random.Generator, t: int, n: int) -> np.ndarray:
    z = (3 + rng.normal(size=(n, 2)) @ [0.35, 0.2j]) * np.exp(0.7j * t)
    return np.c_[z.real, z.imag]


KINDS = {
    "a fork that levels off": Kind(fork([0.5] * 6)),
    "the same, with a jump in its mix": Kind(fork([0.5, 0.4, 0.4, 0.7, 0.7]), given=4),
    "a change of mix": Kind(clusters([-0.5, 0.6, 0])),
    "the same, with `growth=True`": Kind(clusters([-0.5, 0.6, 0]), growth=True),
    "exponential saturation": Kind(riding(lambda t: [6 * (1 - 0.5**t), 3 * (1 - 0.5**t)])),
    "logistic saturation": Kind(riding(lambda t: [6 / (1 + np.exp(1.4 * (2 - t))), 0])),
    "a reversal": Kind(riding(lambda t: [4 - abs(t - 4), 0])),
    "pure diffusion": Kind(lambda rng, t, n: (0.2 + t) ** 0.5 * rng.normal(size=(n, 2))),
    "steady drift": Kind(riding(lambda t: [t, 0.5 * t])),
    "an orbit": Kind(orbit, given=6),
}


def ratio(kind: Kind, seed: int) -> tuple[float, str]:
    rng, generator = np.random.default_rng(seed), torch.Generator().manual_seed(seed)
    clouds = [kind.cloud(rng, t, SIZE) for t in range(kind.given)]
    truth, data = kind.cloud(rng, kind.given, SCORED), tb.Snapshots(range(kind.given), clouds)
    model = tb.SinkhornBridge(tb.Brownian(data.dim, 0.5), growth=kind.growth).fit(data)
    ahead = model.forecast([kind.given], SCORED, generator=generator)[0]
    return tb.metrics.w1(ahead, truth) / tb.metrics.w1(clouds[-1], truth), model.report["forecast"][
        "chosen"
    ]


def table(kinds: dict[str, Kind], seeds: range) -> None:
    warnings.filterwarnings("ignore", "Forecast")
    print("| kind | mean | worst | forecast by |\n|---|---|---|---|")
    for name, kind in kinds.items():
        ratios, chosen = zip(*(ratio(kind, seed) for seed in seeds))
        ways = ", ".join(f"{way} ({count})" for way, count in Counter(chosen).most_common())
        print(f"| {name} | {np.mean(ratios):.2f} | {max(ratios):.2f} | {ways} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    table(KINDS, range(parser.parse_args().seeds))
