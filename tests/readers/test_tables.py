"""Tables as people have them give a clean one's snapshots, or a message that settles the doubt."""

import gzip
import io
import sys
import zipfile

import anndata
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import sparse

import torchbridge as tb

CLEAN = "time,größe,y\n0,1.5,2000.25\n0,-2.5,3\n3,0.125,4\n3,7,5\n10,1e-3,6\n10,8,7\n"
POINTS = [[[1.5, 2000.25], [-2.5, 3]], [[0.125, 4], [7, 5]], [[0.001, 6], [8, 7]]]
FRAME = pd.read_csv(io.StringIO(CLEAN))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def numbered(header):
    return header + "".join(
        f'"{i}",{line}\n' if i else line + "\n" for i, line in enumerate(CLEAN.splitlines())
    )


VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "semicolons and decimal commas": GERMAN,
    "a declared delimiter": "sep=;\n" + GERMAN,
    "thousands with commas": CLEAN.replace("2000.25", '"2,000.25"'),
    "thousands with points": GERMAN.replace("2000,25", "2.000,25"),
    "thousands with spaces": GERMAN.replace("2000,25", "2\u202f000,25"),
    "a typographic minus": CLEAN.replace("-2.5", "\u22122.5"),
    "a negative in brackets": CLEAN.replace("-2.5", "(2.5)"),
    "a title": "Growth, by day\n\nExported,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n3", "\n\n,,\n3") + " \n",
    "spaces and case": CLEAN.replace("time,", " Time , ").replace(",3\n", ", 3 \n"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "the index of pandas": FRAME.to_csv(),
    "the index of pandas, saved twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "the row names of write.csv": numbered('"",'),
    "the row names of write.table": numbered(""),
}


@pytest.fixture
def read(tmp_path):
    def read(contents, **options):
        (tmp_path / "data.csv").write_bytes(
            contents if isinstance(contents, bytes) else contents.encode()
        )
        return tb.Snapshots.read(tmp_path / "data.csv", **options)

    return read


def assert_clean(data, times=(0, 3, 10)):
    close(data.times, times)
    assert [cloud.tolist() for cloud in data.points] == POINTS


def timed(*spellings):
    return FRAME.assign(time=np.repeat(spellings, 2)).to_csv(index=False)


@pytest.mark.parametrize("name", VARIANTS)
def test_ordinary_variants(name, read):
    data = read(VARIANTS[name])
    assert_clean(data)
    assert data.columns == ["größe", "y"]


@pytest.mark.parametrize(
    ("spellings", "values", "asked", "shown"),
    [
        (["Day 0", "day 3", "D10"], [0, 3, 10], "day 1.5", "Day 1.5"),
        (["E8.5", "E9", "E10.25"], [8.5, 9, 10.25], "9.5", "E9.5"),
        (["day-1", "day-2", "day-10"], [1, 2, 10], "day-3", "day-3"),
        (["6h", "1d", "36 h"], [6, 24, 36], "30 min", "0.5h"),
        (
            ["1970-01-02", "1970-02-01", "1970-02-01T13:00+01:00"],
            [1, 31, 31.5],
            "1970-01-05 06:00",
            "1970-01-05 06:00:00",
        ),
        (["02/01/1970", "13/01/1970", "01/02/1970"], [1, 12, 31], "03/01/1970", "1970-01-03"),
        (["Jan 2, 1970", "5 January 1970", "Feb 1970"], [1, 4, 31], "1970-01-03", "1970-01-03"),
        ([19700102, 19700131, 19700201], [1, 30, 31], "19700105", "1970-01-05"),
        (
            [1700000000, 1700003600, 1700086400],
            [1700000000, 1700003600, 1700086400],
            "1700001800",
            "1700001800",
        ),
    ],
)
def test_times_are_ordered_by_value_and_asked_for_as_spelled(spellings, values, asked, shown, read):
    data = read(timed(*spellings))
    assert_clean(data, values)
    assert data._schema.clock.show(data._schema.clock.parse(asked)) == shown


