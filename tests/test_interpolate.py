"""The choices that `tb.interpolate` makes, and data at the edges."""

import pytest
import torch
from helpers import F64, close, randn, tensor

import torchbridge as tb


def moving(means, size=40):
    return tb.Snapshots(range(len(means)), [mean + 0.2 * randn(size, 2) for mean in means])


def test_auto_takes_inertia_on_an_orbit_and_drops_it_on_a_zigzag():
    t = torch.arange(5, dtype=F64)[:, None]
    orbit = tb.interpolate(moving(torch.cos(0.7 * t + tensor([0, 1.5])) * 3)).report
    assert orbit["selection"]["chosen"]["family"] == "inertial"
    assert len(orbit["selection"]["candidates"]) >= 9 and "brownian" in orbit["notes"][1]
    assert tb.interpolate(moving(t % 2 * 2)).report["selection"]["chosen"]["family"] == "brownian"


@pytest.mark.parametrize(("count", "system"), [(2, "auto"), (3, "damped"), (4, "auto")])
def test_units_change_only_units(count, system):
    data, units, origin = moving(randn(count, 2)), tensor([1e-9, 1e4]), tensor([0, 1e6])
    other = tb.Snapshots(1e9 + 3600 * data.times, [x * units + origin for x in data.points])
    plain, scaled = (
        tb.interpolate(d, system=system).sample([t], 200, generator=torch.Generator().manual_seed(0))
        for d, t in ((data, 0.4), (other, 1e9 + 1440))
    )
    assert ((scaled - origin) / units - plain).abs().amax(-1).quantile(0.9) < 1e-5


def test_large_snapshots_are_subsampled_with_a_note():
    model = tb.interpolate(moving(randn(2, 2), 300), max_points=50)
    assert len(model.sample([0.0], 500)[0].unique(dim=0)) == 50 and "mixture" in model.report["notes"][-1]


def test_a_density_on_a_grid_moves_and_does_not_fade():
    x = torch.linspace(-4, 8, 121, dtype=F64)

    def bump(centre, variance=0.25):
        return (-((x - centre) ** 2) / (2 * variance)).exp() / (2 * torch.pi * variance) ** 0.5

    model = tb.interpolate(tb.Snapshots.from_grid([0, 1], x, [bump(0), 7 * bump(4)]), sigma=0.5)
    start, middle = model.density([0.0, 0.5], x)
    close(start, bump(0), 1e-3)
    close(
        middle,
        bump(2, tb.GaussianBridge.from_moments(model.system, [0], [[0.25]], [4], [[0.25]]).covariance(0.5).item()),
        0.015,
    )


def test_a_grid_in_two_dimensions():
    axes, densities = [tensor([0, 1, 3, 4]), tensor([0, 0.5, 1])], torch.rand(2, 4, 3, dtype=F64)
    found = tb.interpolate(tb.Snapshots.from_grid([0, 1], axes, densities)).density([0.0], axes)[0]
    close(found, densities[0] / (densities[0] * tensor([1, 1.5, 1.5, 1])[:, None] / 2).sum(), 1e-3)
