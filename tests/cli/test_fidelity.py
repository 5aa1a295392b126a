"""PSNR and SSIM against their definitions, and against scikit-image."""

import math

import numpy as np
import pytest

from torchbridge.cli import fidelity
from torchbridge.cli.fidelity import Fidelity

SHAPES = [(1, 40), (2, 23), (1, 7, 9), (3, 24, 11), (2, 17, 8, 9)]


def pair(shape):
    random = np.random.default_rng(0)
    truth = random.random(shape)
    return 0.8 * truth + random.normal(0, 0.1, shape), truth


def by_definition(x, y):
    """Return the similarity of each window in turn, for a span of 1."""
    found = []
    for channel, *corner in np.ndindex(len(x), *(side - 6 for side in x.shape[1:])):
        window = (channel, *(slice(start, start + 7) for start in corner))
        a, b = x[window].ravel(), y[window].ravel()
        (aa, ab), (_, bb) = np.cov(a, b)
        luminance = (2 * a.mean() * b.mean() + 1e-4) / (a.mean() ** 2 + b.mean() ** 2 + 1e-4)
        found.append(luminance * (2 * ab + 9e-4) / (aa + bb + 9e-4))
    return np.array(found)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-9, 0), (300, 1e7)])
def test_scores_follow_their_definitions_in_any_unit(shape, unit, offset, monkeypatch):
    monkeypatch.setattr(fidelity, "_SLAB_VALUES", 10)
    x, y = (part + offset for part in pair(shape))
    found = fidelity.measure(unit * x, unit * y, unit)
    assert found.psnr == pytest.approx(-10 * np.log10(np.mean((x - y) ** 2)), abs=1e-6)
    assert found.ssim == pytest.approx(by_definition(x, y).mean(), abs=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_ssim_agrees_with_scikit_image(shape):
    metrics = pytest.importorskip("skimage.metrics")
    x, y = ((255 * part).clip(0, 255).astype("u1") for part in pair(shape))
    expected = metrics.structural_similarity(x, y, channel_axis=0)
    assert fidelity.measure(x, y, 255).ssim == pytest.approx(expected, abs=1e-10)


def test_missing_values_are_not_scored():
    x, y = pair((1, 20, 20))
    missing = np.zeros(y.shape, bool)
    missing[:, :5] = True
    found = fidelity.measure(x, np.where(missing, -9999, y), 1, missing)
    assert found == pytest.approx(fidelity.measure(x[:, 5:], y[:, 5:], 1))
    assert fidelity.measure(x, y, 1, missing | True) == (None, None)
    assert fidelity.measure(x[:, :6], y[:, :6], 1).ssim is None


def test_an_exact_file_does_not_hide_the_others():
    exact = Fidelity(math.inf, 1.0)
    assert fidelity.mean([exact, Fidelity(20, 0.5), Fidelity(30, None)]) == (25, 0.5)
    assert fidelity.mean([exact]).record() == {"psnr": None, "ssim": 1.0}
