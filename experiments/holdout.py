"""Hide snapshots of real data, and score methods on them by exact W1, or by W2 for gulf and lotka.

embryoid, cite and gapminder hide one inner time after another; vortex hides the odd times together;
gulf and lotka hide the times that their files mark, and the last of those is a forecast.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import BLUE, ORANGE, arguments, save, spread, table
from matplotlib.figure import Figure

import torchbridge as tb
from torchbridge.references.evaluation import SCORED, predict

METHODS = {
    "auto": ("sinkhorn", {}),
    "brownian": ("sinkhorn", {"system": "brownian"}),
    "inertial": ("sinkhorn", {"system": "inertial"}),
    "growth": ("sinkhorn", {"growth": True}),
    "learned": ("sinkhorn", {"system": "learned"}),
    **{
        name: (name, {})
        for name in ("gaussian", "mixture", "neural", "exact OT", "previous snapshot")
    },
}
FORECASTS = ("gulf", "lotka")


def read(name: str, path: Path) -> tuple[tb.Snapshots, list[list[float]]]:
    if name == "cite":
        arrays = np.load(path)
        days = np.unique(arrays["day"])
        data = tb.Snapshots(days, [arrays["points"][arrays["day"] == day] for day in days])
    elif name == "gapminder":
        raw = tb.Snapshots.read(path, "year", ["gdpPercap", "lifeExp", "pop"])
        # W1 needs one unit: logarithms of income and population, and each column's own standard
        # deviation.
        clouds = torch.stack(
            [torch.stack([x[:, 0].log(), x[:, 1], x[:, 2].log()], -1) for x in raw.points]
        )
        data = tb.Snapshots(
            raw.times,
            clouds / clouds.std((0, 1)),
            columns=["income", "life expectancy", "population"],
        )
    else:
        data = tb.Snapshots.read(path, "time")
    if name in FORECASTS:
        return data, [sorted(set(pd.read_csv(path).query("role != 'train'")["time"]))]
    inner = data.times[1:-1].tolist()
    return data, [inner[::2]] if name == "vortex" else [[t] for t in inner]


def described(report: dict) -> str:
    chosen = report["selection"]["chosen"]
    name = "blended" if chosen["inertia"] else chosen["family"]
    return name + (f", forecast by {report['forecast']['chosen']}" if "forecast" in report else "")


def row(label: str) -> list[str]:
    (method, settings), scores, chosen, slowest = METHODS[label], [], [], 0.0
    for seed in range(options.seeds):
        few = data.subsample(SCORED, generator=torch.Generator().manual_seed(seed))
        scores.append([])
        for times in folds:
            start = time.perf_counter()
            given = (few if method == "exact OT" else data).without(*times)
            guesses, model = predict(method, given, times, seed, **settings)
            slowest = max(slowest, time.perf_counter() - start)
            chosen += [described(model.report)] if model else []
            for t, guess in zip(times, guesses):
                k = data.place_of(t)
                scores[-1].append(distance(guess, few.points[k]))
                drawn.setdefault(label, {}).setdefault(k, guess)
    each = ", ".join(f"{value:.3f}" for value in np.mean(scores, 0))
    families = ", ".join(f"{chosen.count(family)} {family}" for family in sorted(set(chosen)))
    found = np.array(scores)
    means = [found[:, :-1].mean(1), found[:, -1]] if options.name in FORECASTS else [found.mean(1)]
    return [
        label,
        ", then ".join(spread(values, 4 if values.mean() < 0.1 else 3) for values in means),
        each,
        families,
        f"{slowest:.0f} s",
    ]


def picture() -> Figure:
    labels, hidden = list(drawn)[:3], list(next(iter(drawn.values())))
    groups = [hidden] if len(folds) == 1 else [[k] for k in hidden[:: max(1, len(hidden) // 3)][:3]]
    if len(groups) == 1:
        figure = Figure(figsize=(3.6 * len(labels), 3.7), layout="constrained")
        panels = figure.subplots(1, len(labels), sharex=True, sharey=True, squeeze=False).T
    else:
        figure = Figure(figsize=(3.4 * len(groups), 2.6 * len(labels)), layout="constrained")
        panels = figure.subplots(len(labels), len(groups), sharex=True, sharey=True, squeeze=False)
    for label, line in zip(labels, panels):
        for group, axes in zip(groups, line):
            size = 3 if len(data.points[0]) > 1000 else 9
            for k in group:
                axes.scatter(
                    *data.points[k][:1500, :2].T,
                    s=size,
                    color=BLUE,
                    alpha=0.5,
                    lw=0,
                    label="hidden snapshot",
                )
                axes.scatter(
                    *drawn[label][k][:1500, :2].T,
                    s=size,
                    color=ORANGE,
                    alpha=0.5,
                    lw=0,
                    label="predicted",
                )
            axes.set_title(
                label + f", time {data.times[group[0]]:g}" * (len(group) == 1), fontsize=10
            )
    handles, names = axes.get_legend_handles_labels()
    figure.legend(
        handles[:2], names[:2], loc="outside upper center", ncols=2, frameon=False, markerscale=3
    )
    figure.supxlabel(data.columns[0])
    figure.supylabel(data.columns[1])
    return figure


parser = arguments(__doc__, seeds=5)
parser.add_argument("name", choices=["embryoid", "vortex", "cite", "gapminder", *FORECASTS])
parser.add_argument("file", type=Path)
parser.add_argument(
    "--methods", nargs="+", choices=METHODS, default=["auto", "exact OT", "previous snapshot"]
)
options = parser.parse_args()
(data, folds), drawn = read(options.name, options.file), {}
distance = tb.metrics.w2 if options.name in FORECASTS else tb.metrics.w1
table(
    ["method", "mean distance", "at each hidden time", "references chosen", "slowest fit"],
    map(row, options.methods),
)
save(picture(), options.out, f"{options.name}.png")
