"""Groups in the data.

Thinning keeps them, hidden snapshots score them apart, and a common group starts the others.
"""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import close, tensor
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import wasserstein_distance

import torchbridge as tb
from torchbridge import _random, cli
from torchbridge.data import groups, hiding, thinning
from torchbridge.data.schema import Schema
from torchbridge.dynamics import shooting
from torchbridge.dynamics.series import Series, StandardUnits
from torchbridge.references import evaluation, families, geometry
from torchbridge.references.folds import Folds
from torchbridge.training.datamodule import SnapshotsDataModule


def table(counts, centre=lambda t, group: t, spread=0.1):
    """One feature. `counts[t]` maps each group to its number of rows at the time `t`."""
    rng = np.random.default_rng(0)
    rows = [
        (t, group, centre(t, group) + spread * rng.normal())
        for t, sizes in enumerate(counts)
        for group, size in sizes.items()
        for _ in range(size)
    ]
    return pd.DataFrame(rows, columns=["time", "arm", "x"])


def snapshots(counts, centre=lambda t, group: t, spread=0.1, **options):
    return tb.Snapshots(table(counts, centre, spread), groups="arm", **options)


def weight_of_groups(data, k):
    return pd.Series(data.weights[k].numpy()).groupby(data.groups[k]).sum().to_dict()


def rows_of_groups(data, k):
    return pd.Series(data.groups[k]).value_counts().to_dict()


# Thinning.


@given(st.lists(st.integers(1, 80), min_size=1, max_size=12), st.integers(1, 200), st.booleans())
def test_a_subsample_keeps_every_group_and_its_share(counts, size, weighted):
    rng, codes = np.random.default_rng(size), np.repeat(np.arange(len(counts)), counts)
    mass = (
        rng.lognormal(0, 5, len(codes)) * (rng.random(len(codes)) < 0.8)
        if weighted
        else np.ones(len(codes))
    )
    mass[0] = 1.0
    data = tb.Snapshots(
        [0, 1], [np.arange(len(codes), dtype=float)] * 2, [mass] * 2, groups=[codes] * 2
    )
    few = data.subsample(size)
    truth = {code: mass[codes == code].sum() / mass.sum() for code in set(codes[mass > 0])}
    assert weight_of_groups(few, 1) == pytest.approx(truth, rel=1e-12, abs=0)
    rows = few.points[1][:, 0].long().numpy()
    assert len(set(rows)) == len(rows) <= max(size, len(truth)) and (mass[rows] > 0).all()
    assert (few.groups[1] == codes[rows]).all() and (few.names[1] == rows).all()


def test_rare_groups_get_a_floor_and_the_rest_goes_by_share():
    data = snapshots([{"a": 3000, "b": 1000, "rare": 50, "tiny": 10}] * 2)
    assert rows_of_groups(data.subsample(440), 0) == {"a": 300, "b": 100, "rare": 30, "tiny": 10}
    assert thinning.quotas(tensor([0.9, 0.1, 1e-200]), torch.tensor([5, 20, 100]), 40, 2) == [
        5,
        20,
        15,
    ]


def test_a_subsample_draws_by_weight_within_a_group():
    x, codes = np.tile([0.0, 1.0], 1000), np.repeat([0, 1], 1000)
    data = tb.Snapshots(
        [0, 1], [x] * 2, [np.where(codes == 0, 1 + 8 * x, 9 - 8 * x)] * 2, groups=[codes] * 2
    )
    few = data.subsample(600)
    means = [float(part.weights[0] @ part.points[0][:, 0]) for part in map(few.of_group, (0, 1))]
    assert means == pytest.approx([0.9, 0.1], abs=0.05)


def test_a_subsample_that_needs_no_thinning_draws_nothing():
    data, generator = snapshots([{"a": 30, "b": 3}] * 2), _random.seeded(0)
    same = data.subsample(33, generator=generator)
    assert same.points[0].equal(data.points[0]) and generator.get_state().equal(
        _random.seeded(0).get_state()
    )
    close(same.weights[0], data.weights[0], 1e-15)


def test_groups_of_constant_size_do_not_grow_when_subsampled():
    data = snapshots([dict.fromkeys(range(7), 100)] * 2, sizes=[1, 1])
    few = data.subsample(150)
    factors = tb.SinkhornBridge(tb.Brownian(1, 0.1), growth=True).fit(few).growth(0).exp()
    close(7 * few.tags[0].groups.bincount(few.weights[0] * factors), [1.0] * 7, 0.005)


