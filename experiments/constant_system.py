"""How well `learn_system(constant=True)` recovers a random stable A.

The data is nine unpaired snapshots of 1,500 points.
"""

import statistics
import time
import warnings

import torch
from common import arguments, table

import torchbridge as tb


def trial(dim: int, seed: int) -> tuple[float, float, float]:
    """The relative error of A, the uncertainty that the fit reports, and its time."""
    torch.manual_seed(seed)
    raw, identity = torch.randn(dim, dim).double() / dim**0.5, torch.eye(dim).double()
    A = raw - (torch.linalg.eigvals(raw).real.max() + 0.2) * identity
    system, times = tb.LinearSystem(A, 0.3 * identity), torch.linspace(0, 4, 9).double()
    starts = 3 * torch.randn(dim).double() + torch.randn(9, 1500, dim).double() @ (
        torch.randn_like(raw) / dim**0.5
    )
    data = tb.Snapshots(
        times, [paths[k] for k, paths in enumerate(system.sample(starts, times).unbind(1))]
    )
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        learned = tb.learn_system(data, constant=True)
    return (
        float((learned.A - A).norm() / A.norm()),
        learned.report["uncertainty"],
        time.perf_counter() - start,
    )


def row(dim: int) -> list[object]:
    errors, doubts, times = zip(
        *(trial(dim, seed) for seed in range(options.seeds if dim <= 30 else 1))
    )
    cells = [
        f"{statistics.median(errors):.1%}",
        f"{max(errors):.1%}",
        f"{statistics.median(doubts):.1%}",
    ]
    return [dim, *cells, f"{max(times):.0f} s"]


parser = arguments(__doc__, seeds=5)
parser.add_argument("--dims", nargs="+", type=int, default=[3, 10, 30, 100])
options = parser.parse_args()
table(
    ["features", "median error of A", "worst", "median reported uncertainty", "slowest fit"],
    map(row, options.dims),
)
