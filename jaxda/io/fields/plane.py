"""The axes of a field that has no latitudes: a projected map's, or a toy model's."""

import dataclasses
import re
from typing import Any, NamedTuple

import numpy as np

from jaxda.io.fields.field import LEADING, Field
from jaxda.io.names import plain
from jaxda.io.units import spelling

_LENGTHS = r"[kcm]?m|dam|ft|mi|miles?|nmi|(centi|milli)met(er|re)s?|(us[ _])?(survey[ _])?f(oo|ee)t"
_PROJECTED = r"projection_([xy])(_angular)?_coordinate|grid_(longitude|latitude)"
_NAMES = {"x": "x|easting|longitude", "y": "y|northing|latitude"}


class PlaneAxis(NamedTuple):
    dim: str
    values: np.ndarray  # 0, 1, ... where the file gives no numbers
    has_values: bool
    direction: str | None  # "x" or "y", where the file says so
    length_units: str | None
    is_projected: bool  # by its name, or by the field's grid_mapping


def plane_axes(field: Field) -> list[PlaneAxis]:
    """In the order of the field's last dimensions."""
    sizes = zip(field.dims, field.values.shape, strict=True)
    leading = "member", "time", "level"
    return [_axis(field, dim, size) for dim, size in sizes if dim not in leading]


def _axis(field: Field, dim: str, size: int) -> PlaneAxis:
    source, values = field._source, field.coordinates.get(dim)
    attrs: Any = source.coordinates[dim].attrs if dim in source.coordinates else {}
    has_values = values is not None and values.dtype.kind in "fiu"
    standard = re.fullmatch(_PROJECTED, str(attrs.get("standard_name")))
    labels = (standard and (standard[1] or standard[3]), attrs.get("axis"), dim)
    directions = (
        d for label in labels for d, names in _NAMES.items() if re.fullmatch(names, plain(label))
    )
    units = str(attrs.get("units", ""))
    return PlaneAxis(
        dim,
        np.asarray(values) if has_values else np.arange(size),
        has_values,
        next(directions, None),
        units if has_values and re.fullmatch(_LENGTHS, spelling(units), re.IGNORECASE) else None,
        bool(standard or source.is_projected or plain(dim) in ("easting", "northing")),
    )


def ascending(field: Field) -> Field:
    """With any descending axis reversed, as latitudes are. `to_xarray` restores the file's."""
    if field.latitude is not None:
        return field
    values, coordinates = field.values, dict(field.coordinates)
    positions = dict(field._source.positions)
    for axis in plane_axes(field):
        if axis.dim not in LEADING and axis.values[0] > axis.values[-1]:
            values = np.flip(values, field.dims.index(axis.dim))
            coordinates[axis.dim] = axis.values[::-1]
            positions[axis.dim] = np.arange(len(axis.values))[::-1]
    source = dataclasses.replace(field._source, positions=positions)
    return dataclasses.replace(field, values=values, coordinates=coordinates, _source=source)
