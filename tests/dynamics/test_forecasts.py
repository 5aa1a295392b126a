"""Forecasts of populations whose future is known.

They cover changes of mix, growth, slowing, and rows as they were given.
"""

import math
import warnings

import pytest
import torch
from helpers import F64, close, randn, tensor, within

import torchbridge as tb
from torchbridge.dynamics import parts
from torchbridge.dynamics.region import Region
from torchbridge.dynamics.series import Series

pytestmark = pytest.mark.filterwarnings("ignore:Forecast")


def two_clusters(shares, speed=0.0, apart=10.0):
    clouds = [randn(200, 2) + tensor([0, speed * t]) for t in range(len(shares))]
    for cloud, share in zip(clouds, shares):
        cloud[: round(200 * share), 0] += apart
    return tb.Snapshots(range(len(shares)), clouds)


def fitted(data, **settings):
    return tb.SinkhornBridge(tb.Brownian(data.dim), **settings).fit(data)


@pytest.mark.parametrize("apart", [4.5, 10.0])
def test_a_change_of_mix_is_not_motion(apart):
    data = two_clusters([0.1, 0.4, 0.7], apart=apart)
    model = fitted(data)
    assert tb.metrics.w1(model.forecast([3.0], 200)[0], data.points[-1]) < 1e-9
    assert model.report["forecast"]["parts"] == 2


def test_motion_is_found_beneath_a_change_of_mix():
    data = two_clusters([0.2, 0.5, 0.8], speed=3.0)
    within(
        (fitted(data).forecast([3.0], x=data.points[-1])[0] - data.points[-1]).mean(0), [0, 3], 0.4
    )


def test_growth_goes_on_in_a_population_but_not_along_lineages():
    data = two_clusters([0.1, 0.25, 0.5])
    model = fitted(data, growth=True)
    paths = model.forecast([4.0, 2.0, 3.0], 1000)
    close((paths[..., 0] > 5).double().mean(1), [0.9, 0.5, 0.75], 0.04)
    assert torch.isin(paths, data.points[-1]).all()
    assert torch.equal(model.forecast([4.0], x=data.points[-1])[0], data.points[-1])


def test_one_jump_in_the_mix_is_not_taken_for_growth():
    ahead = fitted(two_clusters([0.4, 0.4, 0.7]), growth=True).forecast([3.0], 200)
    assert (ahead[..., 0] > 5).sum() == 140


def test_counts_and_flat_clouds_have_one_part():
    counts = torch.poisson(torch.ones(300, 5, dtype=F64)).log1p()
    assert not parts.find(counts).any() and not parts.find(torch.rand(300, 3, dtype=F64)).any()


def test_a_population_that_slows_is_not_overshot():
    ahead = fitted(
        tb.Snapshots(range(3), [0.2 * randn(100, 1) + 8 * (1 - 0.6**t) for t in range(3)])
    ).forecast([3, 30])
    assert 5.5 < ahead[0].mean() < 6.5 and ahead[1].mean() < 8.2


def test_a_forecast_says_when_it_leaves_the_data():
    model = fitted(tb.Snapshots(range(3), [0.2 * randn(100, 2) + t for t in range(3)]))
    with pytest.warns(UserWarning, match="leaves the data"):
        within(model.forecast([4.0])[0].mean(0), [4, 4], 0.2)
    assert (
        model.report["forecast"]["outside"] > 0.9
        and "leaves the data" in model.report["forecast"]["notes"][-1]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.forecast([2.02])


def test_a_step_is_cut_short_where_it_ends_farther_out_than_any_test():
    region = Region.of(
        Series([0.0, 1.0, 2.0], [0.01 * randn(50, 1) + t for t in range(3)], []), [2]
    )
    close(region.trust(tensor([[2.0]] * 3), tensor([[0.0], [3.0], [8.0]]), 1.0), [1, 1, 0.25], 0.02)


def test_a_repeated_snapshot_has_its_own_values():
    counts = torch.poisson(torch.ones(50, 7, dtype=F64)).log1p()
    assert torch.equal(
        fitted(tb.Snapshots(range(3), [counts] * 3)).forecast([5.0], x=counts)[0], counts
    )


@pytest.mark.parametrize("solver", [tb.SinkhornBridge, tb.GaussianBridge])
def test_motion_that_is_all_in_the_weights_is_carried_on(solver):
    grid = torch.linspace(-4, 8, 300, dtype=F64)[:, None]
    data = tb.Snapshots(
        range(3), [grid] * 3, [(-((grid[:, 0] - 2 * t) ** 2) / 2).exp() for t in range(3)]
    )
    model = solver(tb.Brownian(1)).fit(data)
    step = model.forecast([3.0], x=tensor([[4.0]] * 500)).mean() - 4
    assert (
        step.item() == pytest.approx(2 * model.report["forecast"]["share"], abs=0.01) and step > 1.8
    )


def test_systems_are_learned_and_forecasts_made_under_inference_mode():
    rate = torch.nn.Parameter(torch.tensor(0.0))
    with torch.inference_mode(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = tb.Snapshots(
            range(4), [(0.2 * randn(20, 1) + 4) * math.exp(-t / 2) for t in range(4)]
        )
        close(tb.learn_system(data, constant=True).rates, [-0.5], 0.1)
        tb.learn_system(data.only([0, 1]), drift=lambda t, x: rate * x)
        close(fitted(data).forecast([4.0]).mean(), 4 * math.exp(-2), 0.15)
    assert rate.item() == pytest.approx(-0.5, abs=0.05)


class Switch(torch.nn.Module):
    def __init__(self, is_late):
        super().__init__()
        self.is_late, self.early, self.late = (
            is_late,
            *(torch.nn.Parameter(torch.tensor(0.5)) for _ in range(2)),
        )

    def forward(self, t, x):
        return (self.late if self.is_late(t, x) else self.early).expand_as(x)


@pytest.mark.parametrize("by_time", [True, False])
def test_parameters_that_are_used_only_later_are_fitted(by_time):
    drift = Switch(lambda t, x: t > 2 if by_time else x.mean() > 2)
    data = tb.Snapshots([0, 1, 2, 3, 4], [0.05 * randn(20, 1) + mean for mean in (0, 1, 2, 4, 6)])
    tb.learn_system(data, drift=drift if by_time else lambda t, x: drift(t, x))
    within(torch.stack([drift.early, drift.late]).detach(), [1, 2], 0.2)


def test_a_parameter_that_a_module_never_uses_is_reported():
    with pytest.warns(UserWarning, match="changes no path"):
        tb.learn_system(
            tb.Snapshots([0, 1], [randn(10, 1), randn(10, 1) + 1]), drift=Switch(lambda t, x: False)
        )
