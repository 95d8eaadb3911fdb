"""The corners of IODA and DART that the real samples do not reach, in files written here."""

import struct

import netCDF4
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxda.io import read_observations


def test_ioda_with_channels_and_gaps(tmp_path):
    path = tmp_path / "radiances"
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 2)
        file.createDimension("Channel", 2)
        file.createVariable("Channel", "i4", "Channel")[:] = [7, 9]
        for name, values in {
            "latitude": [1, 2],
            "longitude": [350, 10],
            "dateTime": [60, -1],
        }.items():
            file.createVariable(f"MetaData/{name}", "i8", "Location", fill_value=-1)[:] = values
        file["MetaData/dateTime"].units = "seconds since 2020-01-01T00:00:00Z"
        for name in ("ObsValue/brightnessTemperature", "ObsValue/albedo"):
            variable = file.createVariable(name, "f4", ("Location", "Channel"))
            variable[:] = [[-3.3687953e38, 251], [252, 253]]
    with pytest.raises(ValueError, match="`value` to one of brightnessTemperature, albedo"):
        read_observations(path)
    reports = read_observations(path, value="brightness_temperature", extra="Channel")
    assert_array_equal(reports.extra["Channel"], [7, 9, 7, 9])
    assert list(reports.rejection) == ["missing value", "", "missing time", "missing time"]
    reports = read_observations(path, value="brightnessTemperature", where={"Channel": 9})
    assert_array_equal([reports.value, reports.longitude], [[251, 253], [-10, 10]])
    assert reports.time[0] == np.datetime64("2020-01-01T00:01")


def binary_sequence(order, location):
    """Two reports; the first has data of its own that are as long as a time and as the links."""
    records = [("12s", b"obs_sequence"), ("20s", b"obs_type_definitions"), ("i", 1)]
    records += [("i31s", 4, b"GPSRO_REFRACTIVITY".ljust(31)), ("4i", 1, 1, 2, 2)]
    records += [("64s", b"observations".ljust(64)), ("64s", b"QC".ljust(64)), ("2i", 1, 2)]
    for value, flag, own in [(1.5, 0, [("d", 9.0), ("3i", 1, 2, 3)]), (2.5, 15, [])]:
        records += [("d", value), ("d", flag), ("3i", -1, 2, -1), location, ("i", 4), *own]
        records += [("2i", 60, 1), ("d", 4.0)]
    packed = [struct.pack(order + form, *values) for form, *values in records]
    return b"".join(struct.pack(f"{order}i{len(p)}si", len(p), p, len(p)) for p in packed)


@pytest.mark.parametrize("order", "<>")
def test_binary_dart(tmp_path, order):
    path = tmp_path / "obs_seq.out"
    path.write_bytes(binary_sequence(order, ("d", 0.25)))
    ring = read_observations(path)
    assert_array_equal([ring.value, ring.error], [[1.5, 2.5], [2, 2]])
    assert_array_equal([ring.x, ring.model_time], [[0.25] * 2, [86460] * 2])
    assert list(ring.rejection) == ["", "quality flag QC is 15"]
    assert read_observations(path, accept=[0, 15]).usable.all()

    path.write_bytes(binary_sequence(order, ("3di", 1.5 * np.pi, -np.pi / 4, 800, 3)))
    sphere = read_observations(path)
    assert_allclose([sphere.longitude[0], sphere.latitude[0], sphere.level[0]], [-90, -45, 800])
    assert (sphere.time[0], sphere.level_units) == (np.datetime64("1601-01-02T00:01"), "m")

    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match="not a whole DART"):
        read_observations(path)
