"""The time of this checkout over that of an earlier git revision. Each job runs in a process of its own."""

import compileall
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import torch
from common import arguments, table

import torchbridge as tb

ROOT = Path(__file__).resolve().parents[1]
# What to time, and how to judge what that returns.
Job = tuple[Callable[[], object], Callable[..., str]]


def interpolate() -> Job:
    cells = tb.Snapshots.read(options.embryoid)
    return lambda: tb.interpolate(cells), lambda model: f"marginal error {max(model.report['marginal_errors']):.0e}"


def sinkhorn(size: int, dim: int) -> Job:
    data, model = tb.Snapshots([0, 1], list(torch.randn(2, size, dim))), tb.SinkhornBridge(tb.Brownian(dim, 0.05**0.5))
    return lambda: model.fit(data), lambda model: f"marginal error {model.report['marginal_errors'][0]:.0e}"


def mixture() -> Job:
    x0, hidden, x1 = (cloud.float() for cloud in tb.Snapshots.read(options.embryoid).points[1:4])
    data, system = tb.Snapshots([0, 1], [x0, x1]), tb.Brownian(5, 0.1**0.5)
    tb.MixtureBridge(system, 1, "full", steps=2).fit(data)
    return (
        lambda: tb.MixtureBridge(system).fit(data),
        lambda model: f"W1 in between {tb.metrics.w1(model.sample([0.5], len(x0))[0], hidden):.3f}",
    )


JOBS = {
    "interpolate": ("`tb.interpolate` on the embryoid bodies", interpolate),
    "mixture": ("`MixtureBridge` on two of those snapshots", mixture),
    "sinkhorn-30": ("Sinkhorn on 30,000 x 30,000 points in 4-D, cost/0.1", lambda: sinkhorn(30_000, 4)),
    "sinkhorn-50": ("Sinkhorn on 50,000 x 50,000 points in 5-D, cost/0.1", lambda: sinkhorn(50_000, 5)),
}


def measure(name: str, source: Path | str) -> tuple[float, str]:
    command = [sys.executable, __file__, options.revision, str(options.embryoid), "--one", name]
    result = subprocess.run(command, env={**os.environ, "PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=True)
    seconds, quality = result.stdout.decode().splitlines()[-1].split(" ", 1)
    return float(seconds), quality


def row(name: str, earlier: str) -> list[str]:
    turns = [(measure(name, ROOT), measure(name, earlier)) for _ in range(options.repeats)]
    (now, ours), (then, theirs) = map(statistics.median_low, zip(*turns))
    return [JOBS[name][0], f"{now:.1f} s, {ours}", f"{then:.1f} s, {theirs}", f"{now / then:.2f}"]


parser = arguments(__doc__)
parser.add_argument("revision")
parser.add_argument("embryoid", type=Path, help="the embryoid-body table")
parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
parser.add_argument("--repeats", type=int, default=3, help="turns of each side; the median is given")
parser.add_argument("--one", choices=JOBS, help="run one job in this process")
options = parser.parse_args()
if options.one:
    torch.manual_seed(0)
    run, judge = JOBS[options.one][1]()
    start, outcome = time.perf_counter(), run()
    print(time.perf_counter() - start, judge(outcome))
else:
    archive = subprocess.run(["git", "archive", options.revision], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        for source in (ROOT, Path(folder)):
            compileall.compile_dir(source / "torchbridge", quiet=1)
        table(["work", "this checkout", options.revision, "ratio"], (row(name, folder) for name in options.only))
