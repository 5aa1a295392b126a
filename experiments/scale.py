"""Time and peak memory at a usual size and at ten times it, and three large jobs.

Each runs in its own process.
"""

import contextlib
import io
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd
import torch
from common import arguments, table
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, IterableDataset

import torchbridge as tb
from torchbridge.cli import main

Job = Callable[[], object]


def paths(batch: int = 4096, dim: int = 8, times: int = 101) -> Job:
    x0, x1 = torch.randn(2, batch, 2 * dim)
    return lambda: tb.Bridge(tb.Langevin(dim), x0, x1).sample(torch.linspace(0, 1, times))


def waypoints(count: int) -> Job:
    values, ts = torch.randn(count, 64, 2), torch.arange(count - 1) + 0.5
    return lambda: tb.WaypointBridge(tb.Langevin(2), range(count), values, [[1, 0]], 0.1).sample(ts)


def snapshots(count: int) -> Job:
    data = tb.Snapshots(range(count), [torch.randn(1000, 2) + 0.3 * k for k in range(count)])
    return lambda: tb.SinkhornBridge(tb.Langevin(2), sweeps=3).fit(data)


def streamed(rows: int) -> Job:
    class Images(IterableDataset):
        def __iter__(self) -> Iterator[torch.Tensor]:
            return (torch.randn(1, 28, 28) for _ in range(rows))

    model = tb.NeuralBridge(tb.Brownian((1, 28, 28)), width=32, depth=1)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lambda: Trainer(accelerator="cpu", max_epochs=1, **quiet).fit(
        model, DataLoader(Images(), 256)
    )


def moving(count: int, size: int, dim: int = 2) -> tb.Snapshots:
    points = [
        torch.randn(size, dim) / 3 + torch.cos(0.6 * k + torch.arange(dim)) for k in range(count)
    ]
    return tb.Snapshots(range(count), points, labels=[x[:, 0] > x[:, 0].mean() for x in points])


def learned(count: int = 5, dim: int = 2) -> Job:
    data = moving(count, 200, dim)
    return lambda: tb.SinkhornBridge(tb.learn_system(data)).fit(data).forecast([count], 1000)


def fates(rows: int) -> Job:
    model = tb.interpolate(moving(2, rows), max_points=2000)
    return lambda: model.fates(0, 1)


def growing(count: int) -> Job:
    data = moving(count, 1000)
    return lambda: tb.SinkhornBridge(tb.Brownian(2, 0.1), growth=True).fit(data)


def grouped(count: int) -> Job:
    data = moving(3, 500 * count)
    data = tb.Snapshots(data.times, data.points, groups=[torch.arange(500 * count) % count] * 3)
    return lambda: tb.SinkhornBridge(tb.Brownian(2, 0.1)).fit(data)


def generated(count: int) -> Job:
    system = tb.Langevin((1, 28, 28))
    return lambda: tb.generate(system, lambda t, x: x[:, :1].tanh(), torch.randn(count, 1, 28, 28))


def densities(count: int) -> Job:
    model, x = tb.SinkhornBridge(tb.Brownian(2, 0.3)).fit(moving(2, 1000)), torch.randn(count, 2)
    return lambda: (model.log_density(0.5, x), model.score(0.5, x))


def circling(rows: int) -> Job:
    clouds = [(torch.randn(rows, 2) * 10 + 100 * k + 180) % 360 - 180 for k in range(4)]
    return lambda: tb.GaussianBridge(tb.Brownian(2, 10.0)).fit(
        tb.Snapshots(range(4), clouds, periods={0: 360})
    )


def arms(count: int) -> Job:
    data = moving(3, 500 * count)
    groups = [torch.zeros(500), *[1 + torch.arange(500 * count) % count] * 2]
    points, labels = ([x[0][:500], *x[1:]] for x in (data.points, data.labels))
    data = tb.Snapshots(data.times, points, groups=groups, labels=labels, common=0)
    return lambda: tb.SinkhornBridge(tb.Brownian(2, 0.1)).fit(data).fates(0, 2)


def trained(shape: tuple[int, ...]) -> tb.DiffusionBridge:
    return tb.DiffusionBridge(tb.Brownian(1), steps=1).fit(
        dict(zip(("source", "target"), torch.randn(2, 8, *shape)))
    )


def restored(count: int, side: int = 64) -> Job:
    model, x = trained((3, 16, 16)), torch.randn(count, 3, side, side)
    return lambda: model.generate(x, evaluations=1)


def likelihoods(count: int) -> Job:
    model, x = trained((1,)), torch.randn(count, 1)
    return lambda: model.log_density(x, x)


def distilled(count: int) -> Job:
    model, x = trained((1,)), torch.randn(count, 1)
    return lambda: model.distil({"source": x, "target": x}, steps=100)


def wide(dim: int) -> Job:
    system, (x0, x1) = tb.Langevin(dim), torch.randn(2, 16, 2 * dim)
    bridge = tb.Bridge(system, x0, x1)
    return lambda: (
        bridge.sample([0.3, 0.6]),
        tb.matching_targets(system, x0, x1),
        tb.sdeint(bridge, x0, [0, 1], 0.01),
    )


def field(states: int) -> tb.Heat:
    side = round(states**0.5)
    return tb.Heat(tb.bases.Fourier((side, side)), 0.5, 0.1, velocity=[1.0, -2.0])


