"""Brownian beside inertial paths through the same snapshots, as a picture and an animation."""

import torch
from common import GREY, ORANGE, arguments, save
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

import torchbridge as tb
from torchbridge.data.examples import swirl

options = arguments(__doc__).parse_args()
torch.manual_seed(0)
data, ts = swirl(snapshots=4), torch.linspace(0, 3, 181)
figure, moving = Figure(figsize=(9, 4.2), layout="constrained"), []
for axes, name in zip(figure.subplots(1, 2), ("brownian", "inertial")):
    paths = tb.interpolate(data, system=name, shared_scale=True).sample(ts, 400)
    axes.scatter(*torch.cat(data.points).T, s=4, color=GREY, alpha=0.4, lw=0)
    trails = axes.plot(paths[:, :40, 0], paths[:, :40, 1], color=ORANGE, lw=0.6, alpha=0.6)
    moving.append((paths, trails, axes.scatter([], [], s=7, color=ORANGE, lw=0, zorder=3)))
    axes.set(
        title=f"{name.capitalize()} reference", aspect="equal", xlim=(-3.9, 2.9), ylim=(-3.8, 3.0)
    )
    axes.set_axis_off()
save(figure, options.out, "inertia.png")


def draw(frame: int) -> None:
    for paths, trails, dots in moving:
        dots.set_offsets(paths[frame])
        for i, trail in enumerate(trails):
            trail.set_data(*paths[: frame + 1, i].T)


frames = [*range(0, len(ts), 4), *[len(ts) - 1] * 12]
FuncAnimation(figure, draw, frames).save(options.out / "inertia.gif", PillowWriter(fps=12), dpi=80)
