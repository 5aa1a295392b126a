"""Plans, fates, growth and groups: against POT, against counted paths, and against each other."""

import math

import numpy as np
import ot
import pandas as pd
import pytest
import torch
from helpers import close, cross_covariance, randn, tensor

import torchbridge as tb

pytestmark = pytest.mark.usefixtures("few_sweeps")
SYSTEMS = {
    "full states": lambda: tb.LinearSystem([[0.0, 1.0], [-0.5, -0.3]], [[0.3], [2.5]], [0.2, 0.4]),
    "positions": lambda: tb.Langevin(2),
}


def labelled(sizes=(12, 9, 15), **more):
    points = [randn(size, 2) + k / 2 for k, size in enumerate(sizes)]
    labels = [np.where(x[:, 0] > k / 2, "up", "down") for k, x in enumerate(points)]
    return tb.Snapshots(
        range(len(sizes)),
        points,
        [randn(size).div(2).exp() for size in sizes],
        labels=labels,
        **more,
    )


@pytest.mark.parametrize("growth", [False, 0.7, 5.0])
def test_the_plan_is_pots(growth):
    data, system = labelled((12, 9)), SYSTEMS["full states"]()
    pairs = torch.stack(torch.broadcast_tensors(data.points[0][:, None], data.points[1]))
    cost = -system.log_prob([0, 1], pairs)
    if growth:
        expected = ot.sinkhorn_unbalanced(
            *data.weights,
            cost,
            1.0,
            (growth, math.inf),
            reg_type="kl",
            numItermax=10_000,
            stopThr=1e-12,
        )
    else:
        expected = ot.sinkhorn(*data.weights, cost, 1.0, "sinkhorn_log", 10_000)
    model = tb.SinkhornBridge(system, tolerance=1e-6, growth=growth).fit(data)
    close(model.plan(0, 1), expected, 1e-5)
    close(model.plan(1, 0), expected.T, 1e-5)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("growth", [False, 2.0])
def test_fates_follow_from_the_plan_both_ways_and_survive_saving(name, growth, tmp_path):
    data = labelled()
    tb.SinkhornBridge(SYSTEMS[name](), tolerance=1e-6, growth=growth).fit(data).save(
        tmp_path / "model.pt"
    )
    model = tb.load(tmp_path / "model.pt")
    for s, t in ((0, 1), (0, 2), (2, 0), (2, 1)):
        plan, fates = model.plan(s, t), model.fates(s, t)
        close(
            plan
            / plan.sum(1, keepdim=True)
            @ tensor(data.labels[t][:, None] == fates.columns.to_numpy()),
            fates.to_numpy(),
            1e-4,
        )
        if s > t or not growth:
            close(plan.sum(1), data.weights[s], 2e-3)
    for k, x in enumerate(model.sample([0, 1, 2], 40_000)):
        close(torch.cdist(x, data.points[k]).argmin(1).bincount() / 40_000, data.weights[k], 0.012)


@pytest.mark.parametrize("name", SYSTEMS)
def test_fates_are_the_counts_of_paths_from_chosen_rows(name):
    data = labelled(names=[[f"{k}-{i}" for i in range(size)] for k, size in enumerate((12, 9, 15))])
    model = tb.SinkhornBridge(SYSTEMS[name](), paths=10_000).fit(data)
    for row in (3, 7):
        first, last = model.sample([0, 2], 5000, rows=f"0-{row}")
        close(first, data.points[0][row].expand(5000, 2))
        assert float((last[:, 0] > 1).double().mean()) == pytest.approx(
            model.fates(0, 2).loc[f"0-{row}", "up"], abs=0.06
        )


@pytest.mark.parametrize("solver", [tb.SinkhornBridge, tb.GaussianBridge])
@pytest.mark.parametrize("name", SYSTEMS)
def test_pull_is_the_same_law_run_backwards(solver, name):
    model = solver(SYSTEMS[name]()).fit(
        tb.Snapshots(range(3), [randn(200, 2) + k for k in range(3)])
    )
    early, late = model.sample([0.3, 1.6], 8000, state=True)
    back = model.pull(late, [1.6, 1.0, 0.3])[2]
    close(back.mean(0), early.mean(0), 0.07)
    close(cross_covariance(back, late), cross_covariance(early, late), 0.08)


