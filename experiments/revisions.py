"""The time of this checkout over that of an earlier git revision.

Each job runs in a process of its own.
"""

import compileall
import io
import math
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from common import arguments, table

import torchbridge as tb

ROOT = Path(__file__).resolve().parents[1]
# What to time, and how to judge what that returns.
Job = tuple[Callable[[], object], Callable[..., str]]


def interpolate() -> Job:
    cells = tb.Snapshots.read(options.embryoid)
    return lambda: tb.interpolate(
        cells
    ), lambda model: f"marginal error {max(model.report['marginal_errors']):.0e}"


def whole_command() -> Job:
    folder = tempfile.TemporaryDirectory()
    words = ["interpolate", str(options.embryoid.resolve()), "--at", "0.5", "1.5", "--out", "run"]
    return (
        # In a folder of its own, since `-m` would prefer a package in the current one.
        lambda: subprocess.run(
            [sys.executable, "-m", "torchbridge", *words],
            cwd=folder.name,
            capture_output=True,
            check=True,
        ),
        lambda _: tb.load(Path(folder.name, "run", "model.pt")).report["notes"][0].split(". ")[0],
    )


def population(motion: str, t: float, size: int, dim: int) -> torch.Tensor:
    x = 0.4 * torch.randn(size, dim)
    across, up = x[:, 0].clone(), x[:, 1].clone()
    match motion:
        case "drifting":
            x += 0.7 * t
        case "orbiting":
            turned = torch.complex(across + 2, up) * complex(math.cos(0.8 * t), math.sin(0.8 * t))
            x[:, :2] = torch.view_as_real(turned)
        case "curved":
            x[:, 0], x[:, 1] = across + t, up + 1.2 * math.sin(1.3 * t)
        case "branching":
            x[:, 0], x[:, 1] = across + t, up + 0.2 * t**2 * torch.randn(size).sign()
    return x


def small(motion: str, dim: int, sizes: list[int]) -> Job:
    """The time includes whatever `tb.interpolate` imports."""
    data = tb.Snapshots(
        range(len(sizes)), [population(motion, t, size, dim) for t, size in enumerate(sizes)]
    )
    times = [t + 0.5 for t in range(len(sizes) - 1)]
    fresh = [population(motion, t, 600, dim) for t in times]
    return (
        lambda: tb.interpolate(data),
        lambda model: (
            "W1 in between "
            f"{statistics.fmean(map(tb.metrics.w1, model.sample(times, 600), fresh)):.3f}"
        ),
    )


def sinkhorn(size: int, dim: int) -> Job:
    data, model = (
        tb.Snapshots([0, 1], list(torch.randn(2, size, dim))),
        tb.SinkhornBridge(tb.Brownian(dim, 0.05**0.5)),
    )
    return lambda: model.fit(
        data
    ), lambda model: f"marginal error {model.report['marginal_errors'][0]:.0e}"


def mixture() -> Job:
    x0, hidden, x1 = (cloud.float() for cloud in tb.Snapshots.read(options.embryoid).points[1:4])
    data, system = tb.Snapshots([0, 1], [x0, x1]), tb.Brownian(5, 0.1**0.5)
    tb.MixtureBridge(system, 1, "full", steps=2).fit(data)
    return (
        lambda: tb.MixtureBridge(system).fit(data),
        lambda model: f"W1 in between {tb.metrics.w1(model.sample([0.5], len(x0))[0], hidden):.3f}",
    )


EQUAL, UNEQUAL = [120] * 5, [90, 150, 113, 131, 104]
SMALL = [
    ("drifting", 2, EQUAL),
    ("orbiting", 2, EQUAL),
    ("branching", 2, EQUAL),
    ("curved", 2, UNEQUAL),
    ("curved", 10, EQUAL),
    ("branching", 10, UNEQUAL),
]
JOBS = {
    "command": (
        "`torchbridge interpolate` on the embryoid bodies, from file to picture",
        whole_command,
    ),
    **{
        f"{motion}-{dim}": (
            f"`tb.interpolate` on {motion} snapshots of about 120 points in {dim}-D",
            partial(small, motion, dim, sizes),
        )
        for motion, dim, sizes in SMALL
    },
    "interpolate": ("`tb.interpolate` on the embryoid bodies", interpolate),
    "mixture": ("`MixtureBridge` on two of those snapshots", mixture),
    "sinkhorn-30": (
        "Sinkhorn on 30,000 x 30,000 points in 4-D, regularisation 0.1",
        lambda: sinkhorn(30_000, 4),
    ),
    "sinkhorn-50": (
        "Sinkhorn on 50,000 x 50,000 points in 5-D, regularisation 0.1",
        lambda: sinkhorn(50_000, 5),
    ),
}


def clock() -> float:
    return sum(os.times()[:4]) if options.cpu else time.perf_counter()


def measure(name: str, source: Path | str) -> tuple[float, str]:
    command = [sys.executable, __file__, options.revision, str(options.embryoid), "--one", name]
    command += ["--cpu"] * options.cpu
    result = subprocess.run(
        command, env={**os.environ, "PYTHONPATH": str(source)}, stdout=subprocess.PIPE, check=True
    )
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
parser.add_argument(
    "--repeats", type=int, default=3, help="turns of each side; the median is given"
)
parser.add_argument(
    "--cpu", action="store_true", help="count processor time, which other load disturbs less"
)
parser.add_argument("--one", choices=JOBS, help="run one job in this process")
options = parser.parse_args()
if options.one:
    torch.manual_seed(0)
    run, judge = JOBS[options.one][1]()
    start, outcome = clock(), run()
    print(clock() - start, judge(outcome))
else:
    archive = subprocess.run(
        ["git", "archive", options.revision], cwd=ROOT, stdout=subprocess.PIPE, check=True
    ).stdout
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        for source in (ROOT, Path(folder)):
            compileall.compile_dir(source / "torchbridge", quiet=1)
        table(
            ["work", "this checkout", options.revision, "ratio"],
            (row(name, folder) for name in options.only),
        )
