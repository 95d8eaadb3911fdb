"""The levels of a file's reports, in the terms of the state's."""

import numpy as np
import pandas as pd

from jaxda import io
from jaxda.config.schema import ObservationType
from jaxda.experiment.observations.variables import UNKNOWN
from jaxda.experiment.state.space import Space
from jaxda.io.fields.field import vertical_of
from jaxda.io.levels import kinds
from jaxda.io.levels.kinds import Coordinate
from jaxda.io.levels.matching import match_levels
from jaxda.io.names import naming, plain
from jaxda.io.tables.reports import coordinates_of, sites_of


def report_levels(
    space: Space, section: ObservationType, reports: io.Reports, variables: np.ndarray
) -> pd.DataFrame:
    """Each report's `level` and `level_units`, those of its variable, and a `reason` against it.

    The level is NaN where the variable has no axis of levels, or the report none of that kind.
    """
    table = pd.DataFrame({"level": np.full(len(reports), np.nan), "level_units": "", "reason": ""})
    coordinates, sites = coordinates_of(reports), sites_of(reports)
    for variable in np.unique(variables[variables != UNKNOWN]):
        field = space.fields[variable]
        rows = (variables == variable) & ~np.isnan(reports.value)
        vertical, has_levels = _vertical(space, variable), space.has_levels(variable)
        own = [x.only(rows) for x in coordinates if _may_be_level(space, variable, x)]
        if has_levels:
            table.loc[(variables == variable) & ~rows, "reason"] = "missing value"
        # A user's operator may need no level, as for a radiance, or know better than the field.
        is_placeless = vertical is None or not any(
            x.certainty != "possible" and x.known.any() for x in own
        )
        if not rows.any() or (section.operator is not None and is_placeless):
            continue
        with naming(f"for {field.name}"):
            match = match_levels(own, sites.only(rows), vertical)
        table.loc[rows, "reason"] = match.reason
        if has_levels:
            table.loc[rows, "level"] = match.level
            table.loc[rows, "level_units"] = field.level_units or ""
    return table


def _vertical(space: Space, variable: int) -> Coordinate | None:
    """Among fields with levels, one that says nothing of its own is at the surface."""
    vertical = vertical_of(space.fields[variable])
    if vertical is None and space.has_levels():
        return Coordinate(space.names[variable], np.array(np.nan), kinds.SURFACE)
    return vertical


def _may_be_level(space: Space, variable: int, column: Coordinate) -> bool:
    """Unless it is something that the reports measure."""
    field = space.fields[variable]
    if space.has_levels(variable):
        return True
    if column.kind == kinds.kind_of_units(field.units) == kinds.PRESSURE:
        return field.level_kind not in (None, kinds.SURFACE, kinds.SEA_SURFACE)
    if column.certainty == "certain":
        return True
    # Off the Earth, a height or a pressure is more likely a variable, such as shallow water's.
    is_toy = field.latitude is None and not space.length_units and field.level_kind is None
    return not is_toy and plain(column.name) not in map(plain, space.names)


def shown_levels(
    space: Space, reports: io.Reports, levels: pd.DataFrame, rows: np.ndarray
) -> pd.DataFrame:
    """`levels`, where those of some rows that have none are filled in as their file states them."""
    levels = levels[["level", "level_units"]].assign(is_elsewhere=levels["reason"] != "")
    for each in coordinates_of(reports):
        is_level = reports.level is not None and each.certainty != "possible"
        is_level &= any(_may_be_level(space, v, each) for v in range(len(space.names)))
        own = rows & each.known & levels["level"].isna() & (is_level | levels["is_elsewhere"])
        is_coded = each.kind == kinds.FLIGHT_LEVEL and not each.units
        if each.kind == kinds.SURFACE:
            levels.loc[own, "level_units"] = kinds.SURFACE
        else:
            levels.loc[own, "level"] = each.values[own]
            levels.loc[own, "level_units"] = each.kind if is_coded else each.units or ""
    is_blank = levels["level"].isna() & (levels["level_units"] != kinds.SURFACE)
    levels.loc[is_blank, "level_units"] = ""
    return levels[["level", "level_units"]]


def vertical_cells(
    field: io.Field, table: pd.DataFrame, has_operator: bool
) -> tuple[np.ndarray, np.ndarray]:
    """For reports of one field: labels that duplicates share, and that reports which crowd do.

    Those are their level, and the nearest of the field's levels.
    """
    if "level" not in field.dims or field.level is None:
        # A user's operator is given reports of any level.
        same = np.zeros(len(table))
        return table["level"].to_numpy() if has_operator and "level" in table else same, same
    level, own = table["level"].to_numpy(), np.sort(field.level.astype(float))
    is_pressure = field.level_kind == kinds.PRESSURE
    between = np.sqrt(own[1:] * own[:-1]) if is_pressure else (own[1:] + own[:-1]) / 2
    return level, np.searchsorted(between, level)
