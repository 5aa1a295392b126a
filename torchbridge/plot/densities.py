"""Pictures of snapshots, interpolated densities and paths. They use no pyplot state."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgba
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from torch import Generator

from torchbridge import _checks, _random
from torchbridge.data.snapshots import Snapshots
from torchbridge.solvers.model import Model
from torchbridge.systems.learned import ConstantDrift, FollowedDrift

__all__ = ["images", "interpolation"]

_TIME = ListedColormap(colormaps["viridis"](np.linspace(0.0, 0.88, 256)))
_ACCENT, _FORECAST, _FLOW = "#d9480f", "#ae3ec9", "#1c7ed6"
_BINS = 120
_MOST_PANELS = 10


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
    """The snapshots, the densities at the times `at`, and some paths. A learned reference is shown by arrows.

    Args:
        model: A fitted model.
        at: The times whose densities are drawn.
        data: The snapshots to show; by default the model's own samples at their times.
        features: The one or two columns to show; by default the two that change most between snapshots.
        paths: How many paths to draw.
        forecast: Times past the last snapshot, whose densities are drawn in a colour of their own.
        generator: The source of the samples.
    """
    generator = generator or _random.seeded(0)
    asked = model.checked_times(list(at), increasing=False).unique().tolist() if len(at) else []
    asked = [asked[i] for i in _evenly(len(asked), _MOST_PANELS // 2)]
    later = sorted({model.data_schema.clock.parse(time) for time in forecast})
    later = [later[i] for i in _evenly(len(later), 3)]
    with torch.no_grad():
        if data is None:
            times = list(model.times)
            seen = [model.sample([time], 2000, generator=generator)[0] for time in times]
        else:
            times = data.times.tolist()
            seen = [x[_random.resample(w, min(len(x), 2000), generator)] for x, w in zip(data.points, data.weights)]
        clock = np.union1d(np.linspace(model.times[0], model.times[-1], 161), model.times)
        lines = model.sample(clock.tolist(), paths, generator=generator)
        between = [*model.sample(asked, 6000, generator=generator)] if asked else []
        between += [*model.forecast(later, 6000, generator=generator)] if later else []
    seen, dim = [x.flatten(1) for x in seen], len(model.data_schema.columns)
    chosen = _most_changing(seen) if features is None else list(features)
    if not 1 <= len(chosen) <= 2 or not all(0 <= i < dim for i in chosen):
        raise ValueError(f"features must be one or two column numbers below {dim}, not {chosen}.")

    def shown(x: torch.Tensor) -> np.ndarray:
        return x.flatten(1)[:, chosen].double().cpu().numpy()

    scene = _Scene(model, dict(zip(times, map(shown, seen))), dict(zip(asked + later, map(shown, between))), chosen)
    drawn = np.stack(list(map(shown, lines)))
    if len(chosen) == 1:
        return scene.line(clock, drawn)
    return scene.plane(drawn, [shown(part) for part in _learned_flow(model, generator)])


@torch.no_grad()
def _learned_flow(model: Model, generator: Generator | None) -> list[torch.Tensor]:
    """Points along the population's way, and how far a learned drift moves them in a fraction of a gap."""
    if not isinstance(model.system, ConstantDrift | FollowedDrift):
        return []
    times = np.linspace(model.times[0], model.times[-1], 26)[1:-1].tolist()
    points = model.sample(times, 150, state=True, generator=generator).flatten(2)
    moves = torch.stack(list(map(model.system.f, times, points))) * float(np.median(np.diff(model.times))) / 5
    return [points.flatten(0, 1), moves.flatten(0, 1)]


