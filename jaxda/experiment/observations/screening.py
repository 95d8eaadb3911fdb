"""Checks of the reports that have a place: bounds, duplicates, thinning and units."""

from typing import Any

import pandas as pd

from jaxda import io
from jaxda.config.schema import ObservationType
from jaxda.experiment.context import Context
from jaxda.experiment.observations.columns import (
    identities,
    spared_by_thinning,
)
from jaxda.experiment.observations.interpolation import interpolate
from jaxda.experiment.observations.variables import (
    of_variable,
)
from jaxda.experiment.observations.vertical import vertical_cells
from jaxda.observations import screen


def screen_reports(context: Context, section: ObservationType, table: pd.DataFrame) -> None:
    """Bounds, duplicates and thinning, among the reports that are left, level by level."""
    space = context.space
    thinning = None if section.thinning is None else space.length(section.thinning)
    for variable, part in table[table["reason"] == ""].groupby("variable"):
        bounds = of_variable(space, section.bounds, "bounds", variable)  # type: ignore[arg-type]
        # Reports of different times are no duplicates, but they do crowd the step that they share.
        passes: list[tuple[Any, dict[str, Any]]] = [
            (part["time"], {"bounds": bounds, "duplicate_check": section.duplicate_check})
        ]
        if thinning is not None:
            passes.append((part["step"], {"thinning": thinning, "duplicate_check": False}))
        field = space.fields[variable]  # type: ignore[call-overload]
        levels = vertical_cells(field, part, section.operator is not None)
        apart = identities(section, part), identities(section, part, only_labels=True)
        passes = [
            (part.groupby([times, level, *others.T], dropna=False).ngroup(), checks)
            for (times, checks), level, others in zip(passes, levels, apart, strict=False)
        ]
        for times, checks in passes:
            left = part[table.loc[part.index, "reason"] == ""]
            locations = space.locations(left)[:, : space.grid.dimensions]
            if len(left):
                table.loc[left.index, "reason"] = screen(
                    left["value"], times[left.index], locations, grid=space.grid, **checks
                ).astype(object)
        if thinning is not None and section.context:
            spared = spared_by_thinning(section, table.loc[part.index], passes[1][0], space.axes)
            table.loc[spared, "reason"] = ""


def check_units(context: Context, section: ObservationType, table: pd.DataFrame) -> None:
    """Stop if the departures from the first background look like a mistake of units."""
    space = context.space
    if section.operator is not None or not section.unit_check:
        return
    background = space.to_fields(context.state)[None]
    for variable, part in table[table["reason"] == ""].groupby("variable"):
        part = part.nsmallest(10_000, "step")
        expected = interpolate(space, background, 0, space.places(part))
        units = space.fields[variable].units  # type: ignore[call-overload]
        if hint := io.unit_hint(part["value"], expected, units):
            also = "" if units else " and `background.units`, which its file does not state"
            raise ValueError(f"{hint}{also}; if not, set `unit_check: false`")
