"""The two trained solvers, at their default settings, against exact answers."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from statistics import fmean
from typing import Any

import torch
from common import arguments, table

import torchbridge as tb

TRAINERS = {"mixture": tb.MixtureBridge, "neural": tb.NeuralBridge}
REFERENCES = ("Brownian", "double integrator")
# Sources, and paths from each. The mixture is also scored with as few paths as the network, to show
# their noise.
SCORED = {"mixture": [(100, 10_000), (200, 400)], "neural": [(200, 400)]}


def fits(system: tb.LinearSystem, data: tb.Snapshots) -> Iterator[tuple[Any, str]]:
    for name in options.methods:
        start = time.perf_counter()
        yield TRAINERS[name](system).fit(data), f"({time.perf_counter() - start:.0f} s)"


def joint(name: str, system: tb.LinearSystem) -> list[str]:
    """Relative Frobenius error of the joint covariance of (x0, x1), from 10,000 training points."""
    n, ends = system.state_dim, torch.tensor([0.0, 1.0])
    means, roots = torch.randn(2, n), torch.randn(2, n, 2 * n) / (2 * n) ** 0.5
    exact = tb.GaussianBridge.from_moments(
        system, means[0], roots[0] @ roots[0].T, means[1], roots[1] @ roots[1].T
    )
    truth = exact.covariance(ends[:, None], ends).transpose(1, 2).reshape(2 * n, 2 * n)
    data, cells = tb.Snapshots(ends, [exact.sample([t], 10_000)[0] for t in ends]), []
    for model, took in fits(system, data):
        found = torch.cat(list(model.push(exact.sample([0.0], 50_000)[0], ends)), 1).T.cov()
        cells.append(f"{(found - truth).norm() / truth.norm():.1%} {took}")
    return [name, *cells]


def gaussian_pair(dim: int) -> list[str]:
    """Mean KL over 21 times between a Gaussian fitted to 10,000 paths and the truth."""
    system, mean, ts = tb.Brownian(dim), torch.full((dim,), 0.1), torch.linspace(0, 1, 21)
    exact = tb.GaussianBridge.from_moments(system, -mean, torch.eye(dim), mean, torch.eye(dim))
    data, cells = tb.Snapshots([0, 1], [exact.sample([t], 10_000)[0] for t in (0.0, 1.0)]), []
    for model, took in fits(system, data):
        paths = model.push(exact.sample([0.0], 10_000)[0], ts)
        kl = [
            tb.metrics.gaussian_kl(x.mean(0), x.T.cov(), exact.mean(t), exact.covariance(t))
            for t, x in zip(ts, paths)
        ]
        cells.append(f"{sum(kl) / len(kl):.4f} {took}")
    return [str(dim), *cells]


def known_pair(name: str, n: int) -> list[str]:
    """Squared Bures-Wasserstein error of x1 given x0, over the target's variance.

    The model trains on 100,000 points.
    """
    system, errors = (
        tb.Brownian(n) if name == "Brownian" else tb.Langevin(n // 2),
        defaultdict(list),
    )
    for seed in range(options.pairs):
        pair = tb.benchmarks.MixturePair(system, seed=seed)
        for model, _ in fits(system, pair.snapshots(100_000)):
            method = "mixture" if isinstance(model, tb.MixtureBridge) else "neural"
            for sources, paths in SCORED[method]:
                errors[method, paths].append(pair.error(model, sources, paths))
                print(
                    name,
                    n,
                    seed,
                    method,
                    paths,
                    f"{errors[method, paths][-1]:.2%}",
                    file=sys.stderr,
                )
    return [
        name,
        str(n),
        *(f"{fmean(each):.2%} ({', '.join(f'{e:.2%}' for e in each)})" for each in errors.values()),
    ]


parser = arguments(__doc__)
parser.add_argument("check", choices=["joint", "gaussian", "known"])
parser.add_argument("--methods", nargs="+", choices=TRAINERS, default=list(TRAINERS))
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--pairs", type=int, default=3, help="for known: how many random pairs")
parser.add_argument("--states", nargs="+", type=int, default=[2, 16, 64, 128], help="for known")
parser.add_argument(
    "--systems", nargs="+", choices=REFERENCES, default=REFERENCES, help="for known"
)
options = parser.parse_args()
torch.manual_seed(options.seed)
if options.check == "joint":
    systems = {
        "`Langevin(1)`": tb.Langevin(1),
        "`Langevin(2, friction=1)`": tb.Langevin(2, friction=1.0),
    }
    table(["reference", *options.methods], map(joint, systems, systems.values()))
elif options.check == "gaussian":
    table(["d", *options.methods], map(gaussian_pair, (5, 20, 50)))
else:
    rows = (known_pair(name, n) for name in options.systems for n in options.states)
    table(
        [
            "reference",
            "n",
            *(f"{name}, {paths:,} paths" for name in options.methods for _, paths in SCORED[name]),
        ],
        rows,
    )