def images(x: torch.Tensor, columns: int = 10) -> Figure:
    """A grid of images `(N, H, W)` or `(N, C, H, W)`, on one scale. Three channels are colour; else the first shows."""
    if x.ndim not in (3, 4) or not x.numel():
        raise ValueError(f"x must have shape (N, H, W) or (N, C, H, W), but its shape is {tuple(x.shape)}.")
    x = x.detach().cpu().float().reshape(len(x), -1, *x.shape[-2:])
    values = (x if x.shape[1] == 3 else x[:, :1]).numpy()
    low, high = np.quantile(values, [0.01, 0.99])
    columns = min(_checks.count(columns, "columns"), len(x))
    values = np.pad(((values - low) / (high - low or 1)).clip(0, 1), [(0, -len(x) % columns), (0, 0), (1, 1), (1, 1)])
    tiles = values.reshape(-1, columns, *values.shape[1:]).transpose(0, 3, 1, 4, 2)
    sheet = tiles.reshape(-1, columns * values.shape[-1], values.shape[1])
    figure = Figure(figsize=(0.6 * columns, 0.6 * columns * sheet.shape[0] / sheet.shape[1]), dpi=150)
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(sheet, cmap="gray_r", vmin=0, vmax=1)
    axes.set_axis_off()
    return figure


def _evenly(count: int, most: int) -> list[int]:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def _most_changing(clouds: Sequence[torch.Tensor]) -> list[int]:
    moments = torch.stack([torch.stack(torch.std_mean(x.double(), 0, correction=0)) for x in clouds])
    change = moments.var(0).sum(0) / moments[:, 0].square().mean(0).clamp_min(1e-300)
    return sorted(change.argsort(descending=True, stable=True)[:2].tolist())


def _literal(text: str) -> str:
    """A name as text, never as mathtext."""
    return text.replace("$", r"\$")


