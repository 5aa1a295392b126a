"""Data as labs have it: typed cells, any AnnData, time labels, strays, and very many features."""

import subprocess
import sys
from datetime import timedelta

import anndata
import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from helpers import close, randn
from scipy import sparse

import torchbridge as tb
from torchbridge import cli
from torchbridge.plot import densities
from torchbridge.references import evaluation

pytestmark = pytest.mark.filterwarnings("ignore:.*(not unique|zarr|Zarr).*")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def same(a, b):
    return (
        a.times.equal(b.times)
        and a.columns == b.columns
        and all(map(torch.equal, a.points, b.points))
    )


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.to_timedelta([0, 30, 60.5], unit="h"), [0, 30, 60.5]),
        (
            pd.to_datetime(["1970-01-02", "1970-01-03 12:00", "1970-02-01"], format="mixed"),
            [1, 2.5, 31],
        ),
        (np.float32([0.1, 0.7, 1.234]), [0.1, 0.7, 1.234]),
    ],
    ids=["durations", "dates", "float32"],
)
def test_a_table_is_the_same_in_every_container(times, expected):
    table = pd.DataFrame(
        {"time": times.repeat(2), "x": [1.234, 2.345, 3, 4, 5, 6], "n": pd.array(range(6), "Int64")}
    )
    table = table.assign(on=[True, False] * 3, held=table.x.astype(object))
    table.to_csv("t.csv", index=False), table.to_parquet("t.parquet")
    book, written = (
        openpyxl.Workbook(),
        table.assign(time=np.repeat(expected, 2)) if times.dtype == "f4" else table,
    )
    for row in [table.columns, *written.astype(object).to_numpy()]:
        book.active.append(list(row))
    book.save("t.xlsx")
    table.set_index("time").to_parquet("indexed.parquet")
    for source in (
        table,
        table.set_index("time"),
        "t.csv",
        "t.parquet",
        "indexed.parquet",
        "t.xlsx",
    ):
        data = tb.Snapshots.read(source, columns=["x", "n", "on", "held"])
        close(data.times, expected, 1e-15)
        assert data.points[0].tolist() == [[1.234, 0, 1, 1.234], [2.345, 1, 0, 2.345]]
    if times.dtype != np.float32:
        model = tb.GaussianBridge(tb.Brownian(1)).fit(
            tb.Snapshots(times, [randn(5, 1) / 1e6 + k for k in range(3)])
        )
        close(model.sample(times, 1).flatten(), [0, 1, 2], 1e-4)


def test_typed_numbers_ignore_the_decimal_mark_of_text_beside_them():
    pd.DataFrame(
        {"time": [0, 0, 1, 1], "x": [1.234, "2,5", 3.456, 4], "dose": ["0,5"] * 4}
    ).to_excel("t.xlsx", index=False)
    for decimal in (None, ","):
        assert tb.Snapshots.read("t.xlsx", decimal=decimal).points[0].tolist() == [
            [1.234, 0.5],
            [2.5, 0.5],
        ]


def test_sparse_and_boolean_arrays():
    x = np.eye(3, dtype=bool)
    np.savez("t.npz", time=[0, 0, 1], x=x)
    for data in (
        tb.Snapshots([0, 1], [sparse.csr_matrix(x[:2]), torch.tensor(x[2:]).to_sparse()]),
        tb.Snapshots([0, 0, 1], sparse.csr_array(x)),
        tb.Snapshots.read("t.npz"),
    ):
        assert torch.cat(data.points).tolist() == x.tolist()


def test_a_saved_clock_that_counts_days_goes_on_counting_days():
    tb.GaussianBridge(tb.Brownian(1)).fit(tb.Snapshots(["0 days", "2 days"], [[0.0], [2.0]])).save(
        "model.pt"
    )
    assert tb.load("model.pt").checked_times([timedelta(hours=36), "12 h", 1], False).tolist() == [
        1.5,
        0.5,
        1,
    ]


