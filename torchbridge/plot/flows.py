"""Plot the flow of mass between labels, from each snapshot to the next."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchbridge.data import tags
from torchbridge.plot.palette import label_colours, literal
from torchbridge.solvers.model import Model

_MOST_COLUMNS = 12
_BAR = 0.05
_SPACE = 0.012


def fates(model: Model) -> Figure:
    """Plot bars for each label's share of each snapshot, and bands for where that mass goes."""
    if not model.data_schema.labels:
        raise ValueError("Fates need labels: give Snapshots labels=, or the command --label.")
    data = model.kept_rows()
    schema = model.data_schema
    places, names, colours = label_colours(data)
    shown = np.unique(
        np.linspace(0, len(data) - 1, min(len(data), _MOST_COLUMNS)).round().astype(int)
    )
    one_hot = np.eye(len(names))
    members = {
        k: one_hot[places[np.asarray(data.tags[k].labels)]] * data.weights[k].cpu().numpy()[:, None]
        for k in shown
    }
    shares = {k: weights.sum(0) for k, weights in members.items()}
    tops = {k: np.cumsum(share + _SPACE * (share > 0)) - share for k, share in shares.items()}
    figure = Figure(figsize=(3 + min(1.9 * len(shown), 12), 5.2), dpi=150, layout="constrained")
    axes = figure.subplots()
    ease = (1 - np.cos(np.linspace(0, np.pi, 40))) / 2

    def mass_between_labels(snapshot: int, row_fates: Any) -> np.ndarray:
        """Sum a snapshot's fates into a matrix with the legend's entries on both axes."""
        entries = places[tags.places(row_fates.columns, schema.labels, "label")]
        return members[snapshot].T @ row_fates.fillna(0).to_numpy() @ one_hot[entries]

    for column, (j, k) in enumerate(pairwise(shown)):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The group")
            onward = model.fates(model.times[j], model.times[k])
            back = model.fates(model.times[k], model.times[j])
        # With growth a band changes its width, so each end is measured in its own snapshot.
        leaving = mass_between_labels(j, onward)
        arriving = mass_between_labels(k, back)
        starts = tops[j][:, None] + leaving.cumsum(1) - leaving
        ends = tops[k][:, None] + arriving.cumsum(1) - arriving
        x = column + np.linspace(_BAR, 1 - _BAR, len(ease))
        for a, b in zip(*np.nonzero(np.maximum(leaving, arriving.T) > 5e-4)):
            top = starts[a, b] + ease * (ends[b, a] - starts[a, b])
            width = leaving[a, b] + ease * (arriving[b, a] - leaving[a, b])
            axes.fill_between(x, top, top + width, color=colours[a], alpha=0.4, lw=0)
    for i, name in enumerate(names):
        heights = [shares[k][i] for k in shown]
        bottoms = [tops[k][i] for k in shown]
        axes.bar(range(len(shown)), heights, 2 * _BAR, bottoms, color=colours[i], label=name)
    axes.set(xlabel=literal(schema.time), ylabel="share of the snapshot", yticks=[])
    axes.set_xticks(range(len(shown)), [literal(schema.clock.show(model.times[k])) for k in shown])
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    figure.legend(loc="outside right center", frameon=False)
    return figure
