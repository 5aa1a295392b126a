"""Denoise generated signals and volumes of a new size, beside the best Gaussian filter.

The model has its defaults but for the steps. The filter's width is the best for the test examples
themselves, which favours it.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torchbridge as tb

TARGET = 0.8


def blurred(x: Tensor, width: float) -> Tensor:
    return torch.from_numpy(gaussian_filter(x.numpy(), [0, 0, *[width] * (x.ndim - 2)]))


def field(shape: Sequence[int], width: float) -> Tensor:
    """Return smooth noise of unit spread, which is cut from a larger one to have no edges."""
    margin = round(2 * width)
    x = blurred(torch.randn(*shape[:2], *(side + 2 * margin for side in shape[2:])), width)
    x = x[(..., *[slice(margin, -margin)] * (x.ndim - 2))]
    return x / x.std()


def plateaus(shape: Sequence[int]) -> Tensor:
    stretches = (torch.rand(shape) < 0.03).cumsum(-1).clamp_max(shape[-1] - 1)
    return torch.randn(shape).gather(-1, stretches)


def bursts(shape: Sequence[int]) -> Tensor:
    phase = (0.7 + 0.15 * field(shape, 20)).cumsum(-1)
    return 2 * field(shape, 15).clamp_min(0) * phase.sin()


def grains(shape: Sequence[int]) -> Tensor:
    return field(shape, 2.5).sign()


def membranes(shape: Sequence[int]) -> Tensor:
    return 2 * (-8 * field(shape, 3.5).square()).exp()


class Kind(NamedTuple):
    """Holds a way to make clean examples, and the shapes of those that train and that test."""

    make: Callable[[Sequence[int]], Tensor]
    train: tuple[int, ...]
    test: tuple[int, ...]


KINDS = {
    "plateaus": Kind(plateaus, (500, 1, 1000), (16, 1, 3001)),
    "bursts": Kind(bursts, (1000, 2, 200), (16, 2, 777)),
    "grains": Kind(grains, (200, 1, 16, 16, 16), (4, 1, 27, 40, 33)),
    "membranes": Kind(membranes, (100, 1, 4, 48, 48), (4, 1, 3, 71, 90)),
}


def errors(kind: Kind, steps: int, seed: int) -> tuple[float, float]:
    """Return the squared errors of the model and of the best filter."""
    torch.manual_seed(seed)
    clean, truth = kind.make(kind.train), kind.make(kind.test)
    noisy, source = (x + 0.5 * torch.randn_like(x) for x in (clean, truth))
    model = tb.DiffusionBridge(tb.Brownian(1), steps=steps, seed=seed)
    model.fit({"source": noisy, "target": clean})
    filtered = [blurred(source, width) for width in torch.logspace(-0.7, 1, 60).tolist()]
    ours, *theirs = (
        float((x - truth).square().mean()) for x in (model.estimate(source), *filtered)
    )
    return ours, min(theirs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args()
    print("| kind | seed | model | best filter | ratio | target | CPU seconds |")
    print("|---|---|---|---|---|---|---|")
    for name in options.kinds:
        for seed in range(options.seeds):
            start = time.process_time()
            ours, theirs = errors(KINDS[name], options.steps, seed)
            scores = f"{ours:.4f} | {theirs:.4f} | {ours / theirs:.2f} | {TARGET}"
            print(f"| {name} | {seed} | {scores} | {time.process_time() - start:.0f} |", flush=True)


if __name__ == "__main__":
    main()