def cells(X):
    obs = pd.DataFrame({"time": [0, 0, 1, 1], "G3": 9.0}, index=list("abcd"))
    return anndata.AnnData(
        X, obs, pd.DataFrame(index=["G0", "time", "time", "G3"]), layers={"counts": X * 2}
    )


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.csc_matrix])
def test_whatever_anndata_opens(form):
    X = np.arange(16.0).reshape(4, 4)
    cells(form(X)).write_h5ad("a.h5ad"), cells(form(X)).write_zarr("a.zarr")
    for source in ("a.h5ad", "a.zarr", anndata.read_h5ad("a.h5ad", backed="r"), cells(form(X))[:]):
        for settings, expected in (
            ({}, X),
            ({"columns": ["G3", "G0"]}, X[:, [3, 0]]),
            ({"key": "counts"}, 2 * X),
        ):
            data = tb.Snapshots.read(source, **settings)
            assert torch.cat(data.points).tolist() == expected.tolist() and data.names[
                1
            ].tolist() == ["c", "d"]


def test_files_are_pooled_and_times_can_come_from_a_second_file():
    table = pd.DataFrame(
        {"time": ["1d", "1d", "36h", "36h"], "x": [1.0, 2, 3, 4]}, index=list("abcd")
    )
    table[:1].to_csv("one.csv"), table[1:].to_csv("rest.csv"), table[["x"]].to_csv("x.csv")
    (
        table[["time"]][::-1].to_csv("meta.csv"),
        np.save("x.npy", table[["x"]]),
        np.save("t.npy", [1, 1, 1.5, 1.5]),
    )
    whole = tb.Snapshots(table)
    assert same(tb.Snapshots.read(["one.csv", "rest.csv"]), whole)
    for source, times in (
        ("x.csv", "meta.csv"),
        ("x.npy", "t.npy"),
        ("x.csv", table.time.tolist()),
    ):
        assert same(tb.Snapshots.read(source, times=times), whole)
    pooled = tb.Snapshots.read(["x.csv", "x.csv", "x.csv"], times=[0, 1, 0])
    assert list(map(len, pooled.points)) == [8, 4] and "Pooled 2 files at 0." in pooled.notes
    table[["time"]][1:].to_csv("meta.csv")
    with pytest.raises(ValueError, match="no row 'a'"):
        tb.Snapshots.read("x.csv", times="meta.csv")


def labelled(labels, **settings):
    return tb.Snapshots.read(
        pd.DataFrame({"time": labels, "x": np.arange(len(labels))}), **settings
    )


@pytest.mark.parametrize(
    ("labels", "times"),
    [
        (["Day 00-03", "Day 06-09", "Day 12-15"], [1.5, 7.5, 13.5]),
        (["0-1d", "36h\u20132d", "4 to 5 d"], [0.5, 1.75, 4.5]),
        (["E8.5-E9.5", "E10", "E11-12"], [9, 10, 11.5]),
        (["Day 3", "Week 1", "240h"], [3, 7, 10]),
        (["12 hpf", "1 dpf", "2dpf"], [12, 24, 48]),
        (["6 months", "1 year", "2 yrs"], [6, 12, 24]),
    ],
)
def test_ranges_and_mixed_units(labels, times):
    close(labelled(labels).times, times)


@pytest.mark.parametrize(
    "labels",
    [
        ["D0", "D7", "D7+"],
        ["6h", "12h", "<6h"],
        ["D2", "D4", "Donor1"],
        ["6 hpf", "1 dpf", "1 dpi"],
    ],
)
def test_other_labels_are_refused_or_mapped_and_never_dropped_unnamed(labels):
    with pytest.raises(ValueError, match=r"--time-map.*loses every row at") as refusal:
        labelled(labels)
    assert (
        repr(labels[2]) in str(refusal.value)
        and repr(labels[2]) in labelled(labels, drop_incomplete=True).notes[-1]
    )
    data = labelled(labels, time_map={labels[2]: 99})
    assert data.times[-1] == 99 and len(data.without(labels[2])) == 2


def test_a_map_on_the_command_line_and_labels_that_merge_are_announced(capsys):
    pd.DataFrame({"time": ["ctrl", "24h", "1d", "late"] * 3, "x": np.arange(12) % 4 + 0.5}).to_csv(
        "t.csv", index=False
    )
    assert (
        cli.main(
            [
                "interpolate",
                "t.csv",
                "--time-map",
                "ctrl=0h",
                "late=3d",
                "--at",
                "late",
                "--samples",
                "2",
                "--out",
                "run",
            ]
        )
        == 0
    )
    assert "Pooled '24h', '1d'" in capsys.readouterr().out
    assert pd.read_csv("run/samples.csv").iloc[0].tolist() == [0, "72h", 3.5]


