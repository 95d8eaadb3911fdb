"""Reading gridded fields: netCDF and GRIB."""
