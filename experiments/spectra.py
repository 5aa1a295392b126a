"""Morph the power spectrum of one recording into another's, beside plain cross-fading."""

from pathlib import Path

import numpy as np
import torch
from common import BLUE, ORANGE, arguments, save, table
from matplotlib.figure import Figure
from scipy.io import wavfile
from scipy.signal import welch

import torchbridge as tb


def spectrum(path: Path) -> tuple[np.ndarray, np.ndarray]:
    rate, signal = wavfile.read(path)
    frequencies, power = welch(signal.astype(float), rate, nperseg=160, nfft=1024)
    return frequencies, power / power.sum() / frequencies[1]


options = arguments(__doc__, "first", "second").parse_args()
(frequencies, first), (_, second) = spectrum(options.first), spectrum(options.second)
ts = np.linspace(0, 1, 5)
torch.manual_seed(0)
model = tb.interpolate(
    tb.Snapshots.from_grid([0, 1], frequencies, np.stack([first, second])), sigma=30.0
)
curves = {
    "bridge": model.density(ts, frequencies, 10**6).numpy(),
    "cross-fade": np.outer(1 - ts, first) + np.outer(ts, second),
}

figure = Figure(figsize=(10, 4.6), layout="constrained")
for axes, (name, densities), colour in zip(
    figure.subplots(1, 2, sharey=True), curves.items(), (ORANGE, BLUE)
):
    for t, density in zip(ts, densities):
        axes.fill_between(
            frequencies,
            t,
            t + 0.3 * density / max(first.max(), second.max()),
            color=colour,
            alpha=0.7,
            lw=0,
        )
    axes.set(title=name, xlabel="frequency (Hz)", xlim=(0, 2000), yticks=ts)
figure.supylabel("power spectrum at time t")
save(figure, options.out, "spectra.png")
rows = [
    [name, *(f"{frequencies[density.argmax()]:.0f}" for density in densities)]
    for name, densities in curves.items()
]
table(["highest peak (Hz) at t =", *map(str, ts)], rows)