def types(times, counts, **more):
    labels = [np.repeat([0, 1], count) for count in counts]
    points = [
        0.4 * randn(len(kind), 2) + tensor(kind)[:, None] * 5 + t for t, kind in zip(times, labels)
    ]
    return tb.Snapshots(times, points, labels=labels, **more)


@pytest.mark.parametrize("system", ["brownian", "inertial"])
def test_a_type_that_triples_takes_nothing_from_another(system):
    data = types([0, 2, 4], [(150, 50), (100, 100), (50, 150)], sizes=[200, 300, 600])
    model = tb.interpolate(data, system=system, sigma=0.1, growth=True)
    assert model.fates(0, 4).to_numpy()[np.arange(200), data.labels[0]].mean() > 0.98
    for t, kind in zip((0, 2, 4), data.labels):
        close(
            torch.stack([model.growth(t)[kind == k].mean() for k in (0, 1)]),
            [0, math.log(3) / 2],
            0.06,
        )
    second = (model.sample([1.0, 3.0], 4000)[..., 0] > tensor([[3.5], [5.5]])).double().mean(1)
    close(second, [1 / (1 + 3**0.5), 1 / (1 + 3**-0.5)], 0.03)


def test_prior_rates_decide_what_the_snapshots_cannot():
    x = randn(100, 1)
    data = tb.Snapshots([0, 2], [x, x], rates=[(torch.arange(100) % 2).double(), torch.zeros(100)])
    rates = tb.SinkhornBridge(tb.Brownian(1), growth=True).fit(data).growth(0)
    close(rates[1::2].mean() - rates[::2].mean(), 1.0, 0.02)
    with pytest.raises(ValueError, match="sinkhorn can"):
        tb.interpolate(data, "gaussian", growth=True)


@pytest.mark.parametrize("system", ["brownian", "inertial"])
@pytest.mark.parametrize("method", ["sinkhorn", "gaussian"])
def test_rows_left_out_of_a_subsample_are_answered(system, method):
    data = types(range(3), [(200, 200)] * 3)
    data.weights[0][0] = 0
    model = tb.interpolate(data, method, system, sigma=0.2, max_points=100)
    for s, t in ((0, 2), (2, 1)):
        fates = model.fates(s, t)
        assert (
            fates.index.tolist() == list(range(400))
            and fates.to_numpy()[range(400), data.labels[s]].mean() > 0.85
        )
    close(model.plan(1, 2).sum(1), data.weights[1], 1e-4)


SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=200, sweeps=1),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 1, "full", steps=5),
    "neural": lambda system: tb.NeuralBridge(
        system, steps=250, width=32, batch_size=128, lr=0.01, resolution=10
    ),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    "system", [tb.Brownian(1, 0.3), tb.Langevin(1, sigma=0.3)], ids=["brownian", "inertial"]
)
def test_groups_cross_and_a_missing_one_is_named(name, system, tmp_path):
    rows = [
        (t, g, slope * (t - 1))
        for t in range(3)
        for g, slope in (("a", 2), ("b", -2), ("c", 0), ("d", 0))
    ]
    rows = [row for row in rows if row[:2] not in ((1, "b"), (2, "c"), (0, "d"), (1, "d"))]
    table = pd.DataFrame(rows * 30, columns=["time", "dose", "x"]).assign(kind=lambda t: t.dose)
    data = tb.Snapshots(
        table.assign(x=table.x + randn(len(table)).numpy() / 5), labels="kind", groups="dose"
    )
    SOLVERS[name](system).fit(data).save(tmp_path / "model.pt")
    model = tb.load(tmp_path / "model.pt")
    assert [note[:29] for note in model.report["notes"]] == [
        f"The group '{g}' is missing at {t}" for g, t in ("b1", "c2", "d0")
    ]
    close(model.sample([0.5, 1.5], 300, group="b").mean((1, 2)), [1, -1], 0.2)
    with pytest.warns(UserWarning, match="'c'"):
        fates = model.fates(0, 2)
    assert (fates.loc[table.dose == "a", "a"] > 0.999).all() and fates.loc[
        table.dose == "c"
    ].isna().all(axis=None)
    with pytest.raises(ValueError, match="only from 0 to 1"):
        model.sample([1.5], 3, group="c")
