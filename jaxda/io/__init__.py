"""Files to and from arrays: tables of reports, gridded fields, units and safe writing."""

from typing import TYPE_CHECKING

from jaxda.lazy import on_first_use

if TYPE_CHECKING:
    from jaxda.io.fields.field import Field
    from jaxda.io.fields.gridded import read_field
    from jaxda.io.tables.binning import Placement, to_observations
    from jaxda.io.tables.reports import Reports, read_observations
    from jaxda.io.tables.table import read_table
    from jaxda.io.units import convert, convert_difference, unit_hint
    from jaxda.io.writing.atomic import netcdf_writer, write_csv, write_netcdf
    from jaxda.io.writing.covariance import read_covariance, write_covariance
    from jaxda.io.writing.results import to_xarray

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
__getattr__ = on_first_use(
    globals(),
    {
        "io.fields.field": ["Field"],
        "io.fields.gridded": ["read_field"],
        "io.tables.binning": ["Placement", "to_observations"],
        "io.tables.reports": ["Reports", "read_observations"],
        "io.tables.table": ["read_table"],
        "io.units": ["convert", "convert_difference", "unit_hint"],
        "io.writing.atomic": ["netcdf_writer", "write_csv", "write_netcdf"],
        "io.writing.covariance": ["read_covariance", "write_covariance"],
        "io.writing.results": ["to_xarray"],
    },
)
