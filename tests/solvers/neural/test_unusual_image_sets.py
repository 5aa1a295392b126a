"""Two sets of images whose Gaussian start has a known answer, which a silent network leaves."""

import pytest
import torch
from torch import nn

import torchbridge as tb


class Silent(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(()))

    def forward(self, t, x):
        return 0 * self.weight * x


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def fitted(source, target, sigma=1.0, **settings):
    system = tb.Brownian(1, sigma=sigma)
    model = tb.NeuralBridge(system, Silent(), steps=1, resolution=2, seed=0, **settings)
    return model.fit({"source": source, "target": target})


def test_one_tiny_image_leaves_the_others_their_spectrum():
    def smooth(count):
        return 5 * nn.functional.avg_pool2d(torch.randn(count, 1, 20, 20), 5, 1)

    model = fitted(list(torch.randn(100, 1, 16, 16)), [*smooth(100), torch.zeros(1, 1, 1)])
    ends = model.push(torch.randn(50, 1, 16, 16), [0, 1])[-1]
    assert float(ends.diff().std()) == pytest.approx(0.4**0.5, rel=0.1)


def test_double_precision_keeps_a_large_offset():
    source, target = torch.randn(2, 300, 1, 8, 8, dtype=torch.float64)
    ends = fitted(source + 1e8, 2 * target + 1e8).push(source + 1e8, [0, 1])[-1] - 1e8
    assert abs(ends.mean()) < 0.1
    assert float(ends.std()) == pytest.approx(2, rel=0.05)


def test_gaussian_sources_do_not_stand_in_for_days_and_nights():
    source = 0.05 * torch.randn(500, 1, 8, 8) + (torch.rand(500, 1, 1, 1) < 0.1)
    target = 0.01 * torch.randn(500, 1, 8, 8) + 0.3 * torch.randn(500, 1, 1, 1)
    assert fitted(source, target, 0.05).report["pairs"] != "drawn sources"


@pytest.mark.parametrize(("gap", "carried"), [(0.2, 0.0), (2.0, 2.0)])
def test_a_gap_in_brightness_is_carried_over_unless_chance_explains_it(gap, carried):
    # The gap between the means of two such sets has a standard error of 0.2.
    source = torch.randn(50, 1, 1, 1) + 0.1 * torch.randn(50, 1, 16, 16)
    model = fitted(source, source.flip(0) + gap, 0.1, crop=8, coupling="gaussian")
    moved = model.push(source, [0, 1])[-1] - source
    assert float(moved.mean()) == pytest.approx(carried, abs=0.05)


def test_a_system_of_the_images_size_keeps_a_fixed_background():
    ramp = torch.linspace(-3, 3, 66)
    source, target = torch.randn(2, 40, 1, 6, 66)
    model = tb.NeuralBridge(tb.Brownian((1, 6, 66)), Silent(), steps=1, resolution=2, seed=0)
    ends = model.fit({"source": source, "target": target + ramp}).push(source, [0, 1])[-1]
    assert (ends.mean((0, 1, 2)) - ramp).abs().max() < 0.5


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_any_unit_serves(unit):
    source, target = unit * torch.randn(2, 300, 1, 8, 8)
    ends = fitted(source, 2 * target, unit).push(source, [0, 1])[-1] / unit
    assert float(ends.std()) == pytest.approx(2, rel=0.05)


def test_a_set_of_small_images_keeps_all_its_modes():
    model = fitted(torch.randn(300, 1, 8, 8), 2 * torch.randn(300, 1, 16, 16), coupling="gaussian")
    ends = model.push(torch.randn(50, 1, 16, 16), [0, 1])[-1]
    assert float(ends.std()) == pytest.approx(2, rel=0.1)
