"""Columns that wrap."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close

import torchbridge as tb
from torchbridge.cli import main
from torchbridge.data.unwrapping import unwrapped


def drifters(*places, size=60):
    """At each time, clumps about these longitudes."""
    rng = np.random.default_rng(0)
    rows = [
        (t, k, east)
        for t, clumps in enumerate(places)
        for k, east in enumerate(np.atleast_1d(clumps))
    ] * size
    table = pd.DataFrame(rows, columns=["time", "arm", "longitude"])
    east = table.longitude + rng.normal(size=len(table))
    return table.assign(longitude=(east + 180) % 360 - 180, latitude=rng.normal(size=len(table)))


def read(table, **more):
    return tb.Snapshots(
        table, columns=["longitude", "latitude"], periods={"longitude": 360}, **more
    )


def off(x, east):
    return float(((x[..., 0] - east + 180) % 360 - 180).abs().max())


SOLVERS = {
    "sinkhorn": lambda data: tb.SinkhornBridge(tb.Langevin(2), paths=100, sweeps=1).fit(data),
    "gaussian": lambda data: tb.interpolate(data, "gaussian", "brownian", sigma=1.0),
    "mixture": lambda data: tb.MixtureBridge(tb.Brownian(2), 1, "full", steps=3).fit(data),
    "neural": lambda data: tb.NeuralBridge(tb.Brownian(2), steps=2, width=8).fit(data),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_paths_go_round_and_round_the_short_way_and_come_out_wrapped(name, tmp_path):
    data = read(drifters(130, 230, 330, 430, 530))
    SOLVERS[name](data).save(tmp_path / "model.pt")
    model, times = tb.load(tmp_path / "model.pt"), [0.5, 2.5, 3.5]
    for paths in (model.sample(times, 100), model.push(data.points[0], [0, *times])[1:]):
        assert (
            paths[..., 0].abs().max() <= 180
            and max(off(x, 130 + 100 * t) for t, x in zip(times, paths)) < 8
        )
    assert (
        off(model.push(data.points[3], [3.0, 3.5])[1], 480) < 8 and data.points[1][:, 0].max() < 0
    )


def test_a_forecast_crosses_the_seam():
    model = tb.SinkhornBridge(tb.Brownian(2)).fit(read(drifters(-90, -110, -130, -150, -170)))
    ahead = model.forecast([5.0], 100)
    assert ahead[..., 0].abs().max() <= 180 and off(ahead.median(1).values, 170) < 5


def test_clumps_and_groups_each_take_their_own_short_way():
    turning = (
        tb.SinkhornBridge(tb.Brownian(2))
        .fit(read(drifters([-10, 168], [30, 212])))
        .sample([0.5], 200)[0]
    )
    assert (
        off(turning[turning[:, 0].abs() < 90], 10) < 6
        and off(turning[turning[:, 0].abs() > 90], 190) < 6
    )
    parting = read(drifters([0, 0], [120, -120], [240, -240]), groups="arm")
    model = tb.SinkhornBridge(tb.Brownian(2)).fit(parting)
    assert off(model.sample([1.75], 50, group=0), 210) < 6
    assert off(model.for_group(1).push(torch.tensor([[120.0, 0]]), [1.99, 2.0]), 120) < 6


def test_unwrapping_gives_the_cheapest_matching_on_the_circle():
    from scipy.optimize import linear_sum_assignment

    rng = np.random.default_rng(0)
    for _ in range(10):
        a, b = ((rng.uniform(0, 1) + 0.8 * rng.uniform(size=32)) % 1 for _ in range(2))
        cost = ((a[:, None] - b + 0.5) % 1 - 0.5) ** 2
        x, y = unwrapped(tb.Snapshots([0, 1], [a, b], periods={0: 1})).points
        close(
            (x.sort(0).values - y.sort(0).values).square().sum(),
            cost[linear_sum_assignment(cost)].sum(),
            1e-9,
        )


def test_a_whole_circle_is_refused_and_an_undeclared_one_gets_a_note():
    with pytest.raises(ValueError, match="covers its whole circle"):
        tb.interpolate(
            tb.Snapshots(
                [0, 1], list(2 * math.pi * torch.rand(2, 500, 1)), periods={"x1": 2 * math.pi}
            )
        )
    with pytest.raises(ValueError, match="lon"):
        tb.Snapshots(drifters(0, 1), periods={"lon": 360})
    crossing = drifters(174, 186)
    for name in ("longitude", "x"):
        assert (
            f"--period {name}=360"
            in tb.Snapshots(crossing.rename(columns={"longitude": name})).notes[-1]
        )
    assert not tb.Snapshots(drifters(10, 40)).notes and not read(crossing).notes


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    drifters(170, 180, 190).drop(columns="arm").to_csv("drift.csv", index=False)
    flags = ["drift.csv", "--period", "longitude=360", "--system", "brownian", "--sigma", "1"]
    assert main(["interpolate", *flags, "--at", "1.5", "--out", "run"]) == 0
    assert pd.read_csv("run/samples.csv").longitude.between(-180, -169).all()
    from torchbridge.references.evaluation import distances

    data = read(drifters(170, 180, 190))
    assert distances("exact OT", data.without(1), data, [1], 0)[0] < 1
