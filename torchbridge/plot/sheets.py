"""Plot a sheet of images."""

import numpy as np
import torch
from matplotlib.figure import Figure

from torchbridge import _checks


def images(x: torch.Tensor, columns: int = 10) -> Figure:
    """Plot a grid of images `(N, H, W)` or `(N, C, H, W)`, on one scale.

    Three channels are shown as colour. Of any other number, only the first is shown.
    """
    if x.ndim not in (3, 4) or not x.numel():
        raise ValueError(
            f"x must have shape (N, H, W) or (N, C, H, W), but its shape is {tuple(x.shape)}."
        )
    x = x.detach().cpu().float().reshape(len(x), -1, *x.shape[-2:])
    values = (x if x.shape[1] == 3 else x[:, :1]).numpy()
    low, high = np.quantile(values, [0.01, 0.99])
    columns = min(_checks.count(columns, "columns"), len(x))
    values = np.pad(
        ((values - low) / (high - low or 1)).clip(0, 1),
        [(0, -len(x) % columns), (0, 0), (1, 1), (1, 1)],
    )
    tiles = values.reshape(-1, columns, *values.shape[1:]).transpose(0, 3, 1, 4, 2)
    sheet = tiles.reshape(-1, columns * values.shape[-1], values.shape[1])
    figure = Figure(
        figsize=(0.6 * columns, 0.6 * columns * sheet.shape[0] / sheet.shape[1]), dpi=150
    )
    axes = figure.add_axes((0, 0, 1, 1))
    axes.imshow(sheet, cmap="gray_r", vmin=0, vmax=1)
    axes.set_axis_off()
    return figure