class _Scene:
    def __init__(
        self, model: Model, seen: dict[float, np.ndarray], asked: dict[float, np.ndarray], chosen: list[int]
    ) -> None:
        self.seen, self.asked, self.schema = seen, asked, model.data_schema
        self.names = [_literal(model.data_schema.columns[i]) for i in chosen]
        self.last = model.times[-1]
        self.shade = Normalize(model.times[0], model.times[-1])
        ranges = np.concatenate([np.quantile(x, [0.002, 0.998], axis=0) for x in [*seen.values(), *asked.values()]])
        low, high = ranges.min(0), ranges.max(0)
        margin = np.where(high > low, 0.08 * (high - low), np.abs(high) / 10 + 1)
        self.limits = np.stack([low - margin, high + margin], -1)
        self.centres = [np.linspace(a, b, 2 * _BINS + 1)[1::2] for a, b in self.limits]

    def label(self, time: float) -> str:
        return _literal(self.schema.clock.show(time))

    def colour(self, time: float) -> Any:
        """That of a time asked for."""
        return _FORECAST if time > self.last else _ACCENT

    def arrows(self, axes: Axes, points: np.ndarray, moves: np.ndarray) -> None:
        """One for each cell of a coarse grid that the population passes through."""
        cells = ((points - self.limits[:, 0]) / np.diff(self.limits)[:, 0] * 18).astype(int)
        rows = np.unique(cells, axis=0, return_index=True)[1]
        style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.003, "pivot": "middle"}
        axes.quiver(*points[rows].T, *moves[rows].T, color=_FLOW, alpha=0.75, zorder=5, **style)  # type: ignore[arg-type]
        axes.plot([], [], marker=r"$\rightarrow$", color=_FLOW, markersize=13, lw=0, label="learned flow")

    def density(self, cloud: np.ndarray) -> np.ndarray:
        counts, _ = np.histogramdd(cloud, _BINS, self.limits.tolist())
        width = 0.55 * cloud.std(0) * len(cloud) ** (-1 / (cloud.shape[1] + 4)) / np.diff(self.limits)[:, 0] * _BINS
        return gaussian_filter(counts, np.clip(width, 0.7, 4))

    def contours(self, axes: Axes, cloud: np.ndarray, colour: Any) -> None:
        """Shade the regions that hold 95%, 75%, 50% and 25% of the mass."""
        density = self.density(cloud).T
        heights = np.sort(density.ravel())
        levels = np.unique(
            heights[np.searchsorted(heights.cumsum(), heights.sum() * np.array([0.05, 0.25, 0.5, 0.75]))]
        )
        fills = [to_rgba(colour, alpha) for alpha in (0.18, 0.36, 0.56, 0.8)]
        axes.contourf(*self.centres, density, [*levels, 2 * heights[-1] + 1], colors=fills, zorder=3)

    def legend(self, axes: Axes) -> None:
        axes.plot([], [], "o", color=_TIME(0.45), markersize=5, label="snapshots")
        for colour, label in ((_ACCENT, "interpolated"), (_FORECAST, "forecast")):
            if colour in map(self.colour, self.asked):
                axes.fill([], [], color=colour, alpha=0.6, label=label)
        axes.plot([], [], color="0.25", linewidth=1, label="paths")
        axes.legend(
            loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, columnspacing=1, borderaxespad=0.1
        )
        axes.spines[["top", "right"]].set_visible(False)

    def ticks(self) -> tuple[list[float], list[str]]:
        times = [list(self.seen)[i] for i in _evenly(len(self.seen), 8)]
        return times, [self.label(time) for time in times]

    def line(self, clock: np.ndarray, paths: np.ndarray) -> Figure:
        figure = Figure(figsize=(10, 5.2), dpi=150, layout="constrained")
        axes = figure.subplots()
        axes.plot(clock, paths[..., 0], color="0.25", linewidth=0.6, alpha=0.45)
        clouds: list[tuple[float, np.ndarray, Any]] = [(t, x, _TIME(self.shade(t))) for t, x in self.seen.items()]
        clouds += [(t, x, self.colour(t)) for t, x in self.asked.items()]
        times = np.unique([t for t, _, _ in clouds])
        width = 0.42 * min(np.median(np.diff(times)), np.ptp(times) / 4)
        for time, cloud, colour in clouds:
            density = self.density(cloud)
            half = width * density / density.max()
            axes.fill_betweenx(
                self.centres[0], time - half, time + half, half > width / 200, color=colour, alpha=0.7, lw=0, zorder=3
            )
        axes.set(xlabel=_literal(self.schema.time), ylabel=self.names[0], ylim=self.limits[0])
        later = [time for time in self.asked if time > self.last]
        axes.set_xticks(self.ticks()[0] + later, self.ticks()[1] + list(map(self.label, later)))
        self.legend(axes)
        return figure

    def plane(self, paths: np.ndarray, flow: Sequence[np.ndarray]) -> Figure:
        panels = [(t, True) for t in self.asked]
        nearest = sorted(self.seen, key=lambda time: min((abs(time - t) for t in self.asked), default=0))
        panels += [(time, False) for time in nearest[: _MOST_PANELS - len(panels)]]
        columns = -(-len(panels) // 3)
        figure = Figure(figsize=(7.4 + 2.05 * columns, 6.2), dpi=150, layout="constrained")
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=[7.4, 2.05 * columns])[0]
        main = left.subplots()
        for time, cloud in self.seen.items():
            main.scatter(*cloud.T, s=7, color=_TIME(self.shade(time)), alpha=0.5 if len(cloud) > 300 else 0.8, lw=0)
        for time, cloud in self.asked.items():
            self.contours(main, cloud, self.colour(time))
        if flow:
            self.arrows(main, *flow)
        main.add_collection(
            LineCollection(list(paths.swapaxes(0, 1)), colors="0.15", linewidths=0.6, alpha=0.5, zorder=4)
        )
        main.set(xlabel=self.names[0], ylabel=self.names[1], xlim=self.limits[0], ylim=self.limits[1])
        bar = left.colorbar(main.scatter([], [], c=[], cmap=_TIME, norm=self.shade), aspect=40, pad=0.01)
        bar.set_ticks(self.ticks()[0], labels=self.ticks()[1])
        bar.ax.set_title(_literal(self.schema.time), fontsize=10)
        bar.outline.set_visible(False)  # type: ignore[operator]
        self.legend(main)
        for i, (time, interpolated) in enumerate(sorted(panels)):
            axes = right.add_subplot(3, columns, i + 1, xlim=self.limits[0], ylim=self.limits[1], xticks=[], yticks=[])
            colour = self.colour(time) if interpolated else _TIME(self.shade(time))
            self.contours(axes, (self.asked if interpolated else self.seen)[time], colour)
            title = self.label(time) + ", forecast" * (time > self.last)
            axes.set_title(title, fontsize=10, color=colour if interpolated else "0.2")
            axes.spines[:].set_color(colour if interpolated else "0.8")
        return figure
