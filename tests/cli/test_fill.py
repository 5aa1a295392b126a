"""`fill` writes what it reads, with new frames in between.

Most tests put a cross-fade in place of the fit, so that every value is known exactly.
"""

import json
import sys

import netCDF4
import numpy as np
import pytest
import tifffile
import torch
import xarray as xr
from PIL import Image

from torchbridge.cli import filled_frames, main
from torchbridge.cli.packing import Packing

RAMP = np.arange(48).reshape(6, 8)


def ramp(times, dtype="float32"):
    """Return frames that grow by 8 in each unit of time, which a cross-fade fills exactly."""
    return (RAMP + 8 * np.asarray(times, float)[:, None, None]).astype(dtype)


class CrossFade:
    def __init__(self, frames, times):
        self.frames = frames.nan_to_num(7.0)
        self.times = times.numpy()
        self.report = {"notes": []}

    def mean(self, ts):
        weights = np.array([np.interp(ts, self.times, row) for row in np.eye(len(self.times))])
        return torch.tensordot(torch.tensor(weights.T), self.frames, 1)

    def sample(self, ts, *, generator):
        mean = self.mean(ts)
        return mean + 1e6 * torch.randn(mean.shape, generator=generator).sign()


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def fill(monkeypatch, capsys):
    class Blank:
        def savefig(self, path):
            path.touch()

    monkeypatch.setattr(filled_frames, "fill_frames", CrossFade)
    monkeypatch.setattr(filled_frames, "beside_cross_fade", lambda *_: Blank())

    def run(words, status=0):
        assert main(["fill", *words.split(), "--out", "run"]) == status
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return run


@pytest.fixture
def refused(fill, tmp_path):
    def run(words, reason):
        message = fill(words, 1)
        assert reason in message
        assert message.count("\n") == 1
        assert not (tmp_path / "run").exists()

    return run


def test_a_moving_blob_is_moved_and_not_faded(tmp_path):
    y, x = np.mgrid[:24, :32]
    blob = np.array([np.exp(-((x - 8 - 2 * t) ** 2 + (y - 12) ** 2) / 10) for t in range(9)])
    np.save("blob.npy", blob[::2])
    assert main(["fill", "blob.npy", "--factor", "2", "--samples", "1", "--out", "run"]) == 0
    filled = np.load("run/filled.npy")
    faded = (blob[:-2:2] + blob[2::2]) / 2
    assert np.array_equal(filled[::2], blob[::2])
    assert np.array_equal(np.load("run/sample_1.npy")[::2], blob[::2])
    assert np.std(filled[1::2] - blob[1::2]) < 0.3 * np.std(faded - blob[1::2])
    assert json.loads((tmp_path / "run/report.json").read_text())["given"] == [0, 2, 4, 6, 8]
    assert Image.open("run/comparison.png").width > 500


@pytest.mark.parametrize(
    ("suffix", "dtype"), [("png", "uint8"), ("png", "uint16"), ("tif", "int16"), ("tif", "float32")]
)
def test_a_folder_is_read_in_natural_order(fill, tmp_path, suffix, dtype):
    (tmp_path / "in").mkdir()
    for number, frame in zip((9, 10, 11), ramp(range(3), dtype)):
        if suffix == "tif":
            tifffile.imwrite(f"in/f{number}.tif", frame, resolution=(4, 4))
        else:
            Image.fromarray(frame).save(f"in/f{number}.png")
    assert "f9" in fill("in --factor 4 --samples 1").splitlines()[1].split(": ")[1][:2]
    fill("in --factor 2 --overwrite")
    assert not (tmp_path / "run/sample_1").exists()
    read = tifffile.imread if suffix == "tif" else Image.open
    filled = np.array([read(path) for path in sorted(tmp_path.glob("run/filled/*"))])
    assert filled.dtype == dtype
    assert np.array_equal(filled, ramp(np.arange(5) / 2))
    assert "is read by this run" in fill("run/filled --factor 2 --overwrite", 1)


@pytest.mark.parametrize("axis", [1, 3])
def test_colours_are_filled_one_by_one(fill, axis):
    def coloured(times):
        return np.stack([ramp(times), 2 * ramp(times), 200 - ramp(times)], axis).astype("uint8")

    np.save("in.npy", coloured([0, 1]))
    assert "3 channels" in fill("in.npy --factor 2")
    assert np.array_equal(np.load("run/filled.npy"), coloured([0, 0.5, 1]))


def test_npz_keeps_its_names_and_uneven_times(fill, refused):
    frames = ramp([0, 1, 4])
    frames[1, 2, 3] = np.nan
    np.savez("in.npz", rain=frames, snow=frames, times=[0, 1, 4], pixel=2.5)
    refused("in.npz --at 2", "holds rain, snow. Choose one with --variable")
    refused("in.npz --at 5 --variable rain", "outside the frames")
    assert "1 missing" in fill("in.npz --at 3 0.5 4 --variable rain")
    with np.load("run/filled.npz") as filled:
        assert filled["times"].tolist() == [0, 0.5, 1, 3, 4]
        assert filled["pixel"] == 2.5
        assert filled["rain"][2, 2, 3] == 7
        assert np.array_equal(filled["rain"][:, :2], ramp(filled["times"])[:, :2])


