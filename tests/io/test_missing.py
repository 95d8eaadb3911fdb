"""Masked means missing, and a row with no value changes nothing."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxda import io

ROWS = [np.ma.masked_values([1.0, -999.0], -999), np.ma.masked_values([-999.0, 2.0], -999)]
GAPS = np.array([[1, np.nan], [np.nan, 2]])
each_form = pytest.mark.parametrize(
    "masked", [ROWS, np.ma.stack(ROWS).astype(int), [list(row) for row in ROWS]]
)


@each_form
def test_conversions(masked):
    assert_allclose(io.convert(masked, "degC", "K"), GAPS + 273.15)
    assert_allclose(io.convert_difference(masked, "km", "m"), 1000 * GAPS)


def test_what_is_under_a_mask_is_no_hint_of_units():
    observed = np.ma.array([280.0, 7, 7], mask=[0, 1, 1])
    assert io.unit_hint(observed, [280.0] * 3, "K") is None
    assert "Celsius" in io.unit_hint(observed.data, [280.0] * 3, "K")


@each_form
def test_a_field_is_written_with_its_gaps(masked, tmp_path):
    xr.DataArray([0.0, 0.0], {"x": [0.0, 1.0]}, name="u").to_netcdf(tmp_path / "in.nc")
    field = io.read_field(tmp_path / "in.nc")
    with io.netcdf_writer(tmp_path / "out.nc") as append:
        append(field.to_xarray(masked, [0, 1]))
        append(field.to_xarray(masked, [2, 3]))
    assert_array_equal(xr.load_dataarray(tmp_path / "out.nc"), [*GAPS, *GAPS])


def test_masked_cells_are_blank(tmp_path):
    columns = {"x": [1.5, 9], "n": [3, 9], "id": ["a", "b"], "t": np.zeros(2, "datetime64[s]")}
    columns = {name: np.ma.array(cells, mask=[0, 1]) for name, cells in columns.items()}
    io.write_csv(tmp_path / "t.csv", columns | {"listed": list(columns["x"])})
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert lines[1:] == ["1.5,3,a,1970-01-01T00:00:00Z,1.5", ",,,,"]


@pytest.mark.parametrize(
    "row",
    [
        "none,failed,?,unknown,x,999,hPa,",
        "0,-1,1e9,-400,S,0,,NaN",
        "99999999999999,0,,,,,,-9999",
    ],
)
def test_a_row_with_no_value_changes_no_other(row, tmp_path):
    good = ["1577880000,0.5,10,20,W,500,K,250", "1577883600,0.25,11,21,E,850,K,270"]
    lines = ["time,std,lat,lon,ew,pressure,units,value", good[0], row, good[1]]
    (tmp_path / "y.csv").write_text("\n".join(lines))
    found = io.read_observations(tmp_path / "y.csv", value="value", error="std")
    assert list(found.rejection) == ["", "missing value", ""] and found.units == "K"
    expected = {"error": [0.5, 0.25], "latitude": [10, 11], "longitude": [-20, 21]}
    expected |= {"level": [500, 850], "time": np.array(["2020-01-01T12", "2020-01-01T13"], "M8")}
    for name, values in expected.items():
        assert_array_equal(getattr(found, name)[::2], values, name)


def test_a_row_with_no_value_keeps_its_place_and_may_settle_the_order_of_dates(tmp_path):
    (tmp_path / "y.csv").write_text("date,x,u\n01/02/2020,1,5\n13/02/2020,2,\n")
    found = io.read_observations(tmp_path / "y.csv", value="u")
    assert_array_equal(found.time, np.array(["2020-02-01", "2020-02-13"], "M8"))
    assert_array_equal(found.x, [1, 2])


def test_steps_that_are_whole_to_round_off_are_whole(tmp_path):
    io.write_csv(tmp_path / "y.csv", {"step": np.array([0.1, 0.3, 0.7]) / 0.1, "u": [1, 2, 3]})
    assert io.read_observations(tmp_path / "y.csv", value="u").step.tolist() == [1, 3, 7]
