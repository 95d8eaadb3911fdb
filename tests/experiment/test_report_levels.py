"""The levels and variables of reports, through a config."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jaxda.config.schema import Config
from jaxda.experiment import run
from jaxda.experiment.assembly import assemble

PLACE = "2020-01-01T12:00Z,50,0"
BY_ROW = {"file": "reports.csv", "variable": {"column": "what"}, "error": {"column": "sigma"}}


def reports(header, *rows, file="reports.csv"):
    Path(file).write_text("\n".join([f"time,lat,lon,{header}", *(f"{PLACE},{x}" for x in rows)]))


@pytest.fixture
def upper_air(write):
    """A config, given its observations, for t and u on three levels and a 2 m temperature."""
    coordinates = {"lat": [50.0, 51.0], "lon": [0.0, 1.0], "time": np.datetime64("2020-01-01T12")}
    coordinates["level"] = "level", [25000.0, 50000, 100000], {"units": "Pa"}
    aloft = ("level", "lat", "lon")
    fields = {
        "t": (aloft, np.full((3, 2, 2), 250.0), {"units": "K"}),
        "u": (aloft, np.full((3, 2, 2), 10.0), {"units": "m s-1"}),
        "t2m": (aloft[1:], np.full((2, 2), 280.0), {"units": "K"}),
    }
    xr.Dataset(fields, coordinates).to_netcdf("first.nc")
    first = {"file": "first.nc", "variable": list(fields), "level": "all", "covariance": {"std": 2}}
    settings = {"background": first, "method": "oi", "output": {"skip": ["report"]}}
    return lambda more=None, **keys: write(settings | (more or {}), observations=BY_ROW | keys)


def table_of(config):
    return assemble(Config.load(config)).sources[0].table


def test_each_row_corrects_its_own_variable_at_its_own_level(upper_air):
    rows = ["t,500,255,1", "U,250,20,2", "t2m,1001,283,1", "t2m,250,220,1"]
    rows += ["q,500,0.1,1", "t,,250,1", "t,100,210,1"]
    reports("what,p [hPa],value,sigma", *rows)
    reports("what,p [hPa],value", "t,500,256", "u,250,15", "t2m,250,220", file="withheld.csv")
    summary = run(upper_air({"verification": "withheld.csv"}), "out")

    found = xr.load_dataset("out/analysis.nc").isel(time=0, lat=0, lon=0)
    assert_allclose([*found.t, *found.u, found.t2m], [250, 254, 250, 15, 10, 10, 282.4])
    table = pd.read_csv("out/departures.csv").fillna({"reason": "", "level_units": ""})
    assert list(table.variable) == ["t", "u", "t2m", "t2m", "q", "t", "t"]
    rejected = ["other level", "other variable", "missing level", "above the top"]
    assert list(table.reason) == ["", "", "", *rejected]
    assert_allclose(table.level, [5e4, 25e3, np.nan, 250, 500, np.nan, 1e4])
    assert list(table.level_units) == ["Pa", "Pa", "", "hPa", "hPa", "", "Pa"]
    scores = {each["variable"]: each["rmse"] for each in summary["scores"]["overall"]}
    assert scores == pytest.approx({"t": 2, "u": 0}, abs=1e-6)


def test_units_bounds_and_errors_go_by_variable(upper_air):
    reports("what,level,value,units", "t,5e4,-20,degC", "u,5e4,36,km/h", "u,25e3,720,km/h")
    settings = {"error": {"std": {"t": "9 degF", "u": "3 m/s"}}, "bounds": {"u": [-100, 100]}}
    table = table_of(upper_air(**settings))
    assert_allclose(table[["value", "error"]], [[253.15, 5], [10, 3], [200, 3]])
    assert list(table.reason) == ["", "", "out of bounds"]
    table = table_of(upper_air(**settings, units={"u": "m/s"}, unit_check=False))
    assert_allclose(table.value, [253.15, 36, 720])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"error": {"std": 1}}, "one `error.std` cannot serve t in K, u in m s-1"),
        ({"error": {"std": {"t": 1}}}, "no entry for u"),
        ({"bounds": [0, 300]}, "one `bounds` cannot serve"),
        ({"bounds": {"v": [0, 1]}}, "`bounds` names v, but the background has"),
        ({"units": "K"}, "for u, cannot convert.*`units` by variable"),
        ({"variable": {"column": "sigma"}}, "names 1, but the background has"),
        ({"variable": {"name": "what"}}, "as in {column: variable}"),
        ({"level": False}, "the reports have none"),
        ({"level_units": "m"}, "another kind of level"),
    ],
)
def test_settings_that_do_not_fit_are_refused(upper_air, keys, message):
    reports("what,altitude,value,sigma", "t,500,255,1", "u,250,20,1")
    with pytest.raises(ValueError, match=message):
        table_of(upper_air(**{"level": "altitude", "level_units": "hPa"} | keys))


def test_two_levels_of_a_sonde_neither_repeat_nor_crowd_each_other(upper_air):
    levels = [1000, 500, 500, 480, 250]
    reports("what,p [hPa],value,sigma", *(f"t,{level},251,1" for level in levels))
    assert list(table_of(upper_air()).reason) == ["", "", "duplicate", "", ""]
    assert list(table_of(upper_air(thinning="50km")).reason) == ["", "", "duplicate", "thinned", ""]


def test_aircraft_never_correct_a_2_m_field(stations, write):
    rows = "time,lat,lon,t,pressure", f"{PLACE},292,1002.5", "2020-01-01T12:00Z,52,-2,221,250"
    Path("reports.csv").write_text("\n".join(rows))
    assert not run(write(stations), "out")["warnings"]
    increment = xr.load_dataarray("out/analysis.nc")[0] - xr.load_dataarray("first.nc")
    assert_allclose(increment.values.ravel(), 0.8 * (292 - 290) * np.eye(12)[10], atol=1e-9)
    with pytest.raises(ValueError, match="1 other level.*set `level`"):
        run(write(stations), "out", overrides=["observations.where={t: 221}"])


def test_a_toy_models_other_variables_are_no_levels(write):
    xr.DataArray(np.zeros(2), {"x": [0.0, 1.0]}, name="u").to_netcdf("first.nc")
    Path("reports.csv").write_text("x,u,depth,pressure\n0,1,100,500\n1,2,140,850\n")
    first = {"file": "first.nc", "covariance": {"std": 2}}
    observations = {"file": "reports.csv", "error": {"std": 1}}
    table = table_of(write({"background": first, "observations": observations, "method": "oi"}))
    assert list(table.reason) == ["", ""] and "level" not in table
