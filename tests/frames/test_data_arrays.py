"""A DataArray gives the frames that its values give, under its own labels."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torchbridge as tb

DAYS = [0, 1, 3]
Y, X = np.mgrid[:12, :16]
VALUES = np.array([np.exp(-((X - 5 - 2 * t) ** 2 + (Y - 6) ** 2) / 6) for t in DAYS])
VALUES += 0.02 * np.random.default_rng(0).normal(size=VALUES.shape)


def labelled(times):
    coordinates = {"time": times[DAYS], "y": ("y", -np.arange(12.0), {"units": "km"})}
    array = xr.DataArray(VALUES, coordinates, ("time", "y", "x"), "rain", {"units": "mm"})
    return array.transpose("y", "x", "time")


@pytest.fixture(scope="module")
def plain():
    return tb.fill_frames(VALUES, DAYS)


@pytest.mark.parametrize(
    ("times", "spelled"),
    [
        (xr.date_range("2001-02-28", periods=4), "2001-03-02"),
        (xr.date_range("2001-02-28", periods=4, calendar="360_day"), "2001-02-30"),
        (pd.to_timedelta(range(4), "D"), "48h"),
        (np.arange(4), 2),
    ],
)
def test_times_and_labels_come_from_the_array(plain, times, spelled):
    frames = labelled(times)
    bridge = tb.fill_frames(frames)
    mean = bridge.mean(spelled)
    assert np.allclose(mean, plain.mean(2.0))
    assert (mean.name, mean.attrs, mean.time) == ("rain", {"units": "mm"}, times[2])
    xr.testing.assert_identical(mean.y.drop_vars("time"), frames.y)
    xr.testing.assert_allclose(bridge.mean(frames.time[1]), frames.isel(time=1), atol=1e-3)
    sample = bridge.sample(times[1:3], generator=torch.Generator().manual_seed(0))
    expected = plain.sample([1.0, 2.0], generator=torch.Generator().manual_seed(0))
    assert sample.dims == frames.dims
    assert np.allclose(sample.transpose("time", ...), expected)
    with pytest.raises(ValueError, match="Cannot read 'noon' as a time"):
        bridge.mean("noon")


def test_what_is_no_field_in_time_is_refused():
    frames = labelled(np.arange(4))
    with pytest.raises(ValueError, match="band holds channels"):
        tb.fill_frames(frames.expand_dims(band=3))
    with pytest.raises(ValueError, match="is a time"):
        tb.fill_frames(frames.isel(time=0))
    with pytest.raises(ValueError, match="out of order"):
        tb.fill_frames(frames.isel(time=[1, 0, 2]))
    with pytest.raises(ValueError, match="still packed"):
        tb.fill_frames(frames.assign_attrs(_FillValue=-999))


def test_values_outside_the_valid_range_are_missing():
    frames = labelled(np.arange(4)).copy()
    frames[0, 0, 1] = np.nan
    marked = frames.fillna(-999).assign_attrs(valid_range=[-1, 2])
    assert np.array_equal(tb.fill_frames(marked).mean(0.5), tb.fill_frames(frames).mean(0.5))


def test_dates_in_a_zone_are_those_of_utc(plain):
    bridge = tb.fill_frames(labelled(pd.date_range("2001-02-28", periods=4, tz="Etc/GMT-2")))
    assert np.allclose(bridge.mean("2001-03-01T22:00"), plain.mean(2.0))


def test_a_variable_of_netcdf_keeps_its_mask(tmp_path):
    masked = np.ma.masked_greater(VALUES, 0.9)
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as dataset:
        for name, size in zip("tyx", VALUES.shape):
            dataset.createDimension(name, size)
        variable = dataset.createVariable("v", "f8", tuple("tyx"), fill_value=-999)
        variable[:] = masked
        assert torch.equal(tb.fill_frames(variable).mean(0.5), tb.fill_frames(masked).mean(0.5))
