"""The four figures of Chen and Georgiou, with the exact mean and two standard deviations."""

import torch
from common import BLUE, GREY, ORANGE, arguments, save
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

import torchbridge as tb

options = arguments(__doc__).parse_args()
torch.manual_seed(3)
ts, origin = torch.linspace(0, 1, 1001, dtype=torch.float64), torch.zeros(2, dtype=torch.float64)
inertial, brownian = (
    tb.Bridge(system, origin, origin) for system in (tb.Langevin(1), tb.Brownian(2))
)
paths = inertial.sample(ts, (2,))
figure = Figure(figsize=(10, 7), layout="constrained")
over_time, planes = figure.subplots(2, 2)

law = inertial.marginal(ts)
for i, (axes, name) in enumerate(zip(over_time, ("position", "velocity"))):
    mean, band = law.mean[:, i], 2 * law.stddev[:, i]
    axes.fill_between(
        ts, mean - band, mean + band, color=GREY, alpha=0.2, lw=0, label="two standard deviations"
    )
    axes.plot(ts, mean, "--", color=GREY, label="mean")
    for path, colour in zip(paths.unbind(1), (BLUE, ORANGE)):
        axes.plot(ts, path[:, i], color=colour, lw=1)
    axes.set(xlabel="t", ylabel=name, title=f"Double integrator: {name}")
figure.legend(
    *over_time[0].get_legend_handles_labels(), frameon=False, loc="outside upper center", ncols=2
)

panels = [
    (inertial, paths, "position", "velocity", "Double integrator: phase plane"),
    (brownian, brownian.sample(ts, (2,)), "x", "y", "Brownian bridge in the plane"),
]
for axes, (bridge, drawn, x, y, title) in zip(planes, panels):
    for t in (0.1, 0.25, 0.5, 0.75, 0.9):
        variances, directions = torch.linalg.eigh(bridge.covariance(t))
        angle = float(torch.atan2(directions[1, 0], directions[0, 0]).rad2deg())
        axes.add_patch(
            Ellipse(
                bridge.mean(t), *(4 * variances.sqrt()), angle=angle, color=GREY, alpha=0.1, lw=0
            )
        )
    for path, colour in zip(drawn.unbind(1), (BLUE, ORANGE)):
        axes.plot(*path.T, color=colour, lw=0.8)
    axes.plot(0, 0, "ko")
    axes.set(xlabel=x, ylabel=y, title=title)
save(figure, options.out, "paper.png")