def test_an_embedding_shares_one_scale_and_says_so():
    scales = torch.tensor([10.0] + [0.5] * 11)
    points = [
        torch.cat([(torch.arange(100) % 2)[:, None] - 0.5, randn(100, 11)], 1) * scales
        for _ in range(2)
    ]
    named = tb.Snapshots(
        [0, 1], points, labels=[torch.arange(100) % 2] * 2, columns=[f"PC{i}" for i in range(12)]
    )
    for data in (named, tb.Snapshots([0, 1], points, labels=named.labels)):
        model = tb.interpolate(data)
        assert (
            "one shared scale" in model.report["notes"][-1]
            and model.fates(0, 1)[1][1::2].min() > 0.99
        )
    assert len(tb.interpolate(named, shared_scale=False).system.sigma) == 12


def test_strays_are_named_and_do_not_set_the_noise():
    points = list(randn(2, 50, 2))
    clean = tb.interpolate(tb.Snapshots([0, 1], points)).system.sigma
    points[1][7, 0] = -9999
    model = tb.interpolate(tb.Snapshots([0, 1], points))
    close(model.system.sigma, clean, 0.02)
    assert "-9999 in 'x1', row 7, at 1" in " ".join(model.report["notes"])


def test_counts_that_come_out_negative_are_reported():
    model = tb.interpolate(tb.Snapshots([0, 1], list(torch.poisson(torch.ones(2, 30, 3)))))
    with pytest.warns(UserWarning, match="never negative"):
        model.sample([0.5], 100)


def test_a_failed_method_or_picture_costs_nothing_else(monkeypatch, capsys):
    def fail(*_, **__):
        raise RuntimeError("broken")

    pd.DataFrame({"time": np.arange(30) % 3, "x": np.sin(np.arange(30))}).to_csv(
        "t.csv", index=False
    )
    monkeypatch.setattr(densities, "_most_changing", fail)
    assert (
        cli.main(["interpolate", "t.csv", "--at", "0.5", "--sigma", "1", "--out", "run"]) == 0
        and tb.load("run/model.pt").times
    )
    assert "interpolation.png could not be drawn: broken" in capsys.readouterr().err
    fit = evaluation.interpolate
    monkeypatch.setattr(
        evaluation,
        "interpolate",
        lambda d, method, **k: (fail if method == "sinkhorn" else fit)(d, method, **k),
    )
    assert cli.main(["evaluate", "t.csv", "--sigma", "1"]) == 0
    said = capsys.readouterr()
    assert "sinkhorn failed" in said.err and "gaussian" in said.out


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_thirty_thousand_features_run_or_are_refused_under_a_memory_cap():
    obs = pd.DataFrame({"time": np.arange(30) % 3}, index=list(map(str, range(30))))
    anndata.AnnData(sparse.random(30, 30_000, 0.1, "csr", random_state=0), obs).write_h5ad("a.h5ad")
    code = (
        "import gc, resource; gc.disable()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)\n"
        "from torchbridge.cli import main\n"
        "assert main('evaluate a.h5ad --sigma 0.1'.split()) == 0\n"
        "assert main('interpolate a.h5ad --sigma 0.1 --at 0.5 --samples 3 --out run'.split()) == 0"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (
        "gaussian failed" in run.stderr
        and "embedding" in run.stderr
        and "could not be drawn" not in run.stderr
    )


def test_a_no_break_space_makes_no_new_label_or_group():
    kinds = ["B cell", "B\N{NO-BREAK SPACE}cell"] * 4
    table = pd.DataFrame(
        {"time": [0] * 4 + [1] * 4, "x": np.arange(8.0), "kind": kinds, "dose": kinds}
    )
    model = tb.interpolate(tb.Snapshots(table, labels="kind", groups="dose"))
    assert model.fates(0, 1).columns.tolist() == ["B cell"]
    assert model.sample([0.5], 3, group=kinds[1]).shape == (1, 3, 1)
