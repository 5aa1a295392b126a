"""Who goes where, against what is known: blood clones, countries, and populations that grow."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import arguments, spread, table

import torchbridge as tb
from torchbridge.references.evaluation import predict


def clones(path: Path) -> Iterator[list[str]]:
    """The chance that a day-4 cell's predicted day-6 descendant has a random clone-mate's type."""
    cells = pd.read_csv(path)
    mates = pd.crosstab(cells.clone[cells.day == 6], cells.type[cells.day == 6], normalize="index")
    known = cells[(cells.day == 4) & cells.clone.isin(mates.index)]
    labels = pd.get_dummies(cells.type[cells.day == 6])[mates.columns].to_numpy(float)

    def score(fates: pd.DataFrame) -> float:
        return (
            (fates.loc[known.index, mates.columns].to_numpy() * mates.loc[known.clone].to_numpy())
            .sum(1)
            .mean()
        )

    for name, days in (("all three days", (2, 4, 6)), ("days 4 and 6 alone", (4, 6))):
        data = tb.Snapshots(cells[cells.day.isin(days)], time="day", labels="type")
        yield [name, spread([score(tb.interpolate(data, seed=seed).fates(4, 6)) for seed in seeds])]
    exact = tb.metrics.exact_plan(*data.points, None, None, 2)[0].numpy()
    for name, plan in (("exact OT", exact), ("independent pairs", np.ones_like(exact))):
        fates = pd.DataFrame(
            plan / plan.sum(1, keepdims=True) @ labels, data.names[0], mates.columns
        )
        yield [name, spread([score(fates)])]


def countries(path: Path) -> Iterator[list[str]]:
    """How often a country is matched with itself five years on."""
    raw = tb.Snapshots.read(path, "year", ["gdpPercap", "lifeExp", "pop"])
    data = tb.Snapshots(
        raw.times, [torch.stack([x[:, 0].log(), x[:, 1], x[:, 2].log()], -1) for x in raw.points]
    )
    for system in ("auto", "brownian", "damped", "inertial"):
        model = tb.interpolate(data, system=system)
        matched = np.mean(
            [float(model.plan(s, t).trace()) for s, t in zip(data.times, data.times[1:])]
        )
        yield [
            f"{system}, at level {model.report['selection']['chosen']['level']:g}",
            f"{matched:.3f}",
        ]


def genes(path: Path) -> Iterator[list[str]]:
    """W1 to each inner snapshot when it is hidden."""
    data = tb.Snapshots.read(path)
    for name, method, settings in (
        ("growth", "sinkhorn", {"growth": True}),
        ("none", "sinkhorn", {}),
        ("control", "exact OT", {}),
    ):
        scores = [
            np.mean(
                [
                    tb.metrics.w1(predict(method, data.without(t), [t], seed, **settings)[0][0], x)
                    for t, x in zip(data.times[1:-1].tolist(), data.points[1:])
                ]
            )
            for seed in seeds
        ]
        yield [name, spread(scores)]


def types(_: Path | None) -> Iterator[list[str]]:
    """Three separated types, 400 rows in all, that drift together and grow at 0, 0.5 and 1.1."""
    rates, centres = np.array([0.0, 0.5, 1.1]), np.array([[0, 0, 0], [6, 0, 0], [3, 6, 0]])
    for count in (2, 4):
        kept, errors = [], []
        for seed in seeds:
            shares = [np.exp(rates * t) / np.exp(rates * t).sum() for t in range(count)]
            labels = [np.repeat(range(3), (400 * share).round().astype(int)) for share in shares]
            noise = np.random.default_rng(seed)
            points = [
                centres[kind] + t * 0.7 + 0.5 * noise.normal(size=(len(kind), 3))
                for t, kind in enumerate(labels)
            ]
            model = tb.interpolate(
                tb.Snapshots(range(count), points, labels=labels), seed=seed, growth=True
            )
            kept.append(model.fates(0, 1).to_numpy()[np.arange(len(labels[0])), labels[0]].mean())
            found = np.array(
                [float(model.growth(0)[labels[0] == kind].mean()) for kind in range(3)]
            )
            errors.append(np.abs((found - found[0])[1:] / rates[1:] - 1).max())
        yield [
            f"{count} snapshots",
            f"at least {min(kept):.1%} keep their type; "
            f"differences of rate within {max(errors):.0%}",
        ]


CHECKS = {check.__name__: check for check in (clones, countries, genes, types)}
parser = arguments(__doc__, seeds=5)
parser.add_argument("check", choices=CHECKS)
parser.add_argument("file", type=Path, nargs="?")
options = parser.parse_args()
seeds = range(options.seeds)
table(["", options.check], CHECKS[options.check](options.file))
