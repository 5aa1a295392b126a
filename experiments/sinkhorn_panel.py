"""Sinkhorn past the stored kernel: this checkout's processor time over an earlier git revision's.

Each solve runs on one thread in a process of its own. Its marginal error is then worked out afresh
in float64.
"""

import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import arguments, table
from torch import Tensor

from torchbridge.coupling.sinkhorn_plan import sinkhorn

ROOT = Path(__file__).resolve().parents[1]
TOLERANCE = 1e-3
Clouds = tuple[Tensor, Tensor]


class Case(NamedTuple):
    clouds: Callable[[int, int], Clouds]
    size: int
    dim: int
    sigma: float


class Result(NamedTuple):
    seconds: float
    reported: float
    true: float
    peak_mib: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.2f} s, {self.reported:.2e} ({self.true:.2e}), {self.peak_mib:.0f} MiB"
        )


def equal(size: int, dim: int) -> Clouds:
    return torch.randn(size, dim, dtype=torch.float64), torch.randn(size, dim, dtype=torch.float64)


def shifted(size: int, dim: int) -> Clouds:
    x, y = equal(size, dim)
    return x, y + 1


def folded(size: int, dim: int) -> Clouds:
    x, y = equal(size, dim)
    return x, y.abs()


def clustered(size: int, dim: int) -> Clouds:
    """Five clusters of unequal masses, and eight others."""
    x, y = (
        0.4 * cloud
        + 2
        * torch.randn(count, dim)[
            torch.multinomial(torch.rand(count) + 0.3, size, replacement=True)
        ]
        for cloud, count in zip(equal(size, dim), (5, 8))
    )
    return x, y


def early_and_late(points: np.ndarray, times: np.ndarray, size: int, dim: int) -> Clouds:
    """The earliest and the latest cells, scaled to a mean variance of 1.

    They overlap if the cells are few.
    """
    cells = torch.from_numpy(points[times.argsort(kind="stable"), :dim]).double()
    cells /= cells.var(0).mean().sqrt()
    return cells[:size], cells[-size:]


def embryoid(size: int, dim: int) -> Clouds:
    rows = np.loadtxt(options.embryoid, delimiter=",", skiprows=1)
    return early_and_late(rows[:, 1:], rows[:, 0], size, dim)


def cite(size: int, dim: int) -> Clouds:
    with np.load(options.cite) as cells:
        return early_and_late(cells["points"], cells["day"], size, dim)


CASES = [
    Case(equal, 20_000, 2, 0.05),
    Case(equal, 15_000, 10, 2.0),
    Case(equal, 12_500, 50, 1.0),
    Case(shifted, 30_000, 4, 0.3),
    Case(shifted, 15_000, 20, 0.25),
    Case(folded, 30_000, 4, 0.3),
    Case(clustered, 20_000, 2, 0.2),
    Case(clustered, 15_000, 10, 1.0),
    Case(embryoid, 12_500, 5, 0.2),
    Case(cite, 14_500, 50, 0.5),
    Case(cite, 14_500, 10, 1.0),
]


def solve(case: Case) -> Result:
    torch.manual_seed(0)
    torch.set_num_threads(1)
    a, b = (cloud / case.sigma for cloud in case.clouds(case.size, case.dim))
    mass = a.new_full((case.size,), 1 / case.size)
    start = time.process_time()
    plan = sinkhorn(a, b, mass, mass, TOLERANCE, 5000)
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    potential, columns = plan.log_weights - b.square().sum(1) / 2, torch.zeros_like(mass)
    for rows, given in zip(a.split(16), mass.split(16)):
        columns += given @ torch.addmm(potential, rows, b.mT).softmax(1)
    return Result(seconds, plan.error, float((columns - mass).abs().sum()), peak)


def measure(index: int, source: Path | str) -> Result:
    command = [
        sys.executable,
        __file__,
        options.revision,
        options.embryoid,
        options.cite,
        "--one",
        str(index),
    ]
    environment = {**os.environ, "PYTHONPATH": str(source), "OMP_NUM_THREADS": "1"}
    return Result(
        *json.loads(
            subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
        )
    )


def rows(earlier: str) -> Iterator[list[object]]:
    ratios = []
    for index, case in enumerate(CASES):
        now, then = measure(index, ROOT), measure(index, earlier)
        ratios.append(now.seconds / then.seconds)
        yield [
            case.clouds.__name__,
            f"{case.size:,}",
            case.dim,
            case.sigma,
            now,
            then,
            f"{ratios[-1]:.2f}",
        ]
    yield ["geometric mean", "", "", "", "", "", f"{statistics.geometric_mean(ratios):.2f}"]


parser = arguments(__doc__)
parser.add_argument("revision")
parser.add_argument(
    "embryoid", type=Path, help="the embryoid-body table: a time and five components in each row"
)
parser.add_argument(
    "cite", type=Path, help="the CITE-seq cells: an .npz file with `points` and `day`"
)
parser.add_argument(
    "--one", type=int, choices=range(len(CASES)), help="solve one case in this process"
)
options = parser.parse_args()
if options.one is not None:
    print(json.dumps(solve(CASES[options.one])))
else:
    archive = subprocess.run(
        ["git", "archive", options.revision], cwd=ROOT, stdout=subprocess.PIPE, check=True
    ).stdout
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        print(
            "Each side gives its time, the marginal error that it reports (and the true one), "
            "and its peak memory."
        )
        table(
            ["clouds", "points", "dimensions", "sigma", "this checkout", options.revision, "ratio"],
            rows(folder),
        )
