"""Names, labels, groups and masks stay exact, from every format to the results."""

import unicodedata

import numpy as np
import pandas as pd
import pytest

import torchbridge as tb
from torchbridge import cli

TIME, X = [0] * 4 + [1] * 4, np.arange(8) / 4


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(form, **tags):
    if form == "arrays":
        return tb.Snapshots(TIME, X[:, None], **tags)
    table = pd.DataFrame(
        {"time": TIME, "x": X} | {name: pd.Series(x, dtype=object) for name, x in tags.items()}
    )
    if form == "frame":
        source = table.assign(
            **{name: pd.array(x) for name, x in tags.items() if max(filter(None, x)) < 2**63}
        )
    elif form == "categories":
        source = table.astype(dict.fromkeys(tags, "category"))
    elif form == "parquet":
        table.to_parquet(source := "rows.parquet")
    elif form == "xlsx":
        # A workbook holds long integers as text.
        table.map(lambda x: str(x) if isinstance(x, int) and x > 10**15 else x).to_excel(
            source := "rows.xlsx", index=False
        )
    else:
        table.to_csv(source := "rows.csv", index=False)
    return tb.Snapshots.read(source, **{name: name for name in tags})


FORMS = ("arrays", "frame", "categories", "parquet", "xlsx", "csv")


@pytest.mark.parametrize(
    ("form", "base"),
    [
        (form, base)
        for form in FORMS
        for base in (2**53, 2**63 - 3, 10**25)
        if (form, base) != ("parquet", 10**25) and (form, base) != ("parquet", 2**63 - 3)
    ],
)
def test_long_integers_keep_every_digit(form, base):
    names, pairs = [base + i for i in range(8)], [base, base + 1] * 4
    data = read(form, names=names, labels=pairs, groups=pairs)
    assert [name for part in data.names for name in part.tolist()] == names
    assert (
        data.schema.groups == data.schema.labels == (base, base + 1)
        and data.groups[1].tolist() == pairs[4:]
    )


@pytest.mark.parametrize("base", [2**63 - 1, 10**25])
def test_long_integers_reach_the_files_and_the_saved_model(base):
    names, pairs = [base + i for i in range(8)], [base, base + 1] * 4
    read("csv", names=names, labels=pairs, groups=pairs)
    words = (
        "rows.csv --name names --label labels --group groups --source"
        " --sigma 1 --at 0.5 --samples 8 --out run"
    )
    assert cli.main(["interpolate", *words.split()]) == 0
    fates, samples = (pd.read_csv(f"run/{name}.csv", dtype=str) for name in ("fates", "samples"))
    assert (
        list(map(int, fates.row)) == names
        and list(map(int, fates.group)) == list(map(int, fates.label)) == pairs
    )
    assert {(int(a), int(b)) for a, b in zip(samples.source, samples.group)} == set(
        zip(names[:4], pairs)
    )
    model = tb.load("run/model.pt")
    assert (
        model.sample([0], 1, rows=[base + 3]).item() == 0.75
        and model.fates(0, 1).loc[base + 1, base + 1] == 1
    )
    assert set(model.sample([0], 8, group=str(base + 1)).flatten().tolist()) == {0.25, 0.75}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("base", [1, 2**53])
def test_whole_labels_with_gaps(form, base):
    data = read(form, labels=[base, base + 1, None, base] * 2)
    assert data.labels[0].tolist() == [str(base), str(base + 1), "(unlabelled)", str(base)]


def test_gaps_as_pandas_and_r_write_them():
    for labels in [1.0, 2.0, np.nan, 1.0], ["1.0", "2.0", "", "1.0"], ["1", "2", "NA", "1"]:
        data = tb.Snapshots(pd.DataFrame({"time": TIME, "x": X, "type": labels * 2}), labels="type")
        assert data.schema.labels == ("(unlabelled)", "1", "2")


def test_floats_that_have_lost_digits_get_a_note():
    assert "2^53" in read("arrays", labels=np.array([1e19, 2e19] * 4)).notes[0]


def test_tables_are_matched_by_long_names():
    names = [2**60 + i for i in range(8)]
    data = tb.Snapshots.read(
        pd.DataFrame({"x": X}, names), times=pd.DataFrame({"time": TIME}, names)[::-1]
    )
    assert data.names[0].tolist() == names[:4]


def test_unicode_forms_are_pooled_and_near_spellings_are_named():
    usual, odd = "traité", unicodedata.normalize("NFD", "traité")
    data = read("arrays", groups=[usual, odd] * 4, labels=["CD4", "Cd4", "B", "B."] * 2)
    assert data.schema.groups == (usual,) and data.schema.labels == ("B", "B.", "CD4", "Cd4")
    assert all(
        part in " ".join(data.notes) for part in ("Pooled", "'CD4' and 'Cd4'", "'B' and 'B.'")
    )
    assert tb.GaussianBridge(tb.Brownian(1)).fit(data).sample([0.5], 3, group=odd).shape == (
        1,
        3,
        1,
    )


def test_masks():
    table = pd.DataFrame({"time": TIME, "x": X}, list("abcdefgh"))
    model, mask = tb.SinkhornBridge(tb.Brownian(1)).fit(tb.Snapshots(table)), table.x == 0.25
    for same in (
        mask[:4],
        mask[:4][::-1],
        mask[:4].astype("boolean"),
        mask[:4].astype(object),
        mask[:4].tolist(),
    ):
        assert model.sample([0], 2, rows=same).flatten().tolist() == [0.25, 0.25]
    for wrong, cause in (mask, "one entry"), ([True], "one entry"), (~mask[4:], "another snapshot"):
        with pytest.raises(ValueError, match=cause):
            model.sample([0], 2, rows=wrong)


@pytest.mark.parametrize(
    ("labels", "time_map", "times"),
    [
        (["control", "D2"], {"control": 0}, [0, 2]),
        (
            ["none", "early", "E12.5", "P0"],
            {"none": 0, "early": "1", "P0": 19.5},
            [0, 1, 12.5, 19.5],
        ),
        (["before", "after"], {"before": -1, "after": 1}, [-1, 1]),
    ],
)
def test_a_time_map_may_cover_any_share_of_the_labels(labels, time_map, times):
    table = pd.DataFrame({"time": np.repeat(labels, 2), "x": 1.0})
    for label in labels:
        table[:2][["x"]].to_csv(f"{label}.csv", index=False)
    assert tb.Snapshots(table, time_map=time_map).times.tolist() == times
    assert (
        tb.Snapshots.read([f"{label}.csv" for label in labels], time_map=time_map).times.tolist()
        == times
    )