CONTINUOUS = "time,x\n" + "".join(f"{i / 7},{i % 3}\n" for i in range(12))
DOUBTS = {
    r"01/02/2024.*--date-order": (
        timed("01/02/2024", "01/03/2024", "01/04/2024"),
        {"date_order": "dmy"},
    ),
    r"row 2, column 'x'.*'1,234'.*--decimal": ("time;x\n0;1,234\n1;5\n", {"decimal": ","}),
    r"row 4, column 'y'.*missing.*--drop-incomplete": (
        CLEAN.replace(",4\n", ",\n"),
        {"drop_incomplete": True},
    ),
    r"row 5, column 'y'.*'high'.*--columns": (
        CLEAN.replace(",5\n", ",high\n"),
        {"columns": "größe"},
    ),
    r"row 6, column 'time'.*'P0'": (timed("E8", "E9", "P0"), {"drop_incomplete": True}),
    r"12 different times in 12 rows.*--bins": (CONTINUOUS, {"bins": 3}),
    r"no column 'time'; it has 'day'": (CLEAN.replace("time", "day"), {"time": "day"}),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_a_doubt_names_the_place_and_the_option_that_settles_it(message, read):
    contents, remedy = DOUBTS[message]
    with pytest.raises(ValueError, match=message):
        read(contents)
    assert len(read(contents, **remedy)) >= 2


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "empty"),
        ("time,x\n", "no rows"),
        ("time,x\n1,2\n1,3\n", "only one snapshot"),
        (CLEAN + "1,2,3,4\n", "row 8 has 4 cells"),
        (b"PK\3\4\0\0" + b"x" * 99, "not a text table"),
        ("time,x,x\n0,1,2\n1,1,2\n", "more than one column"),
    ],
)
def test_broken_tables(contents, message, read):
    with pytest.raises(ValueError, match=message):
        read(contents)


def test_what_is_left_out_is_named(read):
    data = read(
        FRAME.assign(kind="a", w=[1, 3, 1, 0, None, 1]).to_csv(index=False),
        weight="W",
        drop_incomplete=True,
    )
    assert "kind" in data.notes[0] and "row 6" in data.notes[1]
    assert [mass.tolist() for mass in data.weights] == [[0.25, 0.75], [1, 0], [1]]


def cells():
    obs = pd.DataFrame(
        {"Time": pd.Categorical([f"D{t}" for t in FRAME.time]), "size": 1.0}, index=list("abcdef")
    )
    X = FRAME.iloc[:, 1:].to_numpy()
    return anndata.AnnData(sparse.csr_matrix(X), obs, obsm={"X_pca": X})


WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2),
    "parquet": lambda path: FRAME.set_axis(list("abcdef")).to_parquet(path),
    "npz": lambda path: np.savez(
        path, time=FRAME.time, points=FRAME.iloc[:, 1:], other=np.zeros(2)
    ),
    "stack.npz": lambda path: np.savez(path, time=[0, 3, 10], points=POINTS),
    "h5ad": lambda path: cells().write_h5ad(path),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats_whole_and_truncated(ending, tmp_path):
    path = tmp_path / f"data.{ending}"
    WRITERS[ending](path)
    assert_clean(tb.Snapshots.read(path))
    if ending == "h5ad":
        assert tb.Snapshots.read(path, key="X_pca").columns == ["X_pca_1", "X_pca_2"]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="damaged"):
        tb.Snapshots.read(path)


def test_objects_in_memory():
    assert_clean(tb.Snapshots(FRAME))
    assert_clean(tb.Snapshots.read(FRAME.set_index("time")))
    assert_clean(tb.Snapshots(cells(), time="time"))
    assert_clean(tb.Snapshots(FRAME.time.to_numpy(), FRAME.iloc[:, 1:]))
    assert_clean(tb.Snapshots(["Day 10", "Day 3", "Day 0"], np.array(POINTS[::-1])))
    assert_clean(tb.Snapshots(np.array([0, 3, 10], "datetime64[D]"), POINTS))


def test_one_file_for_each_snapshot(tmp_path):
    paths = [tmp_path / f"run2_day{time}.csv" for time in (10, 0, 3)]
    for path, time in zip(paths, (10, 0, 3)):
        FRAME[FRAME.time == time][["y", "größe"] if time == 3 else ["größe", "y"]].to_csv(
            path, index=False
        )
    assert_clean(tb.Snapshots.read(paths))
    assert_clean(tb.Snapshots.read(paths, times=[5, 1, 2]), [1, 2, 5])


def test_arrays_that_are_pickled_or_claim_to_be_huge_are_refused(tmp_path):
    np.savez(tmp_path / "objects.npz", time=np.array([{}, {}]))
    with pytest.raises(ValueError, match="pickled"):
        tb.Snapshots.read(tmp_path / "objects.npz")
    with (
        zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive,
        archive.open("time.npy", "w") as member,
    ):
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        )
    with pytest.raises(ValueError, match="limit"):
        tb.Snapshots.read(tmp_path / "huge.npz")