def test_imagej_keeps_its_pixel_size_and_interval(fill):
    fields = {"axes": "TYX", "unit": "um", "finterval": 2.0}
    tifffile.imwrite("in.tif", ramp([0, 2], "u2"), imagej=True, resolution=(4, 2), metadata=fields)
    fill("in.tif --factor 4")
    with tifffile.TiffFile("run/filled.tif") as tiff:
        assert np.array_equal(tiff.asarray(), ramp(np.arange(5) / 2))
        assert tiff.pages.first.resolution == (4, 2)
        assert (tiff.imagej_metadata["unit"], tiff.imagej_metadata["finterval"]) == ("um", 0.5)


def test_ome_keeps_its_pixel_size_and_stamps(fill):
    fields = {"axes": "TYX", "PhysicalSizeX": 0.3, "Plane": {"DeltaT": [0.0, 1.0, 5.0]}}
    tifffile.imwrite("in.ome.tif", ramp([0, 1, 5]), photometric="minisblack", metadata=fields)
    fill("in.ome.tif --factor 2")
    with tifffile.TiffFile("run/filled.ome.tif") as tiff:
        pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
        assert [plane["DeltaT"] for plane in pixels["Plane"]] == [0, 0.5, 1, 3, 5]
        assert pixels["PhysicalSizeX"] == 0.3
        assert np.array_equal(tiff.asarray(), ramp([0, 0.5, 1, 3, 5]))


def test_pages_written_one_by_one_are_all_read_with_their_dates(fill):
    for hour, frame in zip((0, 1, 5), ramp([0, 1, 5])):
        tifffile.imwrite("in.tif", frame, append=True, datetime=f"2024:03:01 0{hour}:00:00")
    fill("in.tif --at 2024-03-01T02:00")
    with tifffile.TiffFile("run/filled.tif") as tiff:
        assert [page.datetime.hour for page in tiff.pages] == [0, 1, 2, 5]
        assert np.allclose(tiff.asarray(), ramp([0, 1, 2, 5]))


def test_lzw_pages_are_read(fill):
    first, *others = map(Image.fromarray, ramp([0, 1], "uint16"))
    first.save("in.tif", save_all=True, append_images=others, compression="tiff_lzw")
    fill("in.tif --factor 2")
    assert np.array_equal(tifffile.imread("run/filled.tif"), ramp([0, 0.5, 1]))


