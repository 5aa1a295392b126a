"""The cost of references that couple pixels, beside references that leave them apart."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch
from timing import Row, report

import torchbridge as tb

SHAPE = (256, 256)


def cpu_times(*contenders: Callable[[], object], turns: int = 15) -> list[float]:
    """The median processor time of each, taken in turns, after one call to warm up."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(turns + 1):
        for run, record in zip(contenders, times):
            start = time.process_time()
            run()
            record.append(time.process_time() - start)
    return [statistics.median(record[1:]) for record in times]


def matching() -> Iterator[Row]:
    x0, x1 = torch.randn(2, 16, *SHAPE)
    brownian = partial(tb.matching_targets, tb.Brownian(SHAPE), x0, x1)
    systems = {
        "`Cosine`": tb.Heat(tb.bases.Cosine(SHAPE)),
        "`Fourier`": tb.Heat(tb.bases.Fourier(SHAPE)),
        "`Fourier`, with a velocity": tb.Heat(tb.bases.Fourier(SHAPE), velocity=[3.0, -1.5]),
    }
    for name, system in systems.items():
        ours, theirs = cpu_times(partial(tb.matching_targets, system, x0, x1), brownian)
        work = f"`matching_targets`, 16 images of 256 x 256, `Heat` on {name}"
        yield work, "`Brownian`", ours, theirs, ""


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_num_threads(1)
    report(matching())
