"""Dates with zones, out of order, and in NetCDF's own units."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from torchrace import InputError, calibrate, load_problem
from torchrace.datafiles import Selection, read
from torchrace.datafiles.dates import as_dates

xr = pytest.importorskip("xarray")
TIMES = pd.date_range("2021-03-01", periods=4, freq="6h", name="time")
UNKNOWN = {"prior": {"mean": 0, "sd": 1}}


def times_in(file, name=None):
    return read(Selection(Path(file), name), (None,), dates=True).values


@pytest.mark.parametrize("zone", [None, "UTC", "Asia/Kolkata"])
def test_dated_observations_meet_their_outputs_in_any_order(zone):
    level = pd.Series([1.0, 2, 4, 8], TIMES.tz_localize(zone), name="level")
    level.iloc[[2, 0, 3, 1]].to_csv("level.csv")
    data = {"observations": {"file": "level.csv", "name": "level"}, "noise_sd": 1}
    problem = load_problem(model=lambda u: level, data=data, **UNKNOWN)
    assert problem.forward(problem.prior.mean).tolist() == [4, 1, 8, 2]


@pytest.mark.parametrize(("form", "warned"), [("%Y/%m/%d", False), ("%d.%m.%Y", True)])
def test_dates_that_cannot_be_matched_are_warned_of(form, warned, caplog):
    level = pd.Series([1.0, 2], pd.date_range("2021-03-01", periods=2, name="day"), name="level")
    level[::-1].to_csv("level.csv", date_format=form)
    data = {"observations": {"file": "level.csv", "name": "level"}, "noise_sd": 1}
    for _ in range(2):  # A second problem in the same process is warned again.
        problem = load_problem(model=lambda u: level, data=data, **UNKNOWN)
        outputs = problem.forward(problem.prior.mean.expand(3, -1))
        assert outputs[0].tolist() == ([1, 2] if warned else [2, 1])
    assert caplog.text.count("go by their order") == 2 * warned


def test_a_file_may_hold_dates_alone():
    TIMES.to_frame().to_csv("times.csv", index=False)
    assert np.array_equal(times_in("times.csv"), TIMES)


@pytest.mark.parametrize("dimension", ["time", "row"])
def test_netcdf_times_keep_their_unit(dimension):
    pytest.importorskip("netCDF4")
    xr.Dataset({"time": (dimension, TIMES.values)}).to_netcdf("times.nc")
    assert np.array_equal(times_in("times.nc", "time"), TIMES)


def test_netcdf_months_stay_numbers():
    pytest.importorskip("netCDF4")
    months = xr.Variable("time", [0.5, 1.5], {"units": "months since 1990-01-01"})
    xr.Dataset({"rain": ("time", [3.0, 4])}, {"time": months}).to_netcdf("rain.nc")
    found = read(Selection(Path("rain.nc")), (None,))
    assert found.values.tolist() == [3, 4]
    assert found.axes[0].labels.tolist() == [0.5, 1.5]


def test_dates_reach_far_and_bad_ones_are_named():
    assert (
        as_dates(["0850/01/02", "2500-01-01T01:00+01:00"]).tolist()
        == np.array(["0850-01-02", "2500-01-01"], "datetime64[us]").tolist()
    )
    with pytest.raises(InputError, match="no such date as '2021-02-30'"):
        as_dates(["2021-02-28", "2021-02-30"])


def test_a_record_is_put_in_the_order_of_its_dates():
    walk = np.random.default_rng(0).normal(size=(300, 1)).cumsum(0)
    record = pd.DataFrame(walk, pd.date_range("2020-01-01", periods=300))
    misfits = [
        (problem := load_problem(model=lambda u: u, data={"series": each}, **UNKNOWN)).misfit(
            problem.observations + 1
        )
        for each in (record, record.sample(frac=1, random_state=0))
    ]
    assert misfits[1] == pytest.approx(misfits[0])


def test_dates_that_were_saved_as_numbers_do_not_go_by_order_in_silence(caplog):
    Path("flow.csv").write_text("Date,flow\n43862,2\n43861,1\n")
    outputs = pd.Series([1.0, 2], pd.date_range("2020-01-31", periods=2))
    calibrate(
        model=lambda u: u[0] * outputs,
        prior={"mean": [1], "sd": 1},
        data={"observations": {"file": "flow.csv", "name": "flow"}, "noise_sd": 1},
        out=False,
    )
    assert "go by their order" in caplog.text