def field_bridge(states: int) -> Job:
    system = field(states)
    x0, x1 = torch.randn(2, 4, *system.basis.shape)

    def job() -> object:
        bridge = tb.Bridge(system, x0, x1)
        return bridge.mean(0.5), bridge.sample([0.3, 0.6])

    return job


def field_gaussians(states: int) -> Job:
    system = field(states)
    clouds = torch.randn(2, 8, *system.basis.shape)

    def job() -> object:
        model = tb.GaussianBridge(system, covariance="diagonal")
        model.fit(tb.Snapshots([0, 1], list(clouds)))
        x = model.sample([0.3, 0.6], 4)[0]
        return model.control(0.3, x), model.log_density(0.3, x)

    return job


def plan(size: int) -> Job:
    data = tb.Snapshots([0, 1], list(torch.randn(2, size, 5)))
    return lambda: tb.SinkhornBridge(tb.Brownian(5, 0.05**0.5)).fit(data)


def command(rows: int, *more: str) -> Job:
    folder, t = tempfile.TemporaryDirectory(), torch.arange(rows) % 5
    points = torch.randn(rows, 5) / 2 + torch.cos(0.6 * t[:, None] + torch.arange(5))
    kinds = (
        {"kind": [f"type {k}" for k in (points[:, 0] * 3).round().long().tolist()]} if more else {}
    )
    pd.DataFrame(points, columns=list("abcde")).assign(time=t, **kinds).to_csv(
        Path(folder.name, "rows.csv"), index=False
    )
    return lambda: (
        main(
            [
                "interpolate",
                f"{folder.name}/rows.csv",
                "--at",
                "1.5",
                "--out",
                f"{folder.name}/run",
                *more,
            ]
        )
        and sys.exit(1)
    )


GROWTH = {
    "exact paths": (lambda n: paths(batch=n), 4096),
    "positions in an exact path": (lambda n: paths(dim=n), 8),
    "times on an exact path": (lambda n: paths(times=n), 101),
    "waypoints": (waypoints, 200),
    "snapshots of positions alone": (snapshots, 10),
    "generated images": (generated, 200),
    "snapshots, to learn a drift and forecast": (learned, 5),
    "features, to learn a drift and forecast": (lambda n: learned(dim=n), 10),
    "rows whose fates are found": (fates, 20_000),
    "snapshots, with `growth=True`": (growing, 5),
    "groups": (grouped, 5),
    "streamed images": (streamed, 20_000),
    "groups with a common start, and fates": (arms, 5),
    "rows with a periodic column": (circling, 20_000),
    "points for `log_density` and `score`": (densities, 10_000),
    "images of 3 x 64 x 64 restored": (restored, 64),
    "targets for `DiffusionBridge.log_density`": (likelihoods, 2000),
    "pairs to distil on, for 100 steps": (distilled, 20_000),
    "states of a `Bridge` under `Heat`": (field_bridge, 10**4),
    "states of a `Bridge` under `Heat`, further": (field_bridge, 10**5),
    "states of a diagonal `GaussianBridge`": (field_gaussians, 10**4),
    "states of a diagonal `GaussianBridge`, further": (field_gaussians, 10**5),
}
LARGE = {
    "`Langevin(50_000)`, batch 16: paths, targets and 100 steps of `tb.sdeint`": (wide, 50_000),
    "Sinkhorn on 50,000 x 50,000 points in 5-D, regularisation 0.1": (plan, 50_000),
    "`torchbridge interpolate` on a million rows of 5 features": (command, 10**6),
    "that command with `--label`, which finds the fates of every row": (
        lambda n: command(n, "--label", "kind"),
        10**6,
    ),
}


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def measure(name: str, size: int) -> list[float]:
    """Seconds, the growth of the peak memory, and the whole peak, in MiB."""
    result = subprocess.run(
        [sys.executable, __file__, "--one", name, str(size)],
        capture_output=True,
        text=True,
        check=True,
    )
    return [float(word) for word in result.stdout.split()]


def growth(name: str) -> list[str]:
    size = GROWTH[name][1]
    (short, small, _), (long, large, _) = measure(name, size), measure(name, 10 * size)
    return [
        name,
        f"{size:,}",
        f"{short:.2f} s, {small:.0f} MiB",
        f"{long:.2f} s, {large:.0f} MiB",
        f"{long / short:.1f}",
    ]


parser = arguments(__doc__)
parser.add_argument("--one", nargs=2, metavar=("NAME", "SIZE"), help="run one job in this process")
parser.add_argument(
    "--only", nargs="+", metavar="NAME", help="run only the rows whose names start so"
)
options = parser.parse_args()
if options.one:
    torch.manual_seed(0)
    paths(8, 2, 3)()
    job = (GROWTH | LARGE)[options.one[0]][0](int(options.one[1]))
    before, start = peak(), time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        job()
    print(time.perf_counter() - start, peak() - before, peak())
else:
    for jobs in (GROWTH, LARGE) if options.only else ():
        for name in [name for name in jobs if not name.startswith(tuple(options.only))]:
            del jobs[name]
    table(
        ["what grows", "usual size", "time, added memory", "at ten times the size", "time ratio"],
        map(growth, GROWTH),
    )
    jobs = ((name, measure(name, size)) for name, (_, size) in LARGE.items())
    table(
        ["job", "time", "peak memory of the process"],
        ([name, f"{m[0]:.0f} s", f"{m[2] / 1024:.2f} GiB"] for name, m in jobs),
    )