def test_the_validation_split_is_made_within_groups():
    data = snapshots([{"a": 100, "b": 20, "pair": 2, "single": 1}] * 2)
    module = SnapshotsDataModule(data, validation=0.1)
    kept, held = module.snapshots, module.validation
    assert rows_of_groups(held, 0) == {"a": 10, "b": 2, "pair": 1}
    assert sorted([*kept.names[0], *held.names[0]]) == list(range(123))
    assert weight_of_groups(kept, 0) == pytest.approx(weight_of_groups(data, 0))
    assert weight_of_groups(held, 0) == pytest.approx(
        {"a": 100 / 122, "b": 20 / 122, "pair": 2 / 122}
    )
    assert held.tags[0].places.equal(held.tags[1].places)
    with pytest.raises(ValueError, match="no group has two points"):
        SnapshotsDataModule(snapshots([dict.fromkeys(range(20), 1)] * 2), validation=0.5)


def test_a_small_group_that_lies_apart_is_no_stray_and_sets_no_noise():
    rows = table([{"a": 1000, "far": 4}] * 2, lambda t, group: 500.0 * (group == "far"), spread=1.0)
    rows.loc[0, "x"] = -1e6
    data = tb.Snapshots(rows, groups="arm")
    usual, notes = geometry.without_strays(data)
    assert rows_of_groups(usual, 0) == {"a": 999, "far": 4} and notes[0].startswith("1 stray")
    assert weight_of_groups(usual, 0) == pytest.approx({"a": 1000 / 1004, "far": 4 / 1004})
    close(families.spreads(usual), [1.0], 0.05)


def series_of(data, size):
    return Series.of(
        data, StandardUnits(tensor([0.0]), tensor([1.0]), 0.0, 1.0), size, _random.seeded(0)
    )


def test_a_drift_is_fitted_to_every_group_by_its_share():
    data = snapshots([{0: 1500, 1: 500, 2: 2}] * 2, lambda t, group: 10 * group)
    series = series_of(data, 41)
    assert series.groups[0].bincount().tolist() == [30, 10, 1]
    assert (series.clouds[0][:, 0] / 10).round().long().equal(series.groups[0])
    many = series_of(snapshots([dict.fromkeys(range(100), 2)] * 2), 10)
    assert len(many.clouds[0]) == 10 and set(many.groups[0].tolist()) == set(
        many.groups[1].tolist()
    )


def test_shooting_leaves_out_a_group_that_ends():
    data = snapshots(
        [{"a": 20, "ends": 10}, {"a": 20}], lambda t, group: t + 50 * (group == "ends"), spread=0.0
    )
    (leg,) = shooting.legs(lambda t, x: 0 * x, series_of(data, 100))
    close(leg.misses, torch.ones(20, 1))


def test_an_own_drift_is_fitted_to_the_groups_that_go_on():
    data = snapshots(
        [{"a": 20, "ends": 20}, {"a": 20}, {"a": 20}],
        lambda t, group: 2 * t + 5 * (group == "ends"),
    )
    speed = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    tb.learn_system(data, drift=lambda t, x: speed.expand_as(x))
    close(speed.detach(), [2.0], 0.03)


# Hidden snapshots.

LATE = [{"untreated": 60}, *[{"a": 45, "b": 15}] * 3]


def crossing(t, group):
    return {"a": t - 2, "b": 2 - t}.get(group, 0.0)


def folds_of(data):
    return Folds.of(data, tensor([1.0]), False, _random.seeded(0))


def test_a_fold_scores_each_group_against_its_own_rows():
    # The groups trade places in the middle, which the pooled cloud does not show. "late" is not
    # followed across it.
    counts = [{"a": 20, "b": 20}, {"a": 30, "b": 10, "late": 40}, {"a": 20, "b": 20, "late": 5}]
    places = {"a": [0, 4, 0], "b": [4, 2, 4], "late": [0, 90, 90]}
    folds = folds_of(snapshots(counts, lambda t, group: places[group][t], spread=0.0))
    assert list(folds.scores(lambda k: tb.Brownian(1, 1e-3))) == pytest.approx(
        [0.75 * 4 + 0.25 * 2], abs=0.01
    )


def test_only_snapshots_that_a_group_is_followed_across_are_hidden():
    assert folds_of(snapshots(LATE)).hidden == [2]
    assert folds_of(snapshots(LATE, common="untreated")).hidden == [1, 2]
    assert folds_of(snapshots([{"a": 9}, {"a": 9, "b": 9}, {"b": 9}])) is None


def test_a_change_of_shares_is_no_bend():
    counts = [{"a": 180, "b": 20}, {"a": 20, "b": 180}] * 2
    assert not folds_of(
        snapshots(counts, lambda t, group: t + 5 * (group == "a"), spread=1.0)
    ).bends()
    assert folds_of(
        snapshots([{"a": 99, "b": 99}] * 4, lambda t, group: t**2 * (1 if group == "a" else -1))
    ).bends()


