"""Learn friction, noise and observation noise from pedestrian tracks, and fill gaps in others."""

import pandas as pd
import torch
from common import BLUE, GREY, ORANGE, arguments, save, table
from matplotlib.figure import Figure
from torch import Tensor

import torchbridge as tb

LENGTH, KNOWN, POSITION = 12, [0, 1, 10, 11], [[1.0, 0.0]]
TIMES = 0.4 * torch.arange(LENGTH, dtype=torch.float64)


def bridge(logs: Tensor, windows: Tensor, index: list[int]) -> tb.WaypointBridge:
    friction, sigma, noise = logs.exp()
    return tb.WaypointBridge(
        tb.Langevin(2, friction, sigma=sigma), TIMES[index], windows[index], POSITION, noise
    )


def fit(windows: Tensor) -> Tensor:
    """Maximise each window's likelihood given its first two positions, whose prior is flat."""
    logs = torch.full((3,), -1.0, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([logs], max_iter=100, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        value = (
            bridge(logs, windows, [0, 1]).log_evidence()
            - bridge(logs, windows, [*range(LENGTH)]).log_evidence()
        ).mean()
        value.backward()
        return value

    optimiser.step(loss)
    return logs.detach()


options = arguments(__doc__, "tracks").parse_args()
cut = [
    (number % 2, window)
    for number, (_, track) in enumerate(
        pd.read_csv(options.tracks).sort_values("frame").groupby("track")
    )
    for window in torch.tensor(track[["x", "y"]].to_numpy()).split(LENGTH)
    if len(window) == LENGTH
]
fold, windows = (
    torch.tensor([half for half, _ in cut]),
    torch.stack([window for _, window in cut], 1),
)

learned, fitted = torch.empty_like(windows), [fit(windows[:, fold != half]) for half in (0, 1)]
for half, logs in enumerate(fitted):
    print("friction {:.3f}, sigma {:.3f}, observation noise {:.3f}".format(*logs.exp()))
    learned[:, fold == half] = bridge(logs, windows[:, fold == half], KNOWN).mean(TIMES[:, None])[
        ..., :2
    ]
guesses = {
    "straight line": tb.WaypointBridge(tb.Brownian(2), TIMES[KNOWN], windows[KNOWN]).mean(
        TIMES[:, None]
    ),
    "noiseless double integrator": tb.WaypointBridge(
        tb.Langevin(2), TIMES[KNOWN], windows[KNOWN], POSITION
    ).mean(TIMES[:, None])[..., :2],
    "learned on the other tracks": learned,
}
gaps = {name: (guess - windows)[2:10].norm(dim=-1).mean(0) for name, guess in guesses.items()}
table(
    ["method", f"mean gap error over {len(cut)} windows (m)"],
    [(name, f"{gap.mean():.4f}") for name, gap in gaps.items()],
)

figure = Figure(figsize=(11, 5.6), layout="constrained")
fine = torch.linspace(0, TIMES[-1], 100, dtype=torch.float64)
torch.manual_seed(0)
for axes, i in zip(figure.subplots(2, 3).flat, torch.randperm(len(cut))):
    draws = bridge(fitted[fold[i]], windows[:, i], KNOWN).sample(fine, (25,))
    axes.plot(draws[..., 0], draws[..., 1], color=ORANGE, alpha=0.15, lw=0.8)
    axes.plot(*learned[:, i].T, color=ORANGE, label="learned mean")
    axes.plot(*guesses["straight line"][:, i].T, "--", color=GREY, label="straight line")
    axes.plot(*windows[2:10, i].T, "o", color=BLUE, mfc="white", label="hidden")
    axes.plot(*windows[KNOWN, i].T, "o", color=BLUE, label="given")
    axes.set_aspect("equal", "datalim")
figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
figure.supxlabel("six windows drawn at random, in metres")
save(figure, options.out, "pedestrians.png")
