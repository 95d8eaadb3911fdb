"""The field's own formats through a config, against a dense Kalman update."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jaxda import io
from jaxda.experiment import run

QUIET = {"output": {"skip": ["report"]}, "method": "oi"}


def background(value, time, **coordinates):
    """Uniform, on a grid that holds the globe in four cells, so that H is easily written out."""
    grid = {"lat": [90.0, -90.0], "lon": [-180.0, -90.0, 0.0, 90.0]}
    field = xr.DataArray(np.full((2, 4), value), grid, name="t", attrs={"units": "degC"})
    field.assign_coords(time=np.datetime64(time), **coordinates).to_netcdf("first.nc")
    return {"file": "first.nc", "covariance": {"std": 2}}


def hats(positions, count):
    """The weights of linear interpolation on a ring of so many points, a unit apart."""
    apart = (np.asarray(positions)[:, None] - np.arange(count) + count / 2) % count - count / 2
    return np.maximum(1 - np.abs(apart), 0)


def increment(H, departures, errors):
    return 4 * H.T @ np.linalg.solve(4 * H @ H.T + np.diag(errors**2), departures)


def test_ioda_brings_its_errors_flags_and_units(data, write):
    file = data / "data/ioda/sfc_tv_obs_2018041500_v3.nc4"
    # A field 2 m above the ground, beside reports whose level is their station's pressure.
    first = background(10.0, "2018-04-15", height=((), 2.0, {"units": "m"}))
    summary = run(write(QUIET, background=first, observations={"file": str(file)}), "out")
    assert not summary["warnings"]

    raw = {name: xr.load_dataset(file, group=name) for name in ("ObsValue", "ObsError", "PreQC")}
    y, errors, flags = (group.virtualTemperature.values.astype(float) for group in raw.values())
    places, good = xr.load_dataset(file, group="MetaData"), flags <= 3
    north = (places.latitude.values.astype(float) + 90) / 180
    rows = np.column_stack([north, 1 - north])
    H = rows[:, :, None] * hats((places.longitude.values.astype(float) + 180) / 90, 4)[:, None]
    expected = 10 + increment(H.reshape(-1, 8)[good], y[good] - 283.15, errors[good])
    np.testing.assert_allclose(xr.load_dataarray("out/analysis.nc").values.ravel(), expected)
    assert list(pd.read_csv("out/departures.csv").used) == list(good)


@pytest.mark.parametrize("kind", ["ascii", "binary"])
def test_dart_reports_are_used_on_their_own_level(data, write, kind):
    file = str(data / f"data/dart/obs_seq.final.{kind}.small")
    reports = io.read_observations(file, value="ACARS_TEMPERATURE")
    level = (), reports.level[0] / 100, {"units": "hPa"}
    first = background(-40.0, reports.time[0], level=level)
    observations = {"file": file, "value": "ACARS_TEMPERATURE"}
    run(write(QUIET, background=first, observations=observations), "out")
    table = pd.read_csv("out/departures.csv")
    assert list(table.used) == list(reports.level == reports.level[0])
    assert "other level" in set(table.reason)
    assert (table.value[0], table.error[0]) == pytest.approx(
        (reports.value[0] - 273.15, reports.error[0])
    )


def test_darts_ring_from_0_to_1_is_the_whole_of_ours(data, write):
    file = str(data / "data/dart/obs_seq.1d.final")
    xr.DataArray(np.zeros(40), {"x": np.arange(1.0, 41)}, name="u").to_netcdf("first.nc")
    first = {"file": "first.nc", "covariance": {"std": 2}}
    config = write(QUIET, background=first, observations={"file": file})
    run(config, "out", overrides=["start=3600"])
    reports = io.read_observations(file)
    expected = increment(hats(40 * reports.x, 40), reports.value, reports.error)
    np.testing.assert_allclose(xr.load_dataarray("out/analysis.nc")[0], expected, atol=1e-12)
    with pytest.raises(ValueError, match="DART's times are in seconds"):
        run(config, "other", overrides=["model=lorenz96"])


def test_grib_members_are_the_first_ensemble(data, write):
    pytest.importorskip("cfgrib")
    file = str(data / "data/grib/era5-levels-members.grib")
    raw = xr.load_dataset(file, engine="cfgrib", indexpath="").z.astype(float)
    X = raw.sel(isobaricInhPa=500, time="2017-01-01T12:00")
    seen = X.sel(latitude=51, longitude=357).values
    pd.DataFrame({"lat": [51], "lon": -3, "z [dam]": seen.mean() / 98.0665 + 0.5}).to_csv("y.csv")
    first = {"file": file, "variable": "z", "level": 500, "time": "2017-01-01T12:00Z"}
    first |= {"member": "all", "covariance": {"std": 1}}
    observations = {"file": "y.csv", "error": "2 m"}
    run(write(QUIET, background=first, observations=observations, method="etkf"), "out")
    gain = np.tensordot(seen - seen.mean(), X, 1) / 9 / (seen.var(ddof=1) + (2 * 9.80665) ** 2)
    found = xr.load_dataarray("out/analysis.nc")[0] - X.mean("number")
    np.testing.assert_allclose(found, gain * 5 * 9.80665, atol=1e-6)