@pytest.mark.parametrize("system", ["auto", "brownian", "learned"])
@pytest.mark.filterwarnings("ignore:The snapshots cannot")
def test_interpolate_follows_groups_that_begin_late(system):
    model = tb.interpolate(snapshots(LATE, crossing), system=system)
    assert model.report["selection"]["hidden_times"] == [2.0]
    close(model.sample([1.5, 2.5], 500, group="b").mean((1, 2)), [0.5, -0.5], 0.12)


def test_interpolate_with_groups_that_take_turns():
    relay = tb.interpolate(snapshots([{"a": 20}, {"a": 20, "b": 20}, {"b": 20}]))
    assert "no group is in three snapshots" in relay.report["notes"][0]
    staggered = tb.interpolate(snapshots([{"a": 20}, *[{"a": 20, "b": 20}] * 2, {"b": 20}]))
    assert staggered.report["selection"]["hidden_times"] == [1.0, 2.0]
    close(staggered.sample([2.5], 500, group="b").mean(), 2.5, 0.05)


def test_a_picture_leaves_out_times_without_a_group():
    from torchbridge.plot import interpolation

    figure = interpolation(tb.SinkhornBridge(tb.Brownian(1)).fit(snapshots(LATE)), [0.5, 1.5])
    assert len(figure.axes[0].collections) == 5
    assert figure.axes[0].get_xticks().tolist() == [0.0, 1.0, 2.0, 3.0]


def test_targets_of_an_interpolation_and_of_a_forecast():
    data = snapshots([{"a": 4, "ends": 4}, {"a": 6, "ends": 2, "late": 8}, {"a": 2, "late": 6}])

    def found(k):
        return {target.group: target.share for target in hiding.targets(data, k, data.without(k))}

    assert (found(0), found(1), found(2)) == ({}, {"a": 1.0}, {"a": 1.0})


def test_the_control_of_evaluate_vs_scipy():
    rows = table(LATE, crossing)
    data, x = tb.Snapshots(rows, groups="arm"), rows.groupby(["arm", "time"]).x.get_group
    expected = sum(
        share * wasserstein_distance(x((g, 1)), x((g, 2)))
        for g, share in (("a", 0.75), ("b", 0.25))
    )
    assert evaluation.distances(
        "previous snapshot", data.without(2), data, [2], 0
    ) == pytest.approx([expected])