def test_a_missing_extra_names_its_install_command(tmp_path, monkeypatch):
    WRITERS["xlsx"](tmp_path / "data.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"pip install.*\[xlsx\]"):
        tb.Snapshots.read(tmp_path / "data.xlsx")


def read_times(spellings, **options):
    return tb.Snapshots.read(
        pd.DataFrame({"time": spellings, "x": np.arange(len(spellings))}), **options
    )


@pytest.mark.parametrize(
    ("spellings", "options", "gaps"),
    [
        (["Nov-23", "Dec-23", "Jan-24"], {"date_order": "dmy"}, [30, 31]),
        (["Nov-98", "Dec-98", "Jan-99"], {}, [30, 31]),
        (["Nov 9", "Nov 23", "Dec 1"], {}, [14, 8]),
        (["Day -7", "Day -3", "Day -1"], {}, [4, 2]),
        (["Day-1", "Day-3", "Day-7"], {}, [2, 4]),
        (["500 h", "1,000 h", "1,750 h"], {"decimal": "."}, [500, 750]),
        (["0,5 h", "1,000 h", "1,75 h"], {}, [0.5, 0.75]),
        (["Decade 1", "Decade 2", "Decade 10"], {}, [1, 8]),
        (["08:00", "9:30", "1 days 00:00:00"], {}, [1.5, 14.5]),
        (pd.to_timedelta([0, 1, 3], unit="s"), {}, [1 / 3600, 2 / 3600]),
    ],
)
def test_spellings_that_are_easily_put_in_the_wrong_order(spellings, options, gaps):
    data = read_times(spellings, **options)
    assert [x.item() for x in data.points] == [0, 1, 2]
    assert data.times.diff().tolist() == pytest.approx(gaps)


@pytest.mark.parametrize(
    ("spellings", "message"),
    [
        (["Nov-23", "Dec-23", "Jan-24"], "date-order"),
        (["500 h", "1,000 h", "1,500 h"], "decimal"),
        ([0.3, 0.1 + 0.2, 1], "rounding"),
        ([0, 0.1 + 0.2 - 0.3, 1], "rounding"),
    ],
)
def test_doubtful_times_are_refused(spellings, message):
    with pytest.raises(ValueError, match=message):
        read_times(spellings)


@pytest.mark.parametrize(
    ("names", "times"),
    [(["t_-5", "t_0"], [-5, 0]), (["t_1e-3", "t_1e-2"], [1e-3, 1e-2]), (["t-1", "t-2"], [1, 2])],
)
def test_signs_and_exponents_in_file_names(names, times, tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in names]
    for path in paths:
        path.write_text("x\n1\n2\n")
    assert tb.Snapshots.read(paths).times.tolist() == times


def test_frames_are_matched_by_column_name():
    data = tb.Snapshots([0, 1], [FRAME[["größe", "y"]], FRAME[["y", "größe"]]])
    assert data.points[0].equal(data.points[1])
    with pytest.raises(ValueError, match="same columns"):
        tb.Snapshots([0, 1], [FRAME[["größe", "y"]], FRAME[["time", "y"]]])
    with pytest.raises(ValueError, match='time="day"'):
        tb.Snapshots(FRAME, "time")


def test_a_mask_is_not_ignored():
    with pytest.raises(ValueError, match="masked"):
        tb.Snapshots([0, 1], [np.ones(2), np.ma.masked_equal([1.0, -999.0], -999)])


@pytest.mark.parametrize("container", ["frame", "csv", "parquet", "frames", "rows"])
def test_rows_keep_their_names_labels_and_groups(container, tmp_path):
    table = FRAME.assign(kind=[3, 1, 1, 2, 3, 3], arm=list("xyxyxy")).set_axis(list("abcdef"))
    named = {"labels": "kind", "groups": "arm"}
    if container == "frames":
        data = tb.Snapshots(
            [0, 3, 10], [part.drop(columns="time") for _, part in table.groupby("time")], **named
        )
    elif container == "rows":
        data = tb.Snapshots(table.time, table[["größe", "y"]], labels=table.kind, groups=table.arm)
    elif container == "frame":
        data = tb.Snapshots(table, **named)
    else:
        getattr(table, f"to_{container}")(tmp_path / f"data.{container}")
        data = tb.Snapshots.read(tmp_path / f"data.{container}", **named)
    assert_clean(data)
    few = data.without(3).subsample(1)
    for names, labels, groups, x in zip(few.names, few.labels, few.groups, few.points):
        assert table.loc[names[0]].tolist()[1:] == [*x[0].tolist(), labels[0], groups[0]]
