"""Groups that come and go, a group alone, and common rows, in every solver."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, within
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchbridge as tb
from torchbridge.cli import main

pytestmark = pytest.mark.usefixtures("few_sweeps")
SOLVERS = {
    "sinkhorn": lambda system: tb.SinkhornBridge(system, paths=200, sweeps=1),
    "gaussian": tb.GaussianBridge,
    "mixture": lambda system: tb.MixtureBridge(system, 1, "full", steps=5),
    "neural": lambda system: tb.NeuralBridge(
        system, steps=120, width=16, depth=2, batch_size=128, lr=0.02, resolution=8
    ),
}
every = pytest.mark.parametrize("build", SOLVERS.values(), ids=SOLVERS)


def table(*parts):
    """From the time, group, place and number of each clump of rows."""
    rows = pd.DataFrame(
        [part[:3] for part in parts for _ in range(part[3])], columns=["time", "arm", "x"]
    )
    return rows.assign(
        x=rows.x + np.random.default_rng(0).normal(size=len(rows)) / 5, kind=rows.arm
    )


EXPERIMENT = table(
    (0, "untreated", 0, 40), (1, "A", 2, 30), (1, "B", -2, 10), (2, "A", 4, 30), (2, "B", -4, 30)
)


@every
@pytest.mark.parametrize(
    "system", [tb.Brownian(1, 0.5), tb.Langevin(1, sigma=0.5)], ids=["brownian", "inertial"]
)
def test_common_rows_start_every_group_and_get_fates(build, system, tmp_path):
    build(system).fit(
        tb.Snapshots(EXPERIMENT, groups="arm", labels="kind", common="untreated")
    ).save(tmp_path / "m.pt")
    model = tb.load(tmp_path / "m.pt")
    within(model.sample([0, 0.5, 2], 400, group="B").mean((1, 2)), [0, -1, -4], 0.25)
    close((model.sample([0.6, 2], 400) > 0).double().mean((1, 2)), [0.75, 0.5], 0.02)
    close(torch.tensor(model.fates(0, 2)[["A", "B"]].to_numpy()), [[0.75, 0.25]] * 40, 1e-6)
    assert (model.fates(2, 0)["untreated"] > 0.999).all()
    plan = model.plan(0, 1)
    close(plan.sum(1) * 40, [1] * 40, 0.1)
    close(plan.sum(0) * 40, [1] * 40, 0.1)
    assert (model.sample([0, 2], 40, rows=[0])[1] > 0).sum() == 30
    assert (model.sample([0, 2], 40, rows=[0], group="B")[1] < 0).all()
    with pytest.raises(ValueError, match="only starts the others"):
        model.sample([0], group="untreated")


def test_the_command_starts_every_group_from_the_common_rows(tmp_path):
    EXPERIMENT.to_csv(tmp_path / "cells.csv", index=False)
    flags = (
        "--group arm --common untreated --label kind --source --growth"
        " --at 0.5 2 --samples 100 --out"
    )
    assert (
        main(["interpolate", str(tmp_path / "cells.csv"), *flags.split(), str(tmp_path / "run")])
        == 0
    )
    samples, fates = (pd.read_csv(tmp_path / "run" / name) for name in ("samples.csv", "fates.csv"))
    assert samples.groupby(["time", "group"]).size().tolist() == [75, 25, 50, 50]
    assert (
        (samples.source[samples.time == 0.5] < 40).all()
        and len(fates) == 140
        and fates.notna().all(axis=None)
    )


@pytest.mark.filterwarnings("ignore:Forecast")
@every
def test_groups_that_begin_late_are_sampled_and_forecast(build):
    late = pd.concat([EXPERIMENT, table((2, "C", 9, 60))], ignore_index=True)
    model = build(tb.Brownian(1, 0.5)).fit(tb.Snapshots(late, groups="arm", columns=["x"]))
    within(model.sample([1.5], 400, group="A").mean(), 3, 0.2)
    assert (
        model.sample([0, 2], 100)[0].abs().max() < 1
        and (model.forecast([3.0], 100) > 8).sum() == 50
    )
    with pytest.raises(ValueError, match="common="):
        model.sample([0.5])


@every
def test_one_group_is_alone_also_when_saved(build, tmp_path):
    rows = table(*[(t, "A", 0, 20) for t in range(3)], (0, "B", 5, 20), (1, "B", 5, 20))
    model = build(tb.Brownian(1, 0.3)).fit(tb.Snapshots(rows, groups="arm", labels="kind"))
    model.for_group("B").save(tmp_path / "b.pt")
    alone = tb.load(tmp_path / "b.pt")
    assert alone.times == (0, 1) and (alone.sample([0, 0.5, 1], 200) > 3).all()
    assert list(alone.fates(0, 1).index) == list(range(60, 80))
    with pytest.raises(ValueError, match="outside"):
        alone.sample([2])


def test_paths_change_group_only_as_the_shares_do():
    rows = table((0, "a", 0, 90), (0, "b", 5, 10), (1, "a", 0, 10), (1, "b", 5, 90))
    model = tb.SinkhornBridge(tb.Brownian(1, 0.2)).fit(
        tb.Snapshots(rows, groups="arm", columns=["x"])
    )
    in_b = model.sample([0, 0.25, 1], 1000)[..., 0] > 2.5
    assert in_b.sum(1).tolist() == [100, 300, 900] and (in_b.int().diff(dim=0) >= 0).all()


def test_subsampled_groups_of_constant_size_do_not_grow():
    data = tb.Snapshots(
        [0, 1], list(torch.randn(2, 900, 2)), groups=[np.arange(900) % 6] * 2, sizes=[1, 1]
    )
    model = tb.interpolate(data, system=tb.Brownian(2), growth=True, max_points=120)
    close(model.growth(0).exp().reshape(-1, 6).mean(0), [1] * 6, 1e-6)


def test_a_loaders_classes_keep_their_shares():
    labels = (torch.arange(3000) >= 2700).long()
    model = tb.NeuralBridge(tb.Brownian(1), groups=2, steps=30, width=8)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    Trainer(max_steps=30, enable_checkpointing=False, **quiet).fit(
        model, DataLoader(TensorDataset(torch.randn(3000, 1), labels), 100)
    )
    assert model.group_shares(1, 1) == pytest.approx({0: 0.9, 1: 0.1})
