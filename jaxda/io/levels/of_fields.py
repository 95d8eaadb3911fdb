"""Where a field is in the vertical, from its coordinate, its attributes or its name."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxda.io.fields.axes import Axis
from jaxda.io.levels import kinds
from jaxda.io.levels.kinds import Coordinate
from jaxda.io.names import plain

# GRIB's types of level that have no coordinate worth the name.
_GRIB_SURFACES = ("surface", "meanSea")
# For a variable's name in its plain spelling, and for the words of its standard and long names.
_SURFACE_NAMES = {
    kinds.SEA_SURFACE: r"(analysed)?sst\w*|tos|sos|zos|ssh|sss|sla|adt|seasurface\w+",
    kinds.SURFACE: r"[a-z]*(2|10)m(k|c)?|(2|10)m?[a-z]+|(t|td|d|q|r|rh|sh|th)2|(u|v|si|ws|fg)10"
    r"|tas(min|max)?|[uv]as|hu[rs]s|sfc\w+|\w+sfc|surface\w+"
    r"|ps|sp|psl|slp|msl|mslp|pmsl|prmsl|skt|tsk",
}
_SURFACE_WORDS = {
    kinds.SEA_SURFACE: r"\bsea surface\b",
    kinds.SURFACE: r"^(near )?surface\b|\bat (the )?(surface|(mean )?sea level)\b|\bscreen level\b"
    r"|\bsea level pressure\b|\bskin\b|(?<![\d.])(1\.5|2|10) ?(m|met(er|re)s?)\b(?! depth)",
}
_PRESSURE_IN_NAME = r"(?:z|gh|hgt|zg|t|ta|u|ua|v|va|q|r|rh|w)(\d{3,4})(?:hpa|mb)?"
_PRESSURE_IN_WORDS = r"(?<![\d.])(\d+) ?(?:hpa|mb|mbar)\b"


def field_levels(
    name: str, attrs: Mapping[Any, Any], axis: Axis | None, labels: np.ndarray | None
) -> Coordinate | None:
    """The chosen `labels` of a variable's `axis` of levels; or else what its description implies.

    The values are 1-D if the axis is kept, and otherwise 0-D: NaN at a surface with no label.
    """
    implied = _implied(name, attrs)
    if axis is None or labels is None or labels.dtype.kind not in "fiu":
        return implied
    if attrs.get("GRIB_typeOfLevel") in _GRIB_SURFACES:
        return implied
    units = str(axis.attrs.get("units", "")).strip()
    is_bare = plain(units) in ("", "1", "level", "levels", "layer", "sigmalevel", "none")
    stated = None if is_bare else units
    kind = _kind(axis, stated)
    if not labels.ndim and abs(labels) <= kinds.NEAR_SURFACE:
        # A surface field may have one nominal level, such as lev = 1 or a depth of 0.
        named = implied.kind if implied and np.isnan(implied.values) else None
        if kind == kinds.DEPTH and (labels == 0 or named == kinds.SEA_SURFACE):
            kind = kinds.SEA_SURFACE
        kind = kind or named
    return Coordinate(axis.name, labels.astype(float), kind, stated)


def _kind(axis: Axis, units: str | None) -> str | None:
    kind, labels = kinds.kind_of_standard_name(axis.attrs.get("standard_name")), axis.labels
    kind = kind or kinds.kind_of(axis.name, units)
    if (
        kind == kinds.HEIGHT
        and "above ground" in str(axis.attrs.get("long_name")).replace(" the", "").lower()
    ):
        return kinds.ABOVE_GROUND
    is_whole = bool((labels % 1 == 0).all())
    if kind == kinds.MODEL_LEVEL:
        return kind if is_whole and not kinds.kind_of_units(units) else kinds.OTHER
    if kind in kinds.LENGTHS or (kind is None and kinds.is_length(units)):
        direction = str(axis.attrs.get("positive")).lower()
        if direction == "down" or labels.min() < 0 >= labels.max():
            return kinds.DEPTH
        return kind or (kinds.HEIGHT if direction == "up" else None)
    if kind is None and units is None and len(labels) > 1:
        if kinds.are_standard_levels(labels) and labels.max() >= 500:
            return kinds.PRESSURE
        if is_whole and labels.min() in (0, 1) and (np.abs(np.diff(labels)) == 1).all():
            return kinds.MODEL_LEVEL
    return kind or (kinds.OTHER if units else None)


def _implied(name: str, attrs: Mapping[Any, Any]) -> Coordinate | None:
    keys = ("standard_name", "long_name", "description", "level_desc")
    texts = [re.sub(r"[_-]", " ", str(attrs[key])).lower() for key in keys if key in attrs]
    stated = {match for text in texts for match in re.findall(_PRESSURE_IN_WORDS, text)}
    if in_name := re.fullmatch(_PRESSURE_IN_NAME, plain(name)):
        # u100 is the wind at 100 m.
        is_level = kinds.are_standard_levels(np.array([float(in_name[1])])) and in_name[1] != "100"
        stated |= {in_name[1]} if is_level else set()
    is_layer = any(re.search(r"thickness|layer|between|\d \d+ ?(hpa|mb)", text) for text in texts)
    if len(stated) == 1 and not is_layer:
        return Coordinate(name, np.array(float(stated.pop())), kinds.PRESSURE, "hPa")
    for kind, words in _SURFACE_WORDS.items():
        is_named = re.fullmatch(_SURFACE_NAMES[kind], plain(name))
        if is_named or any(re.search(words, text) for text in texts):
            return Coordinate(name, np.array(np.nan), kind)
    is_surface = attrs.get("GRIB_typeOfLevel") in _GRIB_SURFACES
    return Coordinate(name, np.array(np.nan), kinds.SURFACE) if is_surface else None
