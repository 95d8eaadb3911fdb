"""Files to and from arrays: tables of reports, gridded fields, units and safe writing."""

from jaxda.io.binning import Placement, to_observations
from jaxda.io.covariance import read_covariance, write_covariance
from jaxda.io.field import Field
from jaxda.io.gridded import read_field
from jaxda.io.reports import Reports, read_observations
from jaxda.io.results import to_xarray
from jaxda.io.table import read_table
from jaxda.io.units import convert, convert_difference, unit_hint
from jaxda.io.writers import netcdf_writer, write_csv, write_netcdf

__all__ = [
    "Field",
    "Placement",
    "Reports",
    "convert",
    "convert_difference",
    "netcdf_writer",
    "read_covariance",
    "read_field",
    "read_observations",
    "read_table",
    "to_observations",
    "to_xarray",
    "unit_hint",
    "write_covariance",
    "write_csv",
    "write_netcdf",
]