@pytest.mark.parametrize("imagej", [False, True])
def test_a_truncated_tiff_is_not_read_in_part(refused, tmp_path, imagej):
    with tifffile.TiffWriter("in.tif", imagej=imagej) as tiff:
        for frame in ramp(range(30)):
            tiff.write(frame, metadata={} if imagej else None, contiguous=imagej)
    whole = (tmp_path / "in.tif").read_bytes()
    (tmp_path / "in.tif").write_bytes(whole[: len(whole) // 3])
    refused("in.tif --factor 2", "is damaged")


def radar(calendar="standard"):
    days = xr.date_range("2001-02-28", periods=4, calendar=calendar)
    coordinates = {"time": days[[0, 1, 3]], "y": ("y", -np.arange(6.0), {"units": "km"})}
    rain = xr.DataArray(ramp([0, 1, 3]), coordinates, ("time", "y", "x"), attrs={"units": "mm"})
    return xr.Dataset({"rain": rain.transpose("y", "time", "x"), "crs": 0}, attrs={"title": "A"})


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("factor", [2, 3])
def test_netcdf_keeps_its_labels_and_never_wraps(fill, calendar, factor):
    given = radar(calendar)
    packing = {"dtype": "int16", "scale_factor": 1 / 3, "add_offset": 5.0, "_FillValue": -32768}
    given.to_netcdf("in.nc", encoding={"rain": packing})
    assert "clipped" in fill(f"in.nc --factor {factor} --samples 1")
    days = np.interp(np.arange(2 * factor + 1), [0, factor, 2 * factor], [0, 1, 3])
    filled = xr.load_dataset("run/filled.nc")
    xr.testing.assert_allclose(filled.isel(time=slice(None, None, factor)), given)
    assert (filled.attrs, filled.rain.attrs) == (given.attrs, given.rain.attrs)
    assert filled.y.attrs == {"units": "km"}
    assert filled.time.dt.hour.values.tolist() == (np.rint(24 * days) % 24).tolist()
    assert filled.rain.encoding["dtype"] == "int16"
    assert np.allclose(filled.rain.transpose("time", ...), ramp(days))
    extremes = np.unique(xr.load_dataset("run/sample_1.nc").rain.isel(time=1))
    assert np.allclose(extremes, [5 - 32767 / 3, 5 + 32767 / 3])


def test_times_stored_as_floats_keep_their_unit(fill):
    radar().to_netcdf("in.nc", encoding={"time": {"units": "days since 1900-01-01", "dtype": "f8"}})
    fill("in.nc --factor 3")
    time = xr.load_dataset("run/filled.nc", decode_times=False).time
    assert time.units == "days since 1900-01-01"
    assert np.allclose(time - time[0], np.array([0, 1, 2, 3, 5, 7, 9]) / 3)


def test_a_time_that_differs_by_rounding_is_the_frames_own(fill):
    np.savez("in.npz", frames=ramp([0, 1]), times=np.float32([100.3, 100.4]))
    assert "3 frames, 1 of them new" in fill("in.npz --at 100.3 100.35")


def test_a_date_is_read_in_the_files_calendar(fill):
    radar("360_day").to_netcdf("in.nc")
    fill("in.nc --at 2001-02-30")
    filled = xr.load_dataset("run/filled.nc").rain.transpose("time", ...)
    assert np.allclose(filled, ramp([0, 1, 2, 3]))


def test_a_new_value_never_becomes_the_mark_for_a_missing_one():
    packing = Packing(np.dtype("int8"), reserved=[0, 127])
    levels, clipped = packing.pack(np.array([-0.2, 0.2, 500, -500]))
    assert (levels.tolist(), clipped) == ([-1, 1, 126, -128], 2)
    assert Packing(np.dtype("int64")).pack(np.array([1e30]))[0] > 0


def test_bad_frames_are_refused_before_any_work(refused, tmp_path, monkeypatch):
    monkeypatch.setattr(filled_frames, "fill_frames", None)
    (tmp_path / "in").mkdir()
    for size in (5, 6):
        Image.new("L", (size, 5)).save(f"in/{size}.png")
        tifffile.imwrite("unlike.tif", np.zeros((5, size), "uint8"), append=True)
    refused("in --factor 2", "6.png is 5 x 6")
    refused("unlike.tif --factor 2", "unlike")
    tifffile.imwrite("photo.tif", np.zeros((8, 8, 3), "uint8"))
    refused("photo.tif --factor 2", "one image")
    np.save("photo.npy", np.zeros((8, 8, 3)))
    refused("photo.npy --factor 2", "one colour image")
    np.save("in.npy", ramp([0, 1, 2]))
    refused("in.npy --factor 2 --times 0 2 1", "out of order")
    refused("in.npy --factor 2 --times 0 2", "3 frames, but 2 times")
    refused("in.npy --factor 1000000000000", "limit")
    refused("in.npy --factor 2 --variable rain", "--variable is for")
    radar().isel(time=[0, 2, 1]).to_netcdf("in.nc")
    refused("in.nc --factor 2", "out of order")
    for suffix in ("nc", "npy", "npz", "tif"):
        (tmp_path / f"text.{suffix}").write_text("no frames")
        refused(f"text.{suffix} --factor 2", "is damaged")
    monkeypatch.setitem(sys.modules, "xarray", None)
    refused("in.nc --factor 2", '".[xarray]"')


@pytest.mark.parametrize("mark", ["-9999.9", "1e+20", "-3.40282e+38", "-3.4028234663852886e+38"])
def test_gdal_s_mark_is_missing_and_zeros_are_not(fill, mark):
    frames = ramp([0, 1, 2, 3, 4])
    frames[1, 2, 2] = float(mark)
    tifffile.imwrite("in.tif", frames, extratags=[(42113, "s", 0, mark, False)])
    fill("in.tif --factor 1")
    frames[1, 2, 2] = 7
    assert np.array_equal(tifffile.imread("run/filled.tif"), frames)


@pytest.mark.parametrize("dtype", ["f4", "i2"])
def test_cells_of_netcdf_that_were_never_written_are_missing(fill, dtype):
    frames = ramp([0, 1, 2], dtype)
    with netCDF4.Dataset("in.nc", "w") as dataset:
        for name, size in zip(("time", "y", "x"), frames.shape):
            dataset.createDimension(name, size)
        variable = dataset.createVariable("v", dtype, ("time", "y", "x"))
        variable[:] = np.ma.masked_equal(frames, 60)
    fill("in.nc --factor 1")
    assert np.array_equal(xr.load_dataset("run/filled.nc").v, np.where(frames == 60, 7, frames))


def test_stamps_of_minutes_are_dates(fill):
    np.save("in.npy", ramp([0, 2, 4]))
    fill("in.npy --times 202403012330 202403012350 202403020010 --at 202403020000")
    assert np.allclose(np.load("run/filled.npy"), ramp([0, 2, 3, 4]))
