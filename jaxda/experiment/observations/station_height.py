"""Carrying a surface field from the orography to a station's own height."""

import numpy as np

from jaxda import io
from jaxda.experiment.state.levels import is_in
from jaxda.experiment.state.places import Places
from jaxda.experiment.state.space import Space
from jaxda.grids import pressure_at_height, temperature_at_height
from jaxda.io.levels import kinds
from jaxda.io.names import plain

# In meters. Beyond the first, the air in between matters; beyond the second, it is a fill value.
_MAX_RISE = {"pressure": 400.0, "temperature": 4000.0}
_AT_SEA_LEVEL = ("msl", "slp", "psl", "sealevel", "qnh", "altimeter")
_NOT_OF_THE_AIR = ("dew", "d2m", "2d", "td", "sst", "sea", "soil", "potential")


def kind_at_stations(field: io.Field) -> str | None:
    """ "pressure" or "temperature", if the field is one of those near the ground."""
    names = plain(f"{field.name}{field.to_xarray().attrs.get('standard_name', '')}")
    if "level" in field.dims or field.level_kind not in (
        None,
        kinds.SURFACE,
        kinds.ABOVE_GROUND,
        kinds.HEIGHT,
    ):
        return None
    if is_in(field.units, "Pa") and not any(word in names for word in _AT_SEA_LEVEL):
        return "pressure"
    if is_in(field.units, "K") and not any(word in names for word in _NOT_OF_THE_AIR):
        return "temperature"
    return None


def to_stations(space: Space, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """The scale and offset that take interpolated values to the stations; NaN if too far."""
    scale, offset = np.ones(places.variables.shape), np.zeros(places.variables.shape)
    indices, weights = space.grid.stencil(places.locations[..., : space.grid.dimensions])
    orography = np.zeros(space.grid.size) if space.orography is None else space.orography.ravel()
    ground = np.sum(orography[indices] * weights, axis=-1)
    rise = places.elevations - ground
    for variable, field in enumerate(space.fields):
        own, kind = (places.variables == variable) & np.isfinite(rise), kind_at_stations(field)
        if kind == "temperature":
            offset[own] = io.convert_difference(
                temperature_at_height(0, rise[own]), "K", field.units
            )
        elif kind == "pressure":
            standard = temperature_at_height(288.15, ground[own])
            factor = pressure_at_height(1.0, rise[own], standard)
            scale[own] = factor
        scale[own & (np.abs(rise) > _MAX_RISE.get(kind or "", np.inf))] = np.nan
    return scale, offset
