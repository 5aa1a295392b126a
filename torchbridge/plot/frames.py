"""Plot filled frames beside a cross-fade."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.figure import Figure


def _shown(frames: np.ndarray) -> np.ndarray:
    """Reduce `(T, channels, *grid)` to colours or the first channel, and a volume to its middle."""
    if frames.ndim == 5:
        frames = frames[:, :, frames.shape[2] // 2]
    if frames.ndim == 4 and frames.shape[1] in (3, 4):
        return np.moveaxis(frames[:, :3], 1, -1)
    return frames[:, 0]


def beside_cross_fade(
    frames: np.ndarray, times: np.ndarray, given: np.ndarray, labels: Sequence[str]
) -> Figure:
    """Plot the gap that changes most, among those with new frames, under its cross-fade.

    `frames` are `(T, channels, *grid)`, and `given` holds the indices of those that were given.
    """
    frames = _shown(frames)
    start, end = max(
        pairwise(given),
        key=lambda gap: (gap[1] - gap[0] > 1, np.abs(frames[gap[1]] - frames[gap[0]]).mean()),
    )
    columns = np.unique(np.linspace(start, end, 5).round().astype(int))
    low, high = np.quantile(frames[[start, end]], [0.001, 0.999])
    height = 2.4
    if frames.ndim > 2:
        height *= np.clip(frames.shape[1] / frames.shape[2], 0.3, 2)
    figure = Figure(figsize=(2.4 * len(columns), 2 * height + 0.6), layout="constrained")
    panels = figure.subplots(2, len(columns), sharex=True, sharey=True)
    for pair, index in zip(panels.T, columns):
        share = (times[index] - times[start]) / (times[end] - times[start])
        faded = (1 - share) * frames[start] + share * frames[end]
        for axes, frame in zip(pair, (faded, frames[index])):
            if frame.ndim == 1:
                axes.plot(frame)
            else:
                axes.imshow(((frame - low) / (high - low or 1)).clip(0, 1), vmin=0, vmax=1)
                axes.set(xticks=[], yticks=[])
        kind = "given" if index in (start, end) else "new"
        label = re.sub(r"(\.0*\d{4})\d+", r"\1", labels[index])
        pair[0].set_title(f"{kind}\n{label}", fontsize=10)
    panels[0, 0].set_ylabel("cross-fade")
    panels[1, 0].set_ylabel("torchbridge")
    return figure
