"""Time and check densities on a grid against a plain separable Sinkhorn in NumPy.

Both sides fit two densities on the unit square, to a marginal error of 0.001, and evaluate the
density half way. Times are the least processor time of three turns.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from common import table

import torchbridge as tb


def plain(x: np.ndarray, p: np.ndarray, q: np.ndarray, sigma: float) -> np.ndarray:
    """Return the masses half way between the masses `p` and `q`."""
    squares = (x[:, None] - x) ** 2
    kernel = np.exp(-squares / (2 * sigma**2))
    v = np.ones_like(q)
    while True:
        u = p / np.maximum(kernel @ v @ kernel, 1e-300)
        columns = np.maximum(kernel @ u @ kernel, 1e-300)
        if not np.abs(v * columns - q).sum() > 1e-3:
            break
        v = q / columns
    half = np.exp(-squares / sigma**2)
    return (half @ u @ half) * (half @ v @ half) * 2 / (np.pi * sigma**2) * (x[1] - x[0]) ** 2


def ours(x: np.ndarray, p: np.ndarray, q: np.ndarray, sigma: float) -> np.ndarray:
    data = tb.Snapshots.from_grid([0, 1], [x, x], np.stack([p, q]))
    model = tb.SinkhornBridge(tb.Brownian(2, sigma)).fit(data)
    return model.density([0.5], [x, x])[0].numpy() * (x[1] - x[0]) ** 2


def pairs(x: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    def distance(a: float, b: float) -> np.ndarray:
        return np.hypot(x[:, None] - a, x - b)

    def blob(a: float, b: float, width: float) -> np.ndarray:
        return np.exp(-((distance(a, b) / width) ** 2) / 2)

    ring = np.exp(-(((distance(0.5, 0.5) - 0.3) / 0.04) ** 2) / 2)
    square = np.outer(abs(x - 0.3) < 0.2, abs(x - 0.4) < 0.2)
    discs = (distance(0.7, 0.25) < 0.15) | (distance(0.65, 0.75) < 0.2)
    return {
        "smooth blobs": (blob(0.3, 0.3, 0.1) + blob(0.3, 0.7, 0.07), blob(0.7, 0.5, 0.12)),
        "a blob to a ring": (blob(0.4, 0.45, 0.1), ring),
        "a square to two discs": (1.0 * square, 1.0 * discs),
        "light tails": (blob(0.3, 0.35, 0.03), blob(0.7, 0.6, 0.04)),
    }


def timed(solve: Callable[..., np.ndarray], *arguments: object) -> tuple[np.ndarray, float]:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        found = solve(*arguments)
        seconds.append(time.process_time() - start)
    return found, min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=256)
    x = np.linspace(0, 1, parser.parse_args().nodes)
    rows = []
    for name, (p, q) in pairs(x).items():
        for sigma in (0.1, 0.03):
            problem = (x, p / p.sum(), q / q.sum(), sigma)
            found, own = timed(ours, *problem)
            expected, theirs = timed(plain, *problem)
            figures = (f"{own:.2f}", f"{theirs:.2f}", f"{own / theirs:.2f}")
            rows.append([name, str(sigma), *figures, f"{np.abs(found - expected).sum():.4f}"])
    table(["pair", "sigma", "ours (s)", "plain (s)", "ratio", "L1 distance"], rows)


if __name__ == "__main__":
    main()
