"""The choices that `tb.interpolate` makes, and data at the edges."""

import pytest
import torch
from helpers import F64, close, randn, tensor

import torchbridge as tb
from torchbridge.dynamics import evidence


def moving(means, size=40):
    return tb.Snapshots(range(len(means)), [mean + 0.2 * randn(size, 2) for mean in means])


def chosen(data, **settings):
    return tb.interpolate(data, **settings).report["selection"]["chosen"]


def test_auto_learns_an_orbit_and_takes_nothing_from_a_zigzag_or_from_rest():
    t = torch.arange(6, dtype=F64)[:, None]
    orbit = tb.interpolate(moving(torch.cos(t + tensor([0, 1.5])) * 3))
    assert (
        orbit.report["selection"]["chosen"]["family"] == "learned"
        and "brownian" in orbit.report["notes"][1]
    )
    close(orbit.sample([2.5], 500)[0].mean(0), torch.cos(2.5 + tensor([0, 1.5])) * 3, 0.06)
    assert chosen(moving(t % 2 * 2))["family"] == chosen(moving(0 * t))["family"] == "brownian"


@pytest.mark.parametrize(
    ("scores", "dropped"),
    [
        ([9.0], False),
        ([9.0, 0.5], False),
        ([0.5, 9.0], False),
        ([1.0, 0.99], True),
        ([2.0, 2.0], True),
    ],
)
def test_one_bad_hidden_snapshot_does_not_drop_a_candidate(scores, dropped):
    assert evidence.lags(scores, [1.0, 1.0, 1.0]) == dropped


def test_a_dropped_candidate_is_reported_apart_from_those_scored_on_every_hidden_snapshot():
    report = tb.interpolate(moving(torch.zeros(5, 2))).report
    scored, (dropped,) = (report["selection"][name] for name in ("candidates", "dropped"))
    assert {len(candidate["scores"]) for candidate in scored} == {3} and len(dropped["scores"]) == 2
    assert dropped["family"] == "learned" and "dropped: no clear gain on the first 2" in " ".join(
        report["notes"]
    )


def test_three_snapshots_get_a_blend_only_if_their_motion_lasts():
    assert chosen(moving(tensor([[0, 0], [3, 1], [6, 0]])))["inertia"] == 0.5
    assert chosen(moving(tensor([[0, 0], [3, 1], [0, 2]])))["family"] == "brownian"


def test_short_gaps_are_no_evidence_for_a_long_one():
    times = tensor([0, 1, 2, 3, 4, 50])
    means = torch.stack([times.clamp_max(4) ** 2, -times.clamp_max(4)], 1)
    model = tb.interpolate(tb.Snapshots(times, [mean + 0.2 * randn(40, 2) for mean in means]))
    shares = model.report["selection"]["inertia_by_gap"]
    assert (
        min(shares[:4]) >= 0.5
        and shares[4] == 0
        and "from 4 to 50" in " ".join(model.report["notes"])
    )
    close(model.sample([27.0], 500)[0].mean(0), means[-1], 0.05)


@pytest.mark.parametrize(
    ("count", "system"), [(2, "auto"), (3, "damped"), (4, "auto"), (4, "learned")]
)
def test_units_change_only_units(count, system):
    data, units, origin = moving(randn(count, 2)), tensor([1e-9, 1e4]), tensor([0, 1e6])
    other = tb.Snapshots(1e9 + 3600 * data.times, [x * units + origin for x in data.points])
    plain, scaled = (
        tb.interpolate(d, system=system).sample(
            [t], 200, generator=torch.Generator().manual_seed(0)
        )
        for d, t in ((data, 0.4), (other, 1e9 + 1440))
    )
    assert ((scaled - origin) / units - plain).abs().amax(-1).quantile(0.9) < 1e-5


def test_large_snapshots_are_subsampled_with_a_note():
    model = tb.interpolate(moving(randn(2, 2), 300), max_points=50)
    assert (
        len(model.sample([0.0], 500)[0].unique(dim=0)) == 50
        and "mixture" in model.report["notes"][-1]
    )


def test_a_density_on_a_grid_moves_and_does_not_fade():
    x = torch.linspace(-4, 8, 121, dtype=F64)

    def bump(centre, variance=0.25):
        return (-((x - centre) ** 2) / (2 * variance)).exp() / (2 * torch.pi * variance) ** 0.5

    model = tb.interpolate(tb.Snapshots.from_grid([0, 1], x, [bump(0), 7 * bump(4)]), sigma=0.5)
    start, middle = model.density([0.0, 0.5], x)
    close(start, bump(0), 1e-3)
    close(
        middle,
        bump(
            2,
            tb.GaussianBridge.from_moments(model.system, [0], [[0.25]], [4], [[0.25]])
            .covariance(0.5)
            .item(),
        ),
        0.015,
    )


def test_a_grid_in_two_dimensions():
    axes, densities = [tensor([0, 1, 3, 4]), tensor([0, 0.5, 1])], torch.rand(2, 4, 3, dtype=F64)
    found = tb.interpolate(tb.Snapshots.from_grid([0, 1], axes, densities)).density([0.0], axes)[0]
    close(found, densities[0] / (densities[0] * tensor([1, 1.5, 1.5, 1])[:, None] / 2).sum(), 1e-3)


def test_a_blend_takes_fewer_paths_and_sweeps_and_is_as_smooth():
    data = moving(tensor([[0, 0], [3, 1], [6, 0]]), 100)
    quick = tb.interpolate(data)
    full = tb.SinkhornBridge(quick.system).fit(data)
    assert [(model.report["paths"], model.report["sweeps"]) for model in (quick, full)] == [
        (400, 4),
        (2000, 20),
    ]
    ours, theirs = (
        model.sample(data.times, 2000).diff(n=2, dim=0)[0].var(0).sum() for model in (quick, full)
    )
    assert ours < 1.15 * theirs
    assert quick.fit(data).report["paths"] == 2000


def test_weights_keep_all_the_paths_of_a_blend():
    data = moving(tensor([[0, 0], [3, 1], [6, 0]]))
    assert (
        tb.interpolate(tb.Snapshots(data.times, data.points, 1 + torch.rand(3, 40))).report["paths"]
        == 2000
    )
