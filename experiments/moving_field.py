"""A generated field that drifts and changes, filled in by a cross-fade and by `fill_frames`."""

import numpy as np
from common import arguments
from matplotlib import colormaps
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

import torchbridge as tb

SIDE = 64
EVERY = 8
COUNT = 4 * EVERY + 1


def showers(rng: np.random.Generator) -> np.ndarray:
    """Round cells ride one wind, each a little off it, and each grows and dies in its own time."""
    y, x = np.mgrid[:SIDE, :SIDE]
    t = np.arange(COUNT)[:, None, None]
    field = np.zeros((COUNT, SIDE, SIDE))
    for _ in range(60):
        row, column = rng.uniform(-50, SIDE, 2)
        down, right = rng.normal((0.6, 1.4), 0.06)
        distance = (y - row - down * t) ** 2 + (x - column - right * t) ** 2
        strength = rng.uniform(0.4, 1) * np.exp(-(((t - rng.uniform(0, COUNT)) / 25) ** 2))
        field += strength * np.exp(-distance / (2 * rng.uniform(2, 4.5) ** 2))
    return field


options = arguments(__doc__).parse_args()
truth = showers(np.random.default_rng(0))
given = truth[::EVERY]
times = np.arange(COUNT) / EVERY
bridge = tb.fill_frames(given)
weights = np.maximum(0, 1 - np.abs(times[:, None] - np.arange(len(given))))
movies = {
    "Brownian bridge: a cross-fade": np.tensordot(weights, given, 1),
    "fill_frames": np.array([bridge.mean(t).numpy() for t in times.tolist()]),
    "truth": truth,
}
for name, movie in movies.items():
    print(f"{name}: RMS error {np.sqrt(np.mean((movie - truth) ** 2)):.4f}")

figure = Figure(figsize=(9, 3.5), layout="constrained")
# Few shades keep the file small.
blues = colormaps["Blues"].resampled(24)
pictures = []
for axes, name in zip(figure.subplots(1, 3), movies):
    pictures.append(axes.imshow(truth[0], cmap=blues, vmin=0, vmax=0.8 * truth.max()))
    axes.set(title=name, xticks=[], yticks=[])
caption = figure.supxlabel(" ")


def draw(frame: int) -> None:
    for picture, movie in zip(pictures, movies.values()):
        picture.set_data(movie[frame])
    caption.set_text("in between" if frame % EVERY else "given")


options.out.mkdir(parents=True, exist_ok=True)
animation = FuncAnimation(figure, draw, COUNT)
animation.save(options.out / "frames.gif", PillowWriter(fps=8), dpi=72)
