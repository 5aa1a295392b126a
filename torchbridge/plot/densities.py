"""Plot snapshots, the densities between them, and paths."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.ndimage import gaussian_filter
from torch import Generator

from torchbridge import _random
from torchbridge.data import circles
from torchbridge.data.snapshots import Snapshots
from torchbridge.plot.palette import label_colours, literal
from torchbridge.solvers.model import Model
from torchbridge.systems.learned import ConstantDrift, FollowedDrift

_TIME = ListedColormap(colormaps["viridis"](np.linspace(0.0, 0.88, 256)))
_ACCENT = "#d9480f"
_FORECAST = "#ae3ec9"
_FLOW = "#1c7ed6"
_BINS = 120
_MOST_PANELS = 10
_MOST_VALUES = 4 * 10**6


def interpolation(
    model: Model,
    at: Sequence[Any],
    data: Snapshots | None = None,
    *,
    features: Sequence[int] | None = None,
    paths: int = 40,
    forecast: Sequence[Any] = (),
    generator: Generator | None = None,
) -> Figure:
    """Plot the snapshots, the densities at the times `at`, and some paths.

    A learned reference is shown by arrows.

    Args:
        model: A fitted model.
        at: The times whose densities are drawn.
        data: The snapshots to show, coloured by any labels; by default the model's own samples at
            their times.
        features: The one or two columns to show; by default the two that change most between
            snapshots.
        paths: How many paths to draw.
        forecast: Times past the last snapshot, whose densities are drawn in a colour of their own.
        generator: The source of the samples.
    """
    generator = generator or _random.seeded(0)
    asked = model.checked_times(list(at), increasing=False).unique().tolist() if len(at) else []
    asked = _followed(model, asked)
    asked = [asked[i] for i in _evenly(len(asked), _MOST_PANELS // 2)]
    later = sorted({model.data_schema.clock.parse(time) for time in forecast})
    later = [later[i] for i in _evenly(len(later), 3)]
    dim = len(model.data_schema.columns)
    labels = None
    # Wide data gets fewer samples, and every draw is cut down to the features shown at once.
    few = max(20, min(2000, _MOST_VALUES // dim))
    if data is None:
        times = _followed(model, model.times)
        seen = {
            time: model.sample([time], few, generator=generator)[0].flatten(1).detach()
            for time in times
        }
    else:
        rows = [_random.resample(mass, min(len(mass), few), generator) for mass in data.weights]
        seen = {
            time: x[mine].flatten(1)
            for time, x, mine in zip(data.times.tolist(), data.points, rows)
        }
        if data.schema.labels:
            places, *legend = label_colours(data)
            labels = _Labels(
                [places[np.asarray(tags.take(mine).labels)] for tags, mine in zip(data.tags, rows)],
                *legend,
            )
    # Periodic columns are shown about their mean direction, so that the picture's edge does not cut
    # through the data.
    periods = model.data_schema.periods
    middle = circles.mean_direction(torch.cat(list(seen.values())), periods)
    seen = {time: circles.wrapped(x, periods, middle) for time, x in seen.items()}
    chosen = _most_changing(list(seen.values())) if features is None else list(features)
    if not 1 <= len(chosen) <= 2 or not all(0 <= i < dim for i in chosen):
        raise ValueError(f"features must be one or two column numbers below {dim}, not {chosen}.")

    def shown(x: torch.Tensor) -> np.ndarray:
        return circles.wrapped(x, periods, middle)[..., chosen].double().cpu().numpy()

    with torch.no_grad():
        between = {
            time: shown(model.sample([time], 3 * few, generator=generator)[0].flatten(1))
            for time in asked
        }
        if later:
            ahead = model.forecast(later, 3 * few, generator=generator).flatten(2)
            between |= zip(later, shown(ahead))
        resolution = max(12, min(161, few // 3))
        clock = np.union1d(np.linspace(model.times[0], model.times[-1], resolution), model.times)
        lines = [(ts, shown(x)) for ts, x in _lines(model, clock, min(paths, few // 4), generator)]
    # A path is broken where it wraps, or a line would cross the whole picture.
    for circle in periods:
        if circle.column not in chosen:
            continue
        for _, drawn in lines:
            jumps = np.abs(np.diff(drawn[..., chosen.index(circle.column)], axis=0))
            drawn[1:][jumps > circle.period / 2] = np.nan
    scene = _Scene(model, {time: shown(x) for time, x in seen.items()}, between, chosen)
    if len(chosen) == 1:
        return scene.line(lines)
    kernel = _learned_kernel(model, generator)
    arrows = []
    if kernel:
        points, moves = kernel
        arrows = [shown(points), moves[:, chosen].double().cpu().numpy()]
    return scene.plane(lines, arrows, labels)


class _Labels(NamedTuple):
    """`entries` gives each point's entry in the legend, with one array for each snapshot."""

    entries: list[np.ndarray]
    names: Sequence[str]
    colours: Sequence[Any]


