"""Gridded files in the habits of particular models and archives."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from jaxda.io import read_field

LATITUDE, LONGITUDE = np.array([50.0, 51]), np.array([10.0, 11, 12])
VALUES = 280 + np.arange(6.0).reshape(2, 3)


@pytest.fixture
def read(tmp_path):
    def read(data, variable=None, **options):
        data.to_netcdf(tmp_path / "field.nc")
        return read_field(tmp_path / "field.nc", variable, **options)

    return read


def along(dim, labels, **attrs):
    """VALUES + i at the i-th label."""
    values = VALUES + np.arange(len(labels))[:, None, None]
    coordinates = {dim: (dim, labels, attrs), "lat": LATITUDE, "lon": LONGITUDE}
    return xr.DataArray(values, coordinates, (dim, "lat", "lon"), "t")


@pytest.mark.parametrize(
    ("array", "time"),
    [
        (along("date", [20200101, 20200201]), "2020-02-01"),
        (along("time", [20200101.0, 20200101.75], units="day as %Y%m%d.%f"), "2020-01-01T18:00"),
        (along("time", ["2020-01-01", "2020-01-02"]), "2020-01-02"),
        (along("time", [0.5, 1.5], units="months since 1960-01-01"), 1.5),
    ],
)
def test_times_that_are_not_cf_dates(read, array, time):
    assert_array_equal(read(array, time=time).values, VALUES + 1)


def test_february_30_spoils_no_other_date(read):
    array = along("time", [57, 59, 60], units="days since 2001-01-01", calendar="360_day")
    with pytest.warns(UserWarning, match="02-30"):
        assert_array_equal(read(array, time="2001-03-01").values, VALUES + 2)
    with pytest.raises(ValueError, match="no real date"):
        read(array[1])


def test_a_level_is_known_by_its_units(read):
    field = read(along("pfull", [850.0, 500.0], units="mb"), level="50000 Pa")
    assert_array_equal(field.values, VALUES + 1)


def test_the_experiment_version_of_era5(read):
    array = along("valid_time", np.array(["2020-01-01", "2020-01-02"], "M8[ns]"))
    array = array.assign_coords(expver=("valid_time", ["0001", "0005"]), number=0)
    assert_array_equal(read(array, time="last").values, VALUES + 1)
    assert read(array, select={"expver": 5}).time == np.datetime64("2020-01-02")


def test_cells_in_radians(read):
    cells = {
        "t": (("Time", "nCells"), [[280.0, 281]]),
        "latCell": ("nCells", np.radians([45, 90], dtype="f4"), {"units": "rad"}),
        "lonCell": ("nCells", np.radians([10, 350]), {"units": "rad"}),
        "xtime": ("Time", np.array(["2020-01-01_06:00:00  "], "S64")),
    }
    field = read(xr.Dataset(cells))
    assert field.dims == ("point",) and field.time == np.datetime64("2020-01-01T06")
    assert_allclose([field.latitude, field.longitude], [[45, 90], [10, 350]])
    assert field.latitude.max() <= 90


def test_attributes_decide_what_an_axis_is(read):
    def plane(y, x, /, **names):
        axes = {"y": ("y", LATITUDE, y), "x": ("x", LONGITUDE, x)}
        return xr.DataArray(VALUES, axes, name="t").rename(names)

    west = read(plane({"long_name": "Latitude"}, {"units": "degrees_west"}))
    assert_array_equal(west.longitude, [-12, -11, -10])
    assert_array_equal(west.values, VALUES[:, ::-1])
    rotated = [{"standard_name": f"grid_{name}"} for name in ("latitude", "longitude")]
    assert read(plane(*rotated, y="lat", x="lon")).latitude is None


def test_a_moving_nest_has_each_times_own_grid(read):
    dims, values = ("Time", "south_north", "west_east"), np.stack([VALUES, VALUES + 1]) - 280
    nest = xr.Dataset(dict.fromkeys(("T2", "XLAT", "XLONG"), (dims, values)))
    with pytest.raises(ValueError, match="moves with time.*select"):
        read(nest, "T2", time="last")
    assert_array_equal(read(nest, "T2", select={"Time": 1}).latitude, values[1])


@pytest.mark.parametrize("fill", [-9999, -32767, np.float32(9999.9)])
def test_a_fill_that_is_not_declared(read, fill):
    array = along("time", [0]).astype("f4")
    with pytest.warns(UserWarning, match="taken as missing"):
        field = read(array.where(array != 281, fill))
    assert_array_equal(field.values, np.where(VALUES == 281, np.nan, VALUES))


@pytest.fixture
def grib(tmp_path):
    """A file of messages with the given keys, the i-th of which is i everywhere."""
    eccodes = pytest.importorskip("eccodes")

    def write(*messages, sample="regular_ll_sfc_grib2"):
        with (tmp_path / "field.grib").open("wb") as file:
            for value, keys in enumerate(messages):
                message = eccodes.codes_grib_new_from_samples(sample)
                eccodes.codes_set_key_vals(message, keys)
                size = eccodes.codes_get_size(message, "values")
                eccodes.codes_set_values(message, np.full(size, float(value)))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
        return tmp_path / "field.grib"

    return write


def test_grib_with_several_types_of_level(grib):
    aloft = [{"shortName": "t", "typeOfLevel": "isobaricInhPa", "level": p} for p in (850, 500)]
    path = grib(*aloft, {"shortName": "t", "typeOfLevel": "surface"}, {"shortName": "2t"})
    for select in (None, {"typeOfLevel": "pressure"}):
        with pytest.raises(ValueError, match="`select` to {typeOfLevel: isobaricInhPa}, {typeOf"):
            read_field(path, "t", select=select)
    field = read_field(path, "t", level="500hPa", select={"typeOfLevel": "isobaricInhPa"})
    assert (field.values == 1).all()
    assert [read_field(path, name).values.mean() for name in ("2t", "t2m")] == [3, 3]


def test_a_grib_ensemble_includes_its_control(grib):
    member = {"productDefinitionTemplateNumber": 1, "shortName": "2t"}
    path = grib(*(member | {"number": i, "typeOfProcessedData": 3 + (i > 0)} for i in range(3)))
    assert_array_equal(read_field(path, member="all").values[:, 0, 0], [0, 1, 2])


def test_grib_parameters_with_no_name_are_kept_apart(grib):
    path = grib({"parameterNumber": 240}, {"parameterNumber": 241})
    with pytest.raises(ValueError, match="{parameterNumber: 241}"):
        read_field(path)
    field = read_field(path, select={"parameterNumber": 241})
    assert (field.values == 1).all() and field.units is None


def test_spectral_grib_is_not_taken_for_points(grib):
    with pytest.raises(ValueError, match="spherical harmonics"):
        read_field(grib({"shortName": "t"}, sample="sh_pl_grib2"))