def test_the_evaluate_command_skips_what_no_group_crosses(tmp_path, capsys):
    table(LATE, crossing, spread=0.01).to_csv(tmp_path / "cells.csv", index=False)
    command = ["evaluate", str(tmp_path / "cells.csv"), "--group", "arm", "--method", "sinkhorn"]
    assert cli.main([*command, "--hold-out", "1", "2", "3", "--system", "brownian"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert any(line.startswith("Not scored") and line.endswith(": 1.") for line in lines)
    assert lines[-4].split() == ["method", "2", "3", "mean"] and float(lines[-3].split()[1]) < 0.1
    assert list(map(float, lines[-2].split()[2:] + lines[-1].split()[2:])) == pytest.approx(
        [1] * 3 + [0] * 3, abs=0.05
    )
    assert (
        cli.main([*command, "--hold-out", "1"]) != 0
        and "nothing to score" in capsys.readouterr().err
    )


def test_the_held_out_distance_is_that_of_each_group():
    places = {"untreated": [0], "a": [0, 0, 4, 0], "b": [0, 4, 2, 4]}
    data = snapshots(LATE, lambda t, group: places[group][t], spread=0.0)
    module = SnapshotsDataModule(data, hold_out=[2])
    model = tb.SinkhornBridge(tb.Brownian(1, 1e-3)).fit(module.snapshots)
    assert module.held_out_distance(model, 40) == pytest.approx(0.75 * 4 + 0.25 * 2, abs=0.01)
    with pytest.raises(ValueError, match="hold out another time"):
        SnapshotsDataModule(data, hold_out=[1]).held_out_distance(model, 40)


# A common group.


def test_common_rows_start_every_other_group():
    rows = table([{"u": 4}, {"a": 3, "b": 1}, {"a": 2, "b": 2}]).assign(kind=list("wxyz") * 3)
    data = tb.Snapshots(rows, groups="arm", labels="kind", sizes=[100, 200, 400], common="u")
    assert [mine.tolist() for mine in groups.members(data, 1)] == [[0, 1, 2, 3], [3], [2, 3]]
    assert [mine.tolist() for mine in groups.members(data, 2)] == [[0, 1, 2, 3], [], []]
    b = data.of_group(1)
    assert [names.tolist() for names in b.names] == [[0, 1, 2, 3], [7], [10, 11]] and b.labels[
        0
    ].tolist() == [*"wxyz"]
    assert [tags.size for tags in b.tags] == pytest.approx([25, 50, 200]) and b.tags[
        2
    ].places.tolist() == [2, 3]
    assert b.schema.common is None and b.groups is None and data.of_group(2) is None


@pytest.mark.parametrize(
    ("counts", "expected"),
    [
        ([{"u": 4}, {"a": 3, "b": 1}], [[0.75, 0.25, 0], [0.75, 0.25, 0]]),
        # The common group goes on as one more arm, and "b" leaves it later.
        (
            [{"u": 4}, {"a": 2, "u": 2}, {"a": 4, "b": 3, "u": 1}],
            [[0.5, 0.375, 0.125], [0.5, 0.375, 0.125], [0.5, 0.375, 0.125]],
        ),
        # A group that is there from the start borrows nothing, even where it is missing.
        (
            [{"a": 1, "u": 3}, {"u": 2}, {"a": 1, "b": 1}],
            [[0.25, 0.75, 0], [0, 1, 0], [0.5, 0.5, 0]],
        ),
        # An heir that is not in the next snapshot claims by the one after.
        ([{"u": 2}, {"a": 2}, {"a": 3, "b": 1}], [[0.8, 0.2, 0], [1, 0, 0], [0.75, 0.25, 0]]),
    ],
)
def test_shares_with_a_common_group(counts, expected):
    close(tensor(groups.shares(snapshots(counts, common="u"))), expected)


def test_shares_without_a_common_group_are_the_weights():
    close(tensor(groups.shares(snapshots(LATE))), [[0, 0, 1], *[[0.75, 0.25, 0]] * 3])
    assert groups.shares(tb.Snapshots([0, 1], [[0.0], [1.0]])) == []


def test_a_group_without_weight_borrows_nothing():
    rows = table([{"u": 2}, {"u": 2}, {"a": 2, "b": 2}])
    data = tb.Snapshots(
        rows.assign(w=1.0 * (rows.arm != "b")), None, "w", groups="arm", common="u", sizes=[1, 3, 9]
    )
    assert not any(map(len, groups.members(data, 1))) and groups.shares(data) == [[1, 0, 0]] * 3
    assert [tags.size for tags in data.of_group(2).tags] == [1, 3]


def test_common_follows_hiding_thinning_and_shooting():
    data = snapshots(LATE, crossing, spread=0.0, common="untreated")
    close(tensor(groups.shares(data.subsample(10).without(1))), [[0.75, 0.25, 0]] * 3)
    # From 0 the groups go to -1 and 1, and are both back at 0 a day later.
    assert evaluation.distances("exact OT", data.without(1), data, [1], 0) == pytest.approx([1.0])
    leg = next(shooting.legs(lambda t, x: 0 * x, series_of(data, 20)))
    close(leg.misses[:, 0].sort().values, [-1.0] * 15 + [1.0] * 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"common": "untreated"}, "there are none"),
        (
            {"groups": "arm", "common": "control"},
            "no group 'control'; the groups are 'a', 'b', 'untreated'",
        ),
        ({"groups": "arm", "common": "a"}, "No other group begins after"),
        ({"groups": "arm", "common": ["a", "b"]}, "Name one group"),
    ],
)
def test_a_bad_common_group_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tb.Snapshots(table(LATE), **options)


@pytest.mark.parametrize("dose", [10, 0.5])
def test_a_common_group_that_is_a_number(dose, tmp_path, capsys):
    rows = table([{0: 5}, {dose: 5}, {dose: 5}], spread=0.0)
    arrays = tb.Snapshots(rows.time, rows[["x"]].to_numpy(), groups=rows.arm, common=0)
    rows.to_csv(tmp_path / "doses.csv", index=False)
    read = tb.Snapshots.read(tmp_path / "doses.csv", groups="arm", common="0")
    assert groups.shares(arrays) == groups.shares(read) == [[0, 1]] * 3
    assert (
        cli.main(["evaluate", str(tmp_path / "doses.csv"), "--group", "arm", "--common", "7"]) != 0
    )
    assert "There is no group" in capsys.readouterr().err


def test_a_record_names_the_common_group_only_if_there_is_one():
    plain, common = snapshots(LATE).schema, snapshots(LATE, common="untreated").schema
    assert "common" not in plain.record() and Schema.from_record(plain.record()) == plain
    assert Schema.from_record(common.record()).common == "untreated"