def _followed(model: Model, times: Sequence[float]) -> list[float]:
    """Keep the times at which there is any group to draw."""
    return [t for t in times if not model.data_schema.groups or model.group_shares(t, t)]


def _lines(
    model: Model, clock: np.ndarray, count: int, generator: Generator | None
) -> Iterator[tuple[Any, Any]]:
    """Sample single lineages, each group's over the times at which it is followed."""
    groups = model.data_schema.groups
    for group in groups or [None]:
        times = [t for t in clock.tolist() if group is None or group in model.group_shares(t, t)]
        size = max(1, count // max(1, len(groups)))
        if times and model.has_growth:
            starts = model.sample(times[:1], size, state=True, group=group, generator=generator)[0]
            yield times, model.push(starts, times, group=group, generator=generator).flatten(2)
        elif times:
            yield times, model.sample(times, size, group=group, generator=generator).flatten(2)


@torch.no_grad()
def _learned_kernel(model: Model, generator: Generator | None) -> list[torch.Tensor]:
    """Return points along the population's way, and how far a learned drift moves them.

    The moves are those of a fifth of the median gap between snapshots.
    """
    if not isinstance(model.system, ConstantDrift | FollowedDrift):
        return []
    times = _followed(model, np.linspace(model.times[0], model.times[-1], 26)[1:-1].tolist())
    if not times:
        return []
    points = torch.stack(
        [model.sample([t], 150, state=True, generator=generator)[0].flatten(1) for t in times]
    )
    if model.fitted is not None and model.data_schema.periods:
        if model.data_schema.groups:
            return []
        points = torch.stack(
            [model.fitted.unwrapped(x, torch.tensor(t), None) for t, x in zip(times, points)]
        )
    drifts = torch.stack(list(map(model.system.f, times, points)))
    moves = drifts * float(np.median(np.diff(model.times))) / 5
    return [points.flatten(0, 1), moves.flatten(0, 1)]


def _evenly(count: int, most: int) -> list[int]:
    """Return at most `most` evenly spaced indices below `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def _most_changing(clouds: Sequence[torch.Tensor]) -> list[int]:
    """Return the two features whose mean and spread change most, relative to their spread."""
    moments = torch.stack(
        [torch.stack(torch.std_mean(x.double(), 0, correction=0)) for x in clouds]
    )
    change = moments.var(0).sum(0) / moments[:, 0].square().mean(0).clamp_min(1e-300)
    return sorted(change.argsort(descending=True, stable=True)[:2].tolist())


class _Scene:
    """A scene draws clouds of one or two features, with shared limits and colours.

    `seen` holds the snapshots and `asked` the interpolated or forecast clouds, both by time.
    """

    def __init__(
        self,
        model: Model,
        seen: dict[float, np.ndarray],
        asked: dict[float, np.ndarray],
        chosen: list[int],
    ) -> None:
        self.seen = seen
        self.asked = asked
        self.schema = model.data_schema
        self.names = [literal(model.data_schema.columns[i]) for i in chosen]
        self.last = model.times[-1]
        self.shade = Normalize(model.times[0], model.times[-1])
        ranges = np.concatenate(
            [np.quantile(x, [0.002, 0.998], axis=0) for x in [*seen.values(), *asked.values()]]
        )
        low = ranges.min(0)
        high = ranges.max(0)
        margin = np.where(high > low, 0.08 * (high - low), np.abs(high) / 10 + 1)
        self.limits = np.stack([low - margin, high + margin], -1)
        self.centres = [np.linspace(a, b, 2 * _BINS + 1)[1::2] for a, b in self.limits]

    def label(self, time: float) -> str:
        return literal(self.schema.clock.show(time))

    def colour(self, time: float) -> Any:
        """Return the colour of a time that was asked for."""
        return _FORECAST if time > self.last else _ACCENT

    def arrows(self, axes: Axes, points: np.ndarray, moves: np.ndarray) -> None:
        """Draw an arrow in each cell of a coarse grid that the population passes through."""
        cells = ((points - self.limits[:, 0]) / np.diff(self.limits)[:, 0] * 18).astype(int)
        rows = np.unique(cells, axis=0, return_index=True)[1]
        style: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": 1,
            "width": 0.003,
            "pivot": "middle",
        }
        axes.quiver(*points[rows].T, *moves[rows].T, color=_FLOW, alpha=0.75, zorder=5, **style)
        axes.plot(
            [], [], marker=r"$\rightarrow$", color=_FLOW, markersize=13, lw=0, label="learned flow"
        )

    def density(self, cloud: np.ndarray) -> np.ndarray:
        """Estimate a cloud's density, up to a factor, as a histogram under a Gaussian kernel."""
        counts, _ = np.histogramdd(cloud, _BINS, self.limits.tolist())
        # This is Scott's rule, narrowed.
        bandwidth = 0.55 * cloud.std(0) * len(cloud) ** (-1 / (cloud.shape[1] + 4))
        in_bins = bandwidth / np.diff(self.limits)[:, 0] * _BINS
        return gaussian_filter(counts, np.clip(in_bins, 0.7, 4))

    def contours(self, axes: Axes, cloud: np.ndarray, colour: Any) -> None:
        """Shade the regions that hold 95%, 75%, 50% and 25% of the mass."""
        density = self.density(cloud).T
        heights = np.sort(density.ravel())
        mass_outside = heights.sum() * np.array([0.05, 0.25, 0.5, 0.75])
        levels = np.unique(heights[np.searchsorted(heights.cumsum(), mass_outside)])
        fills = [to_rgba(colour, alpha) for alpha in (0.18, 0.36, 0.56, 0.8)]
        axes.contourf(
            *self.centres, density, [*levels, 2 * heights[-1] + 1], colors=fills, zorder=3
        )

    def legend(self, axes: Axes) -> None:
        axes.plot([], [], "o", color=_TIME(0.45), markersize=5, label="snapshots")
        for colour, label in ((_ACCENT, "interpolated"), (_FORECAST, "forecast")):
            if colour in map(self.colour, self.asked):
                axes.fill([], [], color=colour, alpha=0.6, label=label)
        axes.plot([], [], color="0.25", linewidth=1, label="paths")
        axes.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=5,
            frameon=False,
            columnspacing=1,
            borderaxespad=0.1,
        )
        axes.spines[["top", "right"]].set_visible(False)

    def time_bar(self, left: Any, main: Axes) -> None:
        bar = left.colorbar(
            main.scatter([], [], c=[], cmap=_TIME, norm=self.shade), aspect=40, pad=0.01
        )
        bar.set_ticks(self.ticks()[0], labels=self.ticks()[1])
        bar.ax.set_title(literal(self.schema.time), fontsize=10)
        bar.outline.set_visible(False)  # type: ignore[operator]

    def ticks(self) -> tuple[list[float], list[str]]:
        times = [list(self.seen)[i] for i in _evenly(len(self.seen), 8)]
        return times, [self.label(time) for time in times]

    def line(self, lines: Sequence[tuple[Any, np.ndarray]]) -> Figure:
        """Plot one feature against time, with a violin for each cloud."""
        figure = Figure(figsize=(10, 5.2), dpi=150, layout="constrained")
        axes = figure.subplots()
        for clock, paths in lines:
            axes.plot(clock, paths[..., 0], color="0.25", linewidth=0.6, alpha=0.45)
        clouds: list[tuple[float, np.ndarray, Any]] = [
            (t, x, _TIME(self.shade(t))) for t, x in self.seen.items()
        ]
        clouds += [(t, x, self.colour(t)) for t, x in self.asked.items()]
        times = np.unique([t for t, _, _ in clouds])
        width = 0.42 * min(np.median(np.diff(times)), np.ptp(times) / 4)
        for time, cloud, colour in clouds:
            density = self.density(cloud)
            half = width * density / density.max()
            axes.fill_betweenx(
                self.centres[0],
                time - half,
                time + half,
                half > width / 200,
                color=colour,
                alpha=0.7,
                lw=0,
                zorder=3,
            )
        axes.set(xlabel=literal(self.schema.time), ylabel=self.names[0], ylim=self.limits[0])
        later = [time for time in self.asked if time > self.last]
        axes.set_xticks(self.ticks()[0] + later, self.ticks()[1] + list(map(self.label, later)))
        self.legend(axes)
        return figure

    def plane(
        self,
        lines: Sequence[tuple[Any, np.ndarray]],
        kernel: Sequence[np.ndarray],
        labels: _Labels | None,
    ) -> Figure:
        """Plot two features, with small panels for single times beside the main one."""
        panels = [(t, True) for t in self.asked]
        nearest = sorted(
            self.seen, key=lambda time: min((abs(time - t) for t in self.asked), default=0)
        )
        panels += [(time, False) for time in nearest[: _MOST_PANELS - len(panels)]]
        columns = -(-len(panels) // 3)
        figure = Figure(figsize=(7.4 + 2.05 * columns, 6.2), dpi=150, layout="constrained")
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[7.4, 2.05 * columns])[0]
        main = left.subplots()
        for k, (time, cloud) in enumerate(self.seen.items()):
            if labels is None:
                colours = _TIME(self.shade(time))
            else:
                colours = np.array(labels.colours)[labels.entries[k]]
            alpha = 0.5 if len(cloud) > 300 and labels is None else 0.8
            main.scatter(
                *cloud.T, s=7, color=colours, alpha=alpha, lw=0, zorder=1 if labels is None else 4.5
            )
        for time, cloud in self.asked.items():
            self.contours(main, cloud, self.colour(time))
        if kernel:
            self.arrows(main, *kernel)
        main.add_collection(
            LineCollection(
                [path for _, paths in lines for path in paths.swapaxes(0, 1)],
                colors="0.15",
                linewidths=0.6,
                alpha=0.5,
                zorder=4,
            )
        )
        main.set(
            xlabel=self.names[0], ylabel=self.names[1], xlim=self.limits[0], ylim=self.limits[1]
        )
        if labels is None:
            self.time_bar(left, main)
        else:
            dots = [Line2D([], [], marker="o", lw=0, color=colour) for colour in labels.colours]
            left.legend(
                dots[: len(labels.names)],
                labels.names,
                loc="outside right center",
                frameon=False,
                fontsize=8,
            )
        self.legend(main)
        for i, (time, interpolated) in enumerate(sorted(panels)):
            axes = right.add_subplot(
                3, columns, i + 1, xlim=self.limits[0], ylim=self.limits[1], xticks=[], yticks=[]
            )
            colour = self.colour(time) if interpolated else _TIME(self.shade(time))
            self.contours(axes, (self.asked if interpolated else self.seen)[time], colour)
            title = self.label(time)
            if time > self.last:
                title += ", forecast"
            axes.set_title(title, fontsize=10, color=colour if interpolated else "0.2")
            axes.spines[:].set_color(colour if interpolated else "0.8")
        return figure
