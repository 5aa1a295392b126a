"""The time and the peak memory of large results, each in a process of its own."""

import resource
import subprocess
import sys
import time

import torch
from common import table

import torchbridge as tb

# The channels, the height and the width of a result, and the evaluations.
CASES = [(1, 512, 512, 1), (1, 1619, 1619, 1), (3, 1265, 1897, 1), (3, 4000, 6000, 1)]
CASES += [(3, 4000, 6000, 3)]


def measure(channels: int, height: int, width: int, evaluations: int) -> None:
    pairs = {name: torch.rand(8, channels, 16, 16) for name in ("source", "target")}
    model = tb.DiffusionBridge(tb.Brownian(1), steps=2).fit(pairs)
    source = torch.rand(1, channels, height, width)
    model.generate(source[..., :512, :512], evaluations=1)
    start = time.process_time()
    model.generate(source, evaluations=evaluations)
    seconds = time.process_time() - start
    print(f"{seconds:.2f} {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}")


def row(case: tuple[int, ...]) -> list[object]:
    printed = subprocess.check_output([sys.executable, __file__, *map(str, case)], text=True)
    return [" x ".join(map(str, case[:3])), case[3], *printed.split()]


if len(sys.argv) > 1:
    measure(*map(int, sys.argv[1:]))
else:
    table(["result", "evaluations", "seconds", "peak of the process, MiB"], map(row, CASES))
